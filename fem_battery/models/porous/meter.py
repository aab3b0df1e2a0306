"""The porous-electrode model's outputs that are not linear in its state."""

from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.models.budget import Budget, Reactor
from fem_battery.models.circuit import TEMPERATURE
from fem_battery.models.porous.contact import Contact
from fem_battery.models.porous.equations import PorousEquations, PorousLayers
from fem_battery.numerics.vectors import dot
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

ANODE, BUDGET = range(2)  # the first reading, and where the budget's begin


@with_methods
class PorousMeter(NamedTuple):
    equations: PorousEquations
    budget: Budget
    lithium: Array  # the moles in a solid for a unit of each unknown
    foil_areas: Array  # of its points, of which a full cell has none
    areas: Array  # of the points of the surface in hand
    phi_s: Array

    @classmethod
    def of(
        cls, equations: PorousEquations, reactors: Sequence[Reactor], lithium: Array, comm: MPI.Comm
    ) -> "PorousMeter":
        """``reactors`` are the kinds of particle, and then any foil."""
        budget = Budget.of(reactors, equations.layers.form.electrolyte, equations.circuit, comm)
        foil = equations.layers.extent * equations.foil.areas
        points = max(foil.size, *(kind.contact.nodes.size for kind in equations.kinds))
        return cls(equations, budget, lithium, foil, *np.zeros((2, points)))

    def read(self, u: Array, out: Array) -> None:
        equations, budget = self.equations, self.budget
        layers, terminals, count = equations.layers, u[equations.first :], equations.bounds.size - 1
        equations.surround(u)
        for k in range(count):
            kind, at = equations.kinds[k], equations.part(k)
            kind.evaluate(layers.nodal, u[at])
            surface, areas = kind.contact.surface, self.areas[: kind.contact.nodes.size]
            _gather(layers, kind.contact, u, areas, self.phi_s)
            mixing = kind.heat_of_mixing(u[at]) if equations.mixing else 0.0
            budget.add(k, surface, areas, self.phi_s, dot(self.lithium[at], u[at]), mixing)
        if budget.electrodes.size > count:
            equations.foil.evaluate(u, terminals[TEMPERATURE])
            self.phi_s.fill(0.0)
            budget.add(count, equations.foil.surface, self.foil_areas, self.phi_s, 0.0, 0.0)
        equations.ranks.add_up(budget.sums)
        budget.close(terminals, out[BUDGET:])
        out[ANODE] = equations.anode.least(u)


@lean_kernel
def _gather(layers: PorousLayers, contact: Contact, u: Array, areas: Array, phi_s: Array) -> None:
    """Write the area and the solid's potential at each point of a surface."""
    potentials = layers.form.fields(u).phi_s
    for p, node in enumerate(contact.nodes):
        areas[p] = layers.extent * layers.form.volumes[node] * contact.areas[p]
        phi_s[p] = potentials[node]
