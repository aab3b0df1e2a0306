"""Where a cell's voltage and its energy go: the losses by cause, and the heat by source.

Both come from sums over the reacting surfaces, so every model finds them in the same way. With <.>
the mean over one electrode's surfaces, and eta = phi_s - phi - U,

    <phi_s> = U_bulk + (<U> - U_bulk) + <eta> + <(2RT/F) psi> + <phi - (2RT/F) psi>.

The positive's less the negative's is the open-circuit voltage, less the losses to diffusion in the
particles, to the reactions, to the salt's concentration, and to the electrolyte's resistance. The
solids' resistance and the contact's take that to V. So the split is exact, and holds at rest too.

The heats are those of Ohm's laws, summed by parts, and of the reactions:

    ohmic      -I V - integral of j (phi_s - phi),
    reaction   integral of j eta,
    entropic   integral of j T dU/dT.

The first is a small difference of large terms, and between time steps j adds up to I only within
the tolerance. So what it lacks is first spread evenly over the electrode.

A model gives these columns by doing three things, as ``porous/meter.py`` does.

1. It makes a ``Budget`` of its ``Reactor``s: one for each kind of particle, and one for any foil.
2. Its meter evaluates each one's surface law in the state, and reads the budget from them.
3. It adds ``budget_outputs`` to its outputs, with the mean of phi over its separator.
"""

from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.models import circuit
from fem_battery.models.circuit import Circuit
from fem_battery.physics import surface as law
from fem_battery.physics.surface import SurfaceLaw, SurfacePoints
from fem_battery.physics.transport import SaltTransport, junction_voltage
from fem_battery.results import columns
from fem_battery.stepping.dae import Output
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.pointers import Packed
from fem_battery.support.structs import with_methods

# What ``Budget.close`` writes. For the open-circuit voltage, it is by how much that exceeds V.
READINGS = columns.OPEN_CIRCUIT_VOLTAGE, *columns.LOSSES, *columns.HEATS, columns.TOTAL_HEAT
_NEGATIVE, _POSITIVE = range(2)
# The sums over a surface: of the area times these potentials; of the current, alone and times three
# potentials; of the sites times U_bulk; and of the solid's lithium and its heat of mixing.
_SOLID, _DROP, _OCP, _THERMONEUTRAL, _JUNCTION = range(5)
_CURRENT, _WORK, _POWER, _ENTROPIC, _BULK, _LITHIUM, _MIXING = range(5, 12)


class Reactor(NamedTuple):
    """One kind of particle, or a foil, with this rank's part of its area (m²) and sites (mol)."""

    electrode: str
    law: SurfaceLaw
    area: float
    sites: float


