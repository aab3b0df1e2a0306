"""The circuit, and its current through the collectors."""

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.stacks.share import HIGH, LOW
from fem_battery.models import circuit
from fem_battery.models.circuit import CURRENT, VOLTAGE, Circuit
from fem_battery.models.resolved.numbering import Numbering
from fem_battery.models.resolved.terms import junction_potential
from fem_battery.numerics.fluxes import Listed, Piece
from fem_battery.physics.transport import SaltTransport
from fem_battery.stepping.load import ANODE_VOLTS, load_target
from fem_battery.support.arrays import Array, Indices

# The balances of charge add up to this times the negative terminal's potential, which is therefore
# zero whatever the value.
_GROUND = 1e6  # S/m²


class Anode:
    """phi_s - phi where the negative electrode, or the foil, meets the separator.

    The pores there are one node. Resolved conductors give their mean on the nearest nodes.
    """

    def __init__(self, numbering: Numbering, electrolyte: SaltTransport) -> None:
        comm, self.electrolyte = numbering.comm, electrolyte
        first = numbering.placed[0]
        face, field = (LOW, numbering.foil) if numbering.foil else (HIGH, first.electrons)
        assert field
        self._salt, self._ionic = first.salt.shared[face], first.ionic.shared[face]
        self._share = float(comm.rank == 0)
        # Rank 0 speaks for the shared nodes.
        x = field.part.x[: field.part.volumes.size if self._share else field.part.graph.owned]
        x = first.layer.slabs[-1] - x if first.layer.turned else x
        nearest = x >= (1 - 1e-9) * comm.allreduce(x.max(initial=0), MPI.MAX)
        self._solid = field.first + np.flatnonzero(nearest)
        self._weight = 1 / comm.allreduce(self._solid.size)

    def potential(self, temperature: float, x: Array) -> float:
        """This rank's share of it."""
        junction = junction_potential(self.electrolyte, temperature, x[[self._salt]]).item(0)
        return self._weight * x[self._solid].sum() - self._share * (x[self._ionic] + junction)

    def slopes(self, temperature: float, x: Array) -> tuple[Indices, Array]:
        d_psi = junction_potential(self.electrolyte, temperature, x[[self._salt]]).item(1)
        by_solid = np.full(self._solid.size, self._weight)
        slots = np.append(self._solid, [self._salt, self._ionic])
        return slots, np.append(by_solid, [-self._share * d_psi, -self._share])


class Terminals:
    """The heat of the reactions is added by the model."""

    def __init__(self, numbering: Numbering, outside: Circuit, anode: Anode, area: float) -> None:
        self.circuit, self.anode = outside, anode
        self._slots = np.array([*range(4), *numbering.terminals])
        self._linear = np.zeros((6, 6))
        self._linear[CURRENT] = -outside.resistance, -1, 0, 0, -1, 1
        self._linear[4:, CURRENT], self._linear[4, 4] = (-1 / area, 1 / area), _GROUND
        self._linear *= outside.share

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        values, outside = x[self._slots], self.circuit
        rows, heat = self._linear @ values, -outside.share * values[CURRENT] * values[VOLTAGE]
        outside.residual(t, values, rates[:4], heat, rows)
        if outside.load.unit == ANODE_VOLTS:
            target = outside.share * load_target(outside.load, t)
            rows[VOLTAGE] = self.anode.potential(temperature, x) - target
        out[self._slots] += rows

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        slopes, entries = self._linear.copy(), np.empty(len(circuit.PATTERN))
        self.circuit.linearise(x[:4], shift, entries)
        slopes[*np.transpose(circuit.PATTERN)] = entries
        held: list[Piece] = []
        if self.circuit.load.unit == ANODE_VOLTS:
            slopes[VOLTAGE], (slots, values) = 0, self.anode.slopes(temperature, x)
            held.append(Listed(np.full(slots.size, VOLTAGE), slots, values))
        rows, columns = np.nonzero(slopes)
        return [Listed(self._slots[rows], self._slots[columns], slopes[rows, columns]), *held]
