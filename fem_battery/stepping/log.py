"""What the time loop keeps of each step, until Python comes for it.

A time step leaves one small polynomial for each output: exactly so for those that are linear in the
state, and by ``sampling`` for the rest. A state after a jump leaves one of degree 0 and no length.
"""

import weakref
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.vectors import combine, copy, dot
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.history import MAX_ORDER
from fem_battery.stepping.sampling import Sampler
from fem_battery.stepping.tally import Tally
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.ranks import Ranks, ranks_of
from fem_battery.support.structs import record, table_type, with_methods

# The times that a polynomial holds for, and the time and step of its differences.
SPAN = table_type(first=float, last=float, origin=float, h=float)
CURRENT, VOLTAGE = range(2)  # among the outputs
SPANS, SNAPSHOTS = 512, 48


class Gauges(NamedTuple):
    """A model's outputs and watched unknowns, as runs of consecutive indices."""

    outputs: Indices
    weights: Array
    offsets: Array
    watched: Indices


@record
class LogState:
    spans: int
    frames: int
    start: float  # of the protocol's step
    next_frame: float  # from the start of the run
    frames_at_jumps: bool


@with_methods
class Log(NamedTuple):
    gauges: Gauges
    sampler: Sampler
    tally: Tally
    ranks: Ranks
    state: LogState
    spans: NDArray
    polynomials: Array  # [span, difference, output]
    extremes: Array  # the least and the greatest of each watched quantity
    frames: Array  # whole states
    frame_times: Array

    @classmethod
    def of(cls, model: CellModel, frames: int, extra: int = 0) -> "Log":
        """The ``extra`` columns follow the outputs, and are observed as zeros."""
        gauges, size = _gauges(model), model.differential.size
        if extra:
            gauges = gauges._replace(offsets=np.append(gauges.offsets, np.zeros(extra)))
        extremes = np.empty((len(model.watched), 2))
        extremes[:] = np.inf, -np.inf
        spans, polynomials = (
            np.empty(SPANS, SPAN),
            np.empty((SPANS, MAX_ORDER + 1, gauges.offsets.size)),
        )
        kept = np.empty((frames, size)), np.empty(frames)
        observers = gauges, Sampler.of(model), Tally.of(list(model.outputs)), ranks_of(model.comm)
        return cls(*observers, LogState(), spans, polynomials, extremes, *kept)

    def observe(self, differences: Array, degree: int) -> None:
        """Write the outputs' differences in the place of the next polynomial."""
        out = self.polynomials[self.state.spans]
        _apply(differences, degree, self.gauges.outputs, self.gauges.weights, out)
        self.ranks.add_up(out)
        combine(1.0, out[0], 1.0, self.gauges.offsets, out[0])
        self.sampler.observe(differences, degree, out)
        self.tally.observe(out)

    def keep(self, first: float, last: float, origin: float, h: float, u: Array) -> None:
        """Keep the polynomial that was last observed. ``u`` is the state at its end."""
        state = self.state
        length, end = h if first < last else 0.0, (last - origin) / h
        self.tally.keep(self.polynomials[state.spans], length, end)
        _note(self.spans, state.spans, first, last, origin, h)
        state.spans += 1
        _widen(u, self.gauges.watched, self.extremes)
        now = state.start + last
        if now >= state.next_frame or (first == last and state.frames_at_jumps):
            copy(u, self.frames[state.frames])
            self.frame_times[state.frames] = last
            state.frames += 1
            if not state.frames_at_jumps:
                state.next_frame = now + max(now / SNAPSHOTS, 1.0)

    def is_full(self) -> bool:
        """One polynomial's place is always left free, for ``observe``."""
        return self.state.spans >= SPANS - 1 or self.state.frames == len(self.frames)


_KNOWN: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _gauges(model: CellModel) -> Gauges:
    if model not in _KNOWN:
        outputs = model.outputs.values()
        weights = [np.full(np.shape(each.indices), each.weights, float).ravel() for each in outputs]
        _KNOWN[model] = Gauges(
            _runs([each.indices for each in outputs]),
            np.concatenate(weights),
            np.array([each.offset for each in outputs], float),
            _runs([each.indices for each in model.watched.values()]),
        )
    return _KNOWN[model]


def _runs(lists: list) -> Indices:
    """A row for each run of consecutive indices: the number of its list, its first and its end."""
    arrays = [np.asarray(each, dtype=np.int64).ravel() for each in lists]
    indices = np.concatenate([np.zeros(0, np.int64), *arrays])
    numbers = np.repeat(np.arange(len(arrays)), [each.size for each in arrays])
    breaks = np.flatnonzero((indices[1:] != indices[:-1] + 1) | (numbers[1:] != numbers[:-1])) + 1
    bounds = np.concatenate([[0], breaks, [indices.size]]) if indices.size else breaks
    first, last = bounds[:-1], bounds[1:] - 1
    return np.column_stack([numbers[first], indices[first], indices[last] + 1])


@lean_kernel
def _apply(differences: Array, degree: int, runs: Indices, weights: Array, out: Array) -> None:
    out.fill(0.0)
    done = 0
    for run in range(len(runs)):
        output, first, end = runs[run, 0], runs[run, 1], runs[run, 2]
        own = weights[done : done + end - first]
        done += own.size
        for j in range(degree + 1):
            out[j, output] += dot(own, differences[j][first:end])


@lean_kernel
def _note(spans: NDArray, i: int, first: float, last: float, origin: float, h: float) -> None:
    span = spans[i]
    span.first, span.last, span.origin, span.h = first, last, origin, h


@lean_kernel
def _widen(u: Array, runs: Indices, extremes: Array) -> None:
    for run in range(len(runs)):
        each, values = runs[run, 0], u[runs[run, 1] : runs[run, 2]]
        least, most = extremes[each, 0], extremes[each, 1]
        for i in range(values.size):
            least = values[i] if values[i] < least else least
            most = values[i] if values[i] > most else most
        extremes[each, 0], extremes[each, 1] = least, most
