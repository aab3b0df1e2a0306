"""Any of the theories as one DAE, on the cell model's mixed elements.

For every scalar test function w and flux test function v,

    (storage ds/dt + d(flux)/dx + source, w) = 0,
    (resistance, v) - (drive, dv/dx) + [drive v] = 0,

where the last term uses the scalars' values at the electrodes. Those are unknowns, and the
electrodes' conditions are their equations. The terminal current is j over the cell's middle half.
That leaves out only the displacement current there, which dies away in nanoseconds.
"""

from collections.abc import Mapping
from dataclasses import replace

from fem_battery.support.parallel import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_battery.models.symmetric.cell import SymmetricCell
from fem_battery.models.symmetric.theories import (
    CONCENTRATION,
    INWARD,
    POTENTIAL,
    Theory,
    salt_concentration,
)
from fem_battery.numerics.complex_step import jacobians
from fem_battery.numerics.spaces import MixedSpace, tabulate_space
from fem_battery.output.solution import Solution
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.electrolyte import DEPLETED
from fem_battery.results.solution import Profiles
from fem_battery.stepping.dae import Output, Watched
from fem_battery.stepping.load import Load, load_equation, load_slopes
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import SolverError

SURFACES = ("Concentration at x = 0 [mol/m3]", "Concentration at x = L [mol/m3]")
# Each element is this much longer than the last, from an electrode up to this fraction of L.
GROWTH, LONGEST = 1.7, 1 / 10
# One Newton step may move a double layer's potential by this much: its charge is exponential in it.
MAX_VOLTS = 0.1
# The mesh resolves a double layer up to this concentration, over the initial one.
MAX_CROWDING = 1e5
# Each node counts for this much of the cell in the error, or a double layer would go unseen.
_LEAST_SHARE = 1e-7
# After a jump in the load, charge relaxes faster than the shortest step can follow. So in steps
# shorter than this, in s, the potentials' errors count in proportion to the step.
_RELAXATION = 1e-8


