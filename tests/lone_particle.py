"""One particle, in an electrolyte that holds it at a fixed potential."""

from fem_battery.support.parallel import MPI

import numpy as np

import fem_battery as fb
from fem_battery.models.particles.diffusing import populate
from fem_battery.models.particles.interface import Site
from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.coupling import Coupling
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.bdf import BDF, RESTARTED, STEPPED
from fem_battery.support.pointers import pin


class Alone:
    comm = MPI.COMM_SELF

    def __init__(
        self,
        model,
        material,
        radius,
        shape,
        drop=3.42,
        count=1,
        temperature=298.15,
        elements=8,
        degree=4,
    ):
        mesh = {"radial_elements": elements, "radial_degree": degree}
        site = Site(radius=np.full(count, radius), shape=shape, material=material, **mesh)
        self.particle = populate(model, site)
        self.law = Kinetics().law(fb.Particles(material=material, radius=radius, model=model))
        ones, self.drop, self.count = np.ones(count), drop, count
        coupling = Coupling.of(self.particle, self.law, np.arange(count), 1e6 * ones, ones)
        # As a cell holds them, so that the same kernels serve.
        self.coupling = coupling.pinned()
        self.nodal = pin(Nodal(*np.zeros((len(Nodal._fields), max(count, 1)))))
        self.nodal.salt[:] = self.nodal.open_share[:] = 1
        self.nodal.temperature[:] = temperature
        self.differential = np.repeat(self.particle.anatomy().differential, count)
        self.weigh = self.coupling.weigh

    def at_rest(self, stoichiometry):
        return np.repeat(self.particle.at_rest(stoichiometry)[0], self.count)

    def residual(self, t, u, rate, out):
        self.nodal.drop[:] = self.drop
        self.coupling.residual(self.nodal, u, rate, out)

    def linearise(self, t, u, shift):
        self.nodal.drop[:] = self.drop
        self.coupling.linearise(self.nodal, u, shift)

    def solve(self, rhs):
        self.coupling.eliminate(self.nodal, rhs)

    def damping(self, u, step):
        return 1.0

    def history(self, start, seconds, tolerance=1e-5):
        stepper = BDF.of(self, start, tolerance)
        assert stepper.start(0.0)
        states = [start]
        while stepper.state.t < seconds:
            assert stepper.advance(seconds) in (STEPPED, RESTARTED)
            states.append(stepper.u.copy())
        return np.array(states)
