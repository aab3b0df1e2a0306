"""Turn the stepper's polynomials into a time series, and keep a bounded set of snapshots.

The outputs are linear in the state, so each time step leaves one small polynomial for them. Rows
are interpolated from these afterwards, and so the output interval cannot change the time steps.
"""

import math
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.output.solution import Solution
from fem_battery.results.solution import Profiles, join_profiles
from fem_battery.stepping.bdf import BDF, MAX_ORDER, backward_basis
from fem_battery.stepping.dae import CellModel
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.jit import lean_kernel

# Without a period, rows are close enough for a straight line between them to be this accurate.
LINE_VOLTS, LINE_RELATIVE_CURRENT = 2e-5, 1e-4
MAX_ROWS = 20_000_000
MAX_SNAPSHOTS = 48
_PENDING = 2048


class Recorder:
    """Times passed to it count from the start of the protocol's present step."""

    def __init__(self, model: CellModel, period: float | None, profile_period: float | None):
        self.model, self.period, self.profile_period = model, period, profile_period
        self.names = list(model.outputs)
        self.current, self.voltage = map(self.names.index, ("Current [A]", "Voltage [V]"))
        outputs, watched = model.outputs.values(), model.watched.values()
        self._outputs = _runs([each.indices for each in outputs])
        self._weights = np.concatenate(
            [np.full(np.shape(each.indices), each.weights, float).ravel() for each in outputs]
        )
        self._offsets = np.array([each.offset for each in outputs])
        self._watched = _runs([each.indices for each in watched])
        self._extremes = np.tile([np.inf, -np.inf], (len(watched), 1))

        self._polynomials = np.zeros((_PENDING, MAX_ORDER + 1, len(self.names)))
        self._spans: list[tuple[float, float, float, float]] = []  # first, last, origin, h
        self._blocks: list[Array] = []
        self._rows = 0
        self._snapshots: list[tuple[float, int, Any]] = []
        self._spacing = 1.0
        self._earlier: Profiles | None = None
        self.begin(0, 0.0)

    def continue_from(self, earlier: Solution, t: float, u: Array) -> None:
        """Take over the results of a run that stopped at this state, in the open step."""
        names = ("Time [s]", "Step", *self.names)
        self._blocks = [np.column_stack([earlier[name] for name in names])]
        self._rows, self._earlier = earlier.time.size, earlier.profiles
        for row, (name, each) in zip(self._extremes, self.model.watched.items(), strict=True):
            row[:] = np.divide(earlier.ranges[name], each.scale)
        self._snapshot(t, u)

    def begin(self, step: int, start: float, probes: Array | None = None) -> None:
        """Open a step. ``probed`` will hold the voltage at those of ``probes`` that it reaches."""
        self.step, self.start = step, start
        self._probes = np.zeros(0) if probes is None else probes
        self.probed = np.full(self._probes.size, np.nan)

    def measure(self, u: Array) -> Array:
        """The outputs of one state."""
        return self._observe(u[None], 0, np.zeros(self._polynomials.shape[1:]))[0]

    def add_state(self, t: float, u: Array) -> None:
        """A row for the state that follows a jump, or that ends a step."""
        self._flush()
        values = self.measure(u)
        _widen(u, self._watched, self._extremes)
        self._keep(np.array([t]), values[None])
        if (here := np.flatnonzero(self._probes == t)).size:
            self.probed[here[-1]] = values[self.voltage]
        if not self._snapshots or self.profile_period:
            self._snapshot(t, u)

    def polynomial(self, stepper: BDF) -> Array:
        """The backward differences of the outputs over the last time step."""
        if len(self._spans) == _PENDING:
            self._flush()
        out = self._polynomials[len(self._spans)]
        return self._observe(stepper.differences, stepper.degree, out)

    def add_span(self, stepper: BDF, first: float, last: float, u: Array) -> None:
        """Keep the last ``polynomial`` for the times in (first, last]. ``u`` is the last state."""
        self._spans.append((first, last, stepper.t, stepper.h))
        _widen(u, self._watched, self._extremes)
        if every := self.profile_period:
            for count in range(math.floor(first / every) + 1, math.floor(last / every) + 1):
                self._snapshot(count * every, stepper.interpolate(count * every))
        elif self.start + last >= self._snapshots[-1][0] + self._spacing:
            self._snapshot(last, u)

    def end(self, t: float, u: Array) -> None:
        """Close a step, with a row and a snapshot at its end."""
        self._flush()
        last = self._blocks[-1][-1] if self._blocks else (math.nan, math.nan)
        if last[1] != self.step or last[0] < self.start + t - 1e-9 * min(self.period or 0, t):
            self.add_state(t, u)
        if self._snapshots[-1][:2] != (self.start + t, self.step):
            self._snapshot(t, u)

    def series(self) -> dict[str, Array]:
        self._flush()
        names = ["Time [s]", "Step", *self.names]
        columns = np.concatenate([np.zeros((0, len(names))), *self._blocks]).T.copy()
        series = dict(zip(names, columns, strict=True))
        series["Step"] = series["Step"].astype(np.int64)
        first = ("Time [s]", "Current [A]", "Voltage [V]", "Step")
        return {name: series[name] for name in (*first, *series)}

    def ranges(self) -> dict[str, tuple[float, float]]:
        least, most = self._extremes.T.copy()
        self.model.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        self.model.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        return {
            name: (float(each.scale * low), float(each.scale * high))
            for (name, each), low, high in zip(self.model.watched.items(), least, most, strict=True)
        }

    def profiles(self) -> Profiles | None:
        time, step, snapshots = zip(*self._snapshots, strict=True)
        profiles = self.model.profiles(np.array(time), np.array(step), list(snapshots))
        return join_profiles([self._earlier, profiles]) if self._earlier and profiles else profiles

    def _observe(self, differences: Array, degree: int, out: Array) -> Array:
        _apply(differences, degree, self._outputs, self._weights, out)
        if self.model.comm.size > 1:
            out[:] = self.model.comm.allreduce(out)
        out[0] += self._offsets
        return out

    def _snapshot(self, t: float, u: Array) -> None:
        kept = self._snapshots
        kept.append((self.start + t, self.step, self.model.snapshot(u)))
        if self.profile_period and len(kept) > 100 * MAX_SNAPSHOTS:
            raise InputError(f"profile_period gives more than {100 * MAX_SNAPSHOTS} profiles.")
        if not self.profile_period and len(kept) > MAX_SNAPSHOTS:
            # Drop the one whose neighbours are closest in time, so that the rest stay spread.
            # The last of a protocol step goes only when there are no others.
            gaps = [
                (this[1] != later[1], later[0] - earlier[0])
                for earlier, this, later in zip(kept, kept[1:], kept[2:], strict=False)
            ]
            del kept[1 + gaps.index(min(gaps))]
        self._spacing = max(kept[-1][0] / MAX_SNAPSHOTS, 1.0)

    def _flush(self) -> None:
        if not self._spans:
            return
        first, last, origin, h = np.array(self._spans).T
        polynomials = self._polynomials[: len(self._spans)]
        self._spans.clear()

        def outputs_at(times: Array) -> Array:
            span = np.minimum(np.searchsorted(last, times), last.size - 1)
            basis = np.array(backward_basis((times - origin[span]) / h[span]))
            return np.einsum("jt,tjo->to", basis, polynomials[span])

        if self.period:
            counts = [math.floor(t / self.period + 1e-9) for t in (first[0], last[-1])]
            self._check_room(counts[1] - counts[0])
            times = np.minimum(self.period * np.arange(counts[0] + 1, counts[1] + 1), last[-1])
        else:
            times = self._plotting_times(first, last, polynomials)
        if times.size:
            self._keep(times, outputs_at(times))
        reached = (self._probes > first[0]) & (self._probes <= last[-1])
        if reached.any():
            self.probed[reached] = outputs_at(self._probes[reached])[:, self.voltage]

    def _plotting_times(self, first: Array, last: Array, polynomials: Array) -> Array:
        """Each time step's end, and enough times within it for straight lines to do."""
        current = np.abs(polynomials[:, :3, self.current])
        bend = np.maximum(
            np.abs(polynomials[:, 2, self.voltage]) / LINE_VOLTS,
            current[:, 2] / (LINE_RELATIVE_CURRENT * current[:, 0] + 1e-12),
        )
        pieces = np.ceil(np.sqrt(bend / 8)).clip(1, 16).astype(int)
        to_go = np.repeat(np.cumsum(pieces), pieces) - np.arange(1, pieces.sum() + 1)
        return np.repeat(last, pieces) - to_go * np.repeat((last - first) / pieces, pieces)

    def _check_room(self, rows: int) -> None:
        if self._rows + rows > MAX_ROWS:
            raise InputError(
                f"the time series would pass the limit of {MAX_ROWS:,} rows; use a longer period."
            )

    def _keep(self, times: Array, values: Array) -> None:
        self._rows += times.size
        step = np.full(times.size, self.step)
        self._blocks.append(np.column_stack([self.start + times, step, values]))