class SymmetricModel:
    """The unknowns, in order: scalars, fluxes, surface values, I, V, the charge, and the lithium
    that the electrodes have gained."""

    def __init__(self, cell: SymmetricCell, theory: Theory, degree: int) -> None:
        self.cell, self.theory, self.load = cell, theory, Load()
        self.comm: MPI.Comm = MPI.COMM_SELF
        self.space = space = _graded_space(cell.length, theory.thinnest_layer, degree)
        fields, outflow = len(theory.storage), space.outflow(np.arange(len(space.weights)))
        self._ends = np.array([outflow.argmin(), outflow.argmax()])

        self.scalars = np.arange(fields * space.weights.size).reshape(fields, *space.weights.shape)
        self.fluxes = self.scalars.size + np.arange(fields * space.flux_size).reshape(fields, -1)
        self.surfaces = self.fluxes.max() + 1 + np.arange(2 * fields).reshape(fields, 2)
        self.size = self.surfaces.max() + 5
        self.current, self.voltage, self.charge, self.plated = range(self.size - 4, self.size)
        self.load_row: int | None = self.voltage

        # Each element, and each electrode, is a small function of its own few unknowns.
        in_element = np.hstack([*self.scalars, *self.fluxes[:, space.dofs]])
        at_electrode = np.vstack([self.surfaces, self.fluxes[:, self._ends]]).T
        with_voltage = np.column_stack([at_electrode, [self.voltage] * 2])
        self._parts = (
            (self._element, in_element, in_element),
            (self._electrode, at_electrode, with_voltage),
        )
        self._storage = np.zeros(self.size)
        self._storage[self.scalars] = np.multiply.outer(theory.storage, space.weights)
        self._storage[[self.charge, self.plated]] = 3600, FARADAY
        self.differential = self._storage > 0
        self._terminals, self._shift = self._terminal_rows(), 0.0
        self.outputs: Mapping[str, Output] = self._outputs()
        self.watched: Mapping[str, Watched] = {}

    def initial_state(self) -> Array:
        u = np.zeros(self.size)
        u[self.scalars[0]] = u[self.surfaces[0]] = 1
        return u

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        out[:] = self._storage * rate + self._terminals @ u
        with np.errstate(all="ignore"):  # a wild iterate gives NaN, and the stepper retreats
            for function, rows, columns in self._parts:
                out += np.bincount(rows.ravel(), function(u[columns]).ravel(), self.size)
        out[self.voltage] = load_equation(self.load, t, u[self.current], u[self.voltage])

    def linearise(self, t: float, u: Array, shift: float) -> None:
        every, terminals, self._shift = np.arange(self.size), self._terminals, shift
        load = load_slopes(self.load, u[self.current], u[self.voltage])
        blocks = [
            (shift * self._storage, every, every),
            (terminals.data, terminals.row, terminals.col),
            (load, self.voltage, [self.current, self.voltage]),
        ]
        with np.errstate(all="ignore"):
            for function, rows, columns in self._parts:
                blocks.append((jacobians(function, u[columns]), rows[..., None], columns[:, None]))
            matrix = _assemble(blocks, self.size).tocsr()
            # Or the rows' units would choose the pivots.
            self._scales = 1 / np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
            matrix.data *= np.repeat(self._scales, np.diff(matrix.indptr))
        try:
            self._factors = splu(matrix.tocsc())
        except RuntimeError:
            self._factors = None

    def solve(self, rhs: Array) -> None:
        rhs[:] = self._factors.solve(self._scales * rhs) if self._factors else np.nan

    def damping(self, u: Array, step: Array) -> float:
        """The safe fraction of a Newton step. Only double layers, being exponential, limit it."""
        if len(self.scalars) == 2:
            return 1.0
        drops = np.array([0, step[self.voltage]]) - step[self.surfaces[-1]]
        return 1 / max(np.abs(drops).max() / MAX_VOLTS, 1)

    def weigh(self, u: Array, out: Array) -> None:
        """The L2 norm, and the terminals. Where the salt runs out at an electrode, the potentials
        magnify its error by 1/c, so they count for less."""
        self._check_layers(u)
        shares = np.sqrt(self.space.weights / self.cell.length + _LEAST_SHARE)
        c_0 = self.cell.electrolyte.concentration
        least = max(salt_concentration(self.cell, list(u[self.surfaces])).min() / c_0, DEPLETED)
        volts = least / (least + 0.01) / (1 + _RELAXATION * self._shift)
        out[:] = 0
        out[self.scalars[:-1]] = shares / (np.abs(u[self.scalars[:-1]]).sum(axis=0) + 0.01)
        out[self.scalars[-1]], out[self.voltage] = volts * shares, volts
        limiting = FARADAY * c_0 * self.cell.initial_transport()[0] / self.cell.length
        density = abs(u[self.current]) / self.cell.area + limiting
        out[self.current] = 0.1 * volts / (self.cell.area * density)
        # A slow reaction feels the scarcer ion of its double layer, which nothing above notices.
        if exchange := self.cell.exchange_current_density:
            out[self.fluxes[1, self._ends]] = 0.01 * volts / (density + exchange)

    def snapshot(self, u: Array) -> Array:
        return u

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        """At the Gauss points and the two electrodes."""
        states, space = np.array(snapshots), self.space
        x = np.append(space.points, [0, self.cell.length])
        along = np.argsort(x)

        def joined(inside: Array, ends: Indices) -> list[Array]:
            values = np.dstack([inside.reshape(len(time), len(ends), -1), states[:, ends]])
            return list(values[..., along].swapaxes(0, 1))

        fluxes = self._at_nodes(states[:, self.fluxes[:, space.dofs]])
        fields = self.theory.report(
            joined(states[:, self.scalars], self.surfaces),
            joined(fluxes, self.fluxes[:, self._ends]),
        )
        salt, potential = fields.pop(CONCENTRATION), fields.pop(POTENTIAL)
        return Profiles(
            time=time,
            step=step,
            x=x[along],
            regions={"electrolyte": (0.0, self.cell.length)},
            electrolyte_concentration=salt,
            electrolyte_potential=potential,
            solid_potential=np.full_like(salt, np.nan),
            reaction=np.zeros_like(salt),
            particles=(),
            others=fields,
        )

    def finish(self, solution: Solution) -> Solution:
        """Add the salt's concentration at the electrodes, which is not linear in the unknowns."""
        series = dict(solution.series)
        for name, unknowns in zip(SURFACES, self.surfaces.T, strict=True):
            scalars = [series.pop(f"surface {i}") for i in unknowns]
            series[name] = salt_concentration(self.cell, scalars)
        assert solution.profiles is not None
        inside = solution.profiles.electrolyte_concentration
        seen = np.append(inside, [series[name] for name in SURFACES])
        ranges = {CONCENTRATION: (float(seen.min()), float(seen.max()))}
        return replace(solution, series=series, ranges=ranges)

    def _check_layers(self, u: Array) -> None:
        if (crowding := np.abs(u[self.surfaces[:-1]]).max()) > MAX_CROWDING:
            raise SolverError(
                f"ions at an electrode reached {crowding:.0e} times their initial concentration, "
                "far past where the theory holds. A stern_length, such as 3e-10, limits that"
            )

    def _element(self, local: NDArray) -> NDArray:
        """The weak form, but for the rates, from ``local[..., element, unknown]``."""
        space, theory = self.space, self.theory
        fields, _, nodes = self.scalars.shape
        scalars = np.split(local[..., : fields * nodes], fields, axis=-1)
        coefficients = np.split(local[..., fields * nodes :], fields, axis=-1)
        fluxes = [self._at_nodes(each) for each in coefficients]
        balances = [
            _apply(space.divergence, each) + space.weights * source
            for each, source in zip(coefficients, theory.source(scalars), strict=True)
        ]
        flux_laws = [
            _apply(space.basis[:, :, 0].mT, space.weights * resistance)
            - _apply(space.divergence.mT, drive)
            for resistance, drive in zip(
                theory.resistance(scalars, fluxes), theory.drive(scalars), strict=True
            )
        ]
        return np.concatenate(balances + flux_laws, axis=-1)

    def _electrode(self, local: NDArray) -> NDArray:
        """The conditions, and the flux laws' end terms, from ``local[..., electrode, unknown]``."""
        *values, voltage = np.moveaxis(local, -1, 0)
        scalars, fluxes = values[: len(self.scalars)], values[len(self.scalars) :]
        conditions = self.theory.electrode(scalars, fluxes, voltage * [0, 1])
        end_terms = [-INWARD * drive for drive in self.theory.drive(scalars)]
        return np.stack([*conditions, *end_terms], axis=-1)

    def _at_nodes(self, coefficients: NDArray) -> NDArray:
        return _apply(self.space.basis[:, :, 0], coefficients)

    def _terminal_rows(self) -> sparse.coo_array:
        """The linear equations of the current, the charge and the plated lithium."""
        space, area = self.space, self.cell.area
        # A mean at the Gauss points, since the values at the vertices ring just after a jump.
        middle = space.weights * (np.abs(space.points[..., 0] / self.cell.length - 0.5) < 0.25)
        mean = _apply(space.basis[:, :, 0].mT, middle / middle.sum())
        blocks = [
            (area * mean, self.current, self.fluxes[1, space.dofs]),
            (-1.0, [self.current, self.charge], self.current),
            (area * INWARD, self.plated, self.fluxes[:2, self._ends]),
        ]
        return _assemble(blocks, self.size)

    def _outputs(self) -> dict[str, Output]:
        c_0 = self.cell.electrolyte.concentration
        ions = self.scalars[:-1]  # lithium is the anions, and any net charge
        amounts = np.broadcast_to(c_0 * self.cell.area * self.space.weights, ions.shape)
        return {
            "Current [A]": Output([self.current]),
            "Voltage [V]": Output([self.voltage]),
            "Temperature [K]": Output([], offset=self.cell.temperature),
            "Discharge capacity [A.h]": Output([self.charge]),
            "Total lithium [mol]": Output(np.append(ions, self.plated), np.append(amounts, 1)),
            **{f"surface {i}": Output([i]) for i in self.surfaces.flat},  # for ``finish``
        }


def _apply(matrices: Array, vectors: NDArray) -> NDArray:
    return np.einsum("cij,...cj->...ci", matrices, vectors)


def _assemble(blocks: list, size: int) -> sparse.coo_array:
    """Add up blocks of (entries, rows, columns), each three arrays that broadcast together."""
    flat = [[each.ravel() for each in np.broadcast_arrays(*block)] for block in blocks]
    entries, rows, columns = map(np.concatenate, zip(*flat, strict=True))
    kept = entries != 0
    return sparse.coo_array((entries[kept], (rows[kept], columns[kept])), shape=(size, size))


def _graded_space(length: float, thinnest: float, degree: int) -> MixedSpace:
    half = [0.0, thinnest]
    while half[-1] < length / 2:
        half.append(half[-1] + min(GROWTH * (half[-1] - half[-2]), LONGEST * length))
    left = np.array(half) * length / (2 * half[-1])
    x = np.concatenate([left, length - left[-2::-1]])
    cells = np.arange(x.size - 1)[:, None] + [0, 1]
    line = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    return tabulate_space(dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, line, x[:, None]), degree)
