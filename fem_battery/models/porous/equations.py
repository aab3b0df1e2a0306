"""The porous-electrode model as one DAE: fields, particles, terminals and heat.

On a 1D mesh it is P2D, the DFN model; on a 2D or 3D mesh, P3D or P4D. The unknowns are those of
``Layout``, then each kind of particle's, and last those of a foil's double layer. Under MPI the
residual is left as each rank's share of it; the linear solver adds the shares up.
"""

import typing
from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.models.circuit import CURRENT, TEMPERATURE, VOLTAGE, Circuit, surge_weight
from fem_battery.models.porous.anode import AnodeFace
from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.coupling import Coupling
from fem_battery.models.porous.foil import Foil
from fem_battery.models.porous.pores import FillingPores
from fem_battery.models.porous.stencil import Slopes
from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.models.safeguards import salt_excess, salt_weight
from fem_battery.numerics.vectors import combine, copy
from fem_battery.stepping.load import ANODE_VOLTS, load_equation
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import pin
from fem_battery.support.ranks import Ranks
from fem_battery.support.structs import with_methods

_NUDGE = 0.01  # K


class FieldSolver(typing.Protocol):
    def factor(self, entries: Array) -> None: ...

    def solve(self, rhs: Array) -> None: ...


class Jacobian(NamedTuple):
    """The fields' matrix as a list of ``entries``, with views of the parts that change."""

    entries: Array
    form: Slopes
    circuit: Array
    foil: Array
    by_warming: Array  # dF/dT over the slope of T's own row, and three vectors to find it with


@with_methods
class PorousLayers(NamedTuple):
    """The porous layers without their particles, and how they meet the circuit."""

    form: WeakForm
    nodal: Nodal
    terminal: Indices  # the solid's fluxes through the positive terminal
    outflow: Array  # the integral of each over it
    positive: Indices  # the nodes on its side
    extent: float  # turns the mesh's measure into m³

    @lean_kernel
    def offer(self, x: Array, temperature: float) -> None:
        """Give the nodes their surroundings, or the changes in them, and clear the reaction."""
        nodal, fields = self.nodal, self.form.fields(x)
        for n in range(nodal.salt.size):
            nodal.salt[n] = fields.salt[n]
            nodal.drop[n] = fields.phi_s[n] - fields.phi[n]
            nodal.temperature[n] = temperature
            nodal.reaction[n] = nodal.power[n] = 0.0

    @lean_kernel
    def condense(self, rhs: Array) -> None:
        """Move the eliminated particles' part of the reaction to the right-hand side."""
        _, charge, electrons, _, _, _ = self.form.fields(rhs)
        for n in range(charge.size):
            charge[n] += self.form.volumes[n] * self.nodal.reaction[n]
            electrons[n] -= self.form.volumes[n] * self.nodal.reaction[n]

    @lean_kernel
    def connect(self, potential: float, x: Array, out: Array) -> float:
        """Add the terminal's term to the solid's Ohm's law, and return the current through it."""
        leaving = 0.0
        for i in range(self.terminal.size):
            out[self.terminal[i]] += potential * self.outflow[i]
            leaving += self.outflow[i] * x[self.terminal[i]]
        return self.extent * leaving

    @lean_kernel
    def heat(self, voltage: float) -> float:
        """I is taken from the reaction itself, so that the large terms cancel in every iterate."""
        volumes, heat = self.form.volumes, 0.0
        for n in range(volumes.size):
            heat -= volumes[n] * self.nodal.power[n]
        for n in self.positive:
            heat += volumes[n] * self.nodal.reaction[n] * voltage
        return self.extent * heat