@with_methods
class Budget(NamedTuple):
    """To read a state, ``add`` each reactor, add up ``sums`` over the ranks, and ``close``.

    Python should ``pin`` it first.
    """

    electrodes: Indices  # of each reactor
    sites: Array
    at_rest: Sequence[SurfacePoints]  # each one's law at one point
    electrolyte: SaltTransport
    resistance: float
    areas: Array  # of each electrode
    capacities: Array  # its sites
    sums: Array  # [reactor, sum]
    totals: Array  # [electrode, sum]

    @classmethod
    def of(
        cls, kinds: Sequence[Reactor], electrolyte: SaltTransport, outside: Circuit, comm: MPI.Comm
    ) -> "Budget":
        electrodes = np.array([kind.electrode == "positive" for kind in kinds], np.int64)
        areas, sites = comm.allreduce(np.array([kind[2:] for kind in kinds], float)).T.copy()
        return cls(
            electrodes,
            sites,
            Packed([kind.law.at(1) for kind in kinds]),
            electrolyte,
            outside.resistance,
            np.bincount(electrodes, areas),
            np.bincount(electrodes, sites),
            np.zeros((len(kinds), _MIXING + 1)),
            np.zeros((2, _MIXING + 1)),
        )

    @lean_kernel
    def add(
        self,
        kind: int,
        surface: SurfacePoints,
        areas: Array,
        phi_s: Array,
        lithium: float,
        mixing: float,
    ) -> None:
        """``surface`` is evaluated at this rank's points, which have these ``areas`` and ``phi_s``.

        ``lithium`` (mol) and the heat of ``mixing`` (W) are those of this rank's part of the solid.
        """
        given, values, sums = surface.given, surface.values, self.sums[kind]
        sums.fill(0.0)
        sums[_LITHIUM], sums[_MIXING] = lithium, mixing
        for p in range(areas.size):
            area, drop, kelvin = areas[p], given[law.DROP, p], given[law.TEMPERATURE, p]
            ocp, thermoneutral = values[law.POTENTIAL, p], values[law.THERMONEUTRAL, p]
            psi = self.electrolyte.psi(given[law.SALT, p])[0]
            sums[_SOLID] += area * phi_s[p]
            sums[_DROP] += area * drop
            sums[_OCP] += area * ocp
            sums[_THERMONEUTRAL] += area * thermoneutral
            sums[_JUNCTION] += area * junction_voltage(kelvin) * psi
            sums[_CURRENT] += area * values[law.CURRENT, p]
            sums[_WORK] += area * values[law.CURRENT, p] * drop
            sums[_POWER] += area * values[law.POWER, p]
            intercalation = given[law.ACTIVE, p] * values[law.INTERCALATION, p]
            sums[_ENTROPIC] += area * intercalation * (ocp - thermoneutral)

    @lean_kernel
    def close(self, terminals: Array, out: Array) -> None:
        """Write the ``READINGS``. ``terminals`` are the circuit's four unknowns, on every rank."""
        current, voltage = terminals[circuit.CURRENT], terminals[circuit.VOLTAGE]
        self.totals.fill(0.0)
        for kind in range(self.electrodes.size):
            sums, sites, kelvin = self.sums[kind], self.sites[kind], terminals[circuit.TEMPERATURE]
            sums[_BULK] = sites * _bulk_potential(self.at_rest[kind], sums[_LITHIUM], sites, kelvin)
            for k in range(sums.size):
                self.totals[self.electrodes[kind], k] += sums[k]
        for side in (_NEGATIVE, _POSITIVE):
            own = self.totals[side]
            for k in range(_CURRENT):
                own[k] /= self.areas[side]
            own[_BULK] /= self.capacities[side] if self.capacities[side] else 1.0
            lacking = (current if side == _NEGATIVE else -current) - own[_CURRENT]
            own[_WORK] += lacking * own[_DROP]
            own[_POWER] += lacking * own[_THERMONEUTRAL]
            own[_ENTROPIC] += lacking * (own[_OCP] - own[_THERMONEUTRAL])

        n, p = self.totals[_NEGATIVE], self.totals[_POSITIVE]
        contact, salt = self.resistance * current, n[_JUNCTION] - p[_JUNCTION]
        work, entropic = n[_WORK] + p[_WORK], n[_ENTROPIC] + p[_ENTROPIC]
        power, mixing = n[_POWER] + p[_POWER], n[_MIXING] + p[_MIXING]
        readings = (
            p[_BULK] - n[_BULK] - voltage,
            n[_OCP] - n[_BULK],
            p[_BULK] - p[_OCP],
            n[_DROP] - n[_OCP],
            p[_OCP] - p[_DROP],
            salt,
            (n[_SOLID] - n[_DROP]) - (p[_SOLID] - p[_DROP]) - salt,
            p[_SOLID] - n[_SOLID] - voltage - contact,
            contact,
            -current * voltage - work,
            work - power - entropic,
            entropic,
            mixing,
            -current * voltage - power + mixing,
        )
        for k, reading in enumerate(readings):
            out[k] = reading


def budget_outputs(
    voltage: Output, negative: Output, first: int, *, mixing: bool
) -> dict[str, Output]:
    """The columns of a meter whose ``READINGS`` begin at number ``first``.

    ``negative`` is that terminal's potential, which is minus the mean of phi over the separator.
    """
    read = {name: Output(reading=first + k) for k, name in enumerate(READINGS)}
    if not mixing:
        del read[columns.MIXING_HEAT]
    excess = read[columns.OPEN_CIRCUIT_VOLTAGE]
    # With V added last, the losses add up exactly between the readings too.
    read[columns.OPEN_CIRCUIT_VOLTAGE] = voltage + excess
    potentials = zip(columns.ELECTRODE_POTENTIALS, (negative, voltage + negative), strict=True)
    return dict(potentials) | read


@lean_kernel
def _bulk_potential(surface: SurfacePoints, lithium: float, sites: float, kelvin: float) -> float:
    """U at the mean stoichiometry. A foil has no sites, and is the zero of potential."""
    if not sites:
        return 0.0
    surface.given[law.SALT, 0], surface.given[law.TEMPERATURE, 0] = 1.0, kelvin
    surface.given[law.STOICHIOMETRY, 0] = lithium / sites
    surface.evaluate()
    return surface.values[law.POTENTIAL, 0]