def _runs(lists: list) -> NDArray[np.int64]:
    """A row for each run of consecutive indices: the number of its list, its first and its end."""
    arrays = [np.asarray(each, dtype=np.int64).ravel() for each in lists]
    indices = np.concatenate([np.zeros(0, np.int64), *arrays])
    numbers = np.repeat(np.arange(len(arrays)), [each.size for each in arrays])
    breaks = np.flatnonzero((indices[1:] != indices[:-1] + 1) | (numbers[1:] != numbers[:-1])) + 1
    bounds = np.concatenate([[0], breaks, [indices.size]]) if indices.size else breaks
    first, last = bounds[:-1], bounds[1:] - 1
    return np.column_stack([numbers[first], indices[first], indices[last] + 1])


@lean_kernel
def _apply(differences: Array, degree: int, runs: NDArray, weights: Array, out: Array) -> None:
    out.fill(0.0)
    done = 0
    for output, first, end in runs:
        own = weights[done : done + end - first]
        done += own.size
        for j in range(degree + 1):
            values, total = differences[j, first:end], 0.0
            for k in range(own.size):
                total += own[k] * values[k]
            out[j, output] += total


@lean_kernel
def _widen(u: Array, runs: NDArray, extremes: Array) -> None:
    for each, first, end in runs:
        least, most = extremes[each, 0], extremes[each, 1]
        for value in u[first:end]:
            least, most = min(least, value), max(most, value)
        extremes[each, 0], extremes[each, 1] = least, most