@with_methods
class PorousEquations(NamedTuple):
    layers: PorousLayers
    kinds: Sequence[Coupling]
    bounds: Indices  # where each kind's unknowns begin, and the last one's end
    fills_pores: bool
    pores: FillingPores
    mixing: bool  # whether the heat of mixing counts
    charging: bool  # whether any particles have a double layer
    foil: Foil
    anode: AnodeFace
    circuit: Circuit
    first: int  # of the circuit's unknowns
    jacobian: Jacobian
    solver: FieldSolver
    shares: Array  # of each unknown in the error
    ranks: Ranks

    def pinned(self) -> "PorousEquations":
        """The same equations, quicker for Python to run: each part that can be is compiled."""
        layers = pin(self.layers._replace(form=pin(self.layers.form), nodal=pin(self.layers.nodal)))
        return self._replace(
            layers=layers,
            kinds=[kind.pinned() for kind in self.kinds],
            pores=pin(self.pores),
            foil=pin(self.foil),
            circuit=pin(self.circuit),
            jacobian=self.jacobian._replace(form=pin(self.jacobian.form)),
            solver=pin(self.solver) if isinstance(self.solver, tuple) else self.solver,
        )

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        layers, circuit, values = self.layers, self.circuit, u[self.first :]
        self.surround(u)
        for k in range(self.bounds.size - 1):
            at = self.part(k)
            self.kinds[k].residual(layers.nodal, u[at], rate[at], out[at])
        layers.form.residual(layers.nodal, values[TEMPERATURE], u, rate, out)
        if self.charging:
            self._draw_salt(u, 1.0, out)
        if self.foil.unknowns.size:
            self.foil.residual(u, rate, values[TEMPERATURE], out)
        leaving = layers.connect(circuit.terminal_potential(values), u, out)
        out[self.first + CURRENT] = leaving - circuit.share * values[CURRENT]
        heat = layers.heat(values[VOLTAGE]) if circuit.warming else 0.0
        if circuit.warming and self.foil.voltages.size:
            heat -= layers.extent * self.foil.stored_power()
        for k in range(self.bounds.size - 1 if self.mixing and circuit.warming else 0):
            heat += self.kinds[k].heat_of_mixing(u[self.part(k)])
        circuit.residual(t, values, rate[self.first :], heat, out[self.first :])
        if circuit.load.unit == ANODE_VOLTS:
            excess = load_equation(circuit.load, t, 0.0, 0.0, self.anode.least(u))
            out[self.first + VOLTAGE] = circuit.share * excess

    def linearise(self, t: float, u: Array, shift: float) -> None:
        nodal, jacobian, values = self.layers.nodal, self.jacobian, u[self.first :]
        if self.circuit.warming:
            self._linearise_in_temperature(t, u, shift + self.circuit.cooling)
        self.surround(u)
        nodal.by_salt.fill(0.0)
        nodal.by_drop.fill(0.0)
        for k in range(self.bounds.size - 1):
            self.kinds[k].linearise(nodal, u[self.part(k)], shift)
        self.layers.form.linearise(nodal, values[TEMPERATURE], u, shift, jacobian.form)
        if self.charging:
            salt_by = jacobian.form.salt_by
            salt_by.fill(0.0)
            for k in range(self.bounds.size - 1):
                self.kinds[k].linearise_charging(self.layers.form.volumes, salt_by[0], salt_by[1])
        if self.foil.unknowns.size:
            self.foil.linearise(u, values[TEMPERATURE], shift, jacobian.foil)
        self.circuit.linearise(values, shift, jacobian.circuit)
        self.solver.factor(jacobian.entries)
        if self.circuit.load.unit == ANODE_VOLTS:
            self.anode.by_current.fill(0.0)
            self.anode.by_current[self.first + VOLTAGE] = self.circuit.share
            self.solver.solve(self.anode.by_current)
            self.anode.linearise()

    def solve(self, rhs: Array) -> None:
        layers = self.layers
        if self.circuit.warming:
            heating = self.ranks.total(rhs[self.first + TEMPERATURE])
            combine(1.0, rhs, -heating, self.jacobian.by_warming[0], rhs)
        layers.nodal.reaction.fill(0.0)
        for k in range(self.bounds.size - 1):
            self.kinds[k].eliminate(layers.nodal, rhs[self.part(k)])
        layers.condense(rhs)
        if self.charging:
            self._draw_salt(rhs, -1.0, rhs)
        if self.foil.voltages.size:
            self.foil.eliminate(rhs)
        self._solve_fields(rhs[: self.bounds[0]])
        if self.foil.voltages.size:
            self.foil.substitute(rhs)
        layers.offer(rhs, 0.0)
        for k in range(self.bounds.size - 1):
            self.kinds[k].substitute(layers.nodal, rhs[self.part(k)])

    def damping(self, u: Array, step: Array) -> float:
        nodal = self.layers.nodal
        excess = salt_excess(u[: nodal.salt.size], step)
        self.layers.offer(step, 0.0)
        for k in range(self.bounds.size - 1):
            at = self.part(k)
            excess = max(excess, self.kinds[k].excess(nodal, u[at], step[at]))
        return 1 / self.ranks.greatest(excess)

    def weigh(self, u: Array, out: Array) -> None:
        for k in range(self.bounds.size - 1):
            at = self.part(k)
            self.kinds[k].weigh(u[at], out[at])
        out[self.bounds[-1] :].fill(1.0)
        _share_out(self.shares, self.layers.nodal.salt.size, self.bounds[0], u, out)
        if self.charging:
            out[self.first + CURRENT] = surge_weight(
                out[self.first + CURRENT], u[self.first + CURRENT]
            )

    def find_open_pores(self, u: Array) -> None:
        """Their slopes in the films are left out, since those grow little in one time step."""
        self.layers.nodal.open_share.fill(1.0)
        for k in range(self.bounds.size - 1):
            self.kinds[k].fill_pores(self.layers.nodal, u[self.part(k)])

    def _draw_salt(self, x: Array, factor: float, out: Array) -> None:
        """Add the double layers' current to the salt's balance, since anions carry their charge."""
        for k in range(self.bounds.size - 1):
            self.kinds[k].add_charging(x[self.part(k)], factor, self.layers.form.volumes, out)

    def _solve_fields(self, rhs: Array) -> None:
        """A hold of the anode is solved at the present current, which is then corrected."""
        if self.circuit.load.unit != ANODE_VOLTS:
            self.solver.solve(rhs)
            return
        excess = self.ranks.total(rhs[self.first + VOLTAGE])
        rhs[self.first + VOLTAGE] = 0.0
        self.solver.solve(rhs)
        self.anode.hold(excess, rhs)

    def surround(self, u: Array) -> None:
        """Give the nodes their surroundings, and the electrolyte's laws their temperature."""
        self.layers.form.warm_to(u[self.first + TEMPERATURE])
        self.layers.offer(u, u[self.first + TEMPERATURE])
        if self.fills_pores:
            self.find_open_pores(u)
            self.pores.narrow(self.layers.nodal)

    def part(self, k: int) -> slice:
        return slice(self.bounds[k], self.bounds[k + 1])

    def _linearise_in_temperature(self, t: float, u: Array, own_slope: float) -> None:
        """By a difference, since T enters every law."""
        work, row = self.jacobian.by_warming, self.first + TEMPERATURE
        slopes, before, warmer, no_rate = work[0], work[1], work[2], work[3]
        copy(u, warmer)
        warmer[row] += _NUDGE
        self.residual(t, warmer, no_rate, slopes)
        self.residual(t, u, no_rate, before)
        combine(1 / (_NUDGE * own_slope), slopes, -1 / (_NUDGE * own_slope), before, slopes)
        slopes[row] = 0.0


@lean_kernel
def _share_out(shares: Array, nodes: int, fields: int, u: Array, out: Array) -> None:
    for i in range(u.size):
        out[i] = shares[i] * (out[i] if i >= fields else 1.0)
    for i in range(nodes):
        out[i] *= salt_weight(u[i])
