"""Run a stretch of a protocol with no record but its voltage, and compare two such runs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.stepping import march
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.driver import FAILURES
from fem_battery.stepping.events import CHARGE, Plan, counting_from
from fem_battery.stepping.history import value_of
from fem_battery.stepping.log import VOLTAGE
from fem_battery.stepping.march import March
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

_GAUSS = np.array(np.polynomial.legendre.leggauss(3)).T / 2  # about the middle of a unit interval
_SHOWN_AT_ONCE = 10_000  # about how many unknowns, in each of the states that the log can hold


class Course(NamedTuple):
    """One step's voltage, as the log's spans and polynomials, and the charge that it passed."""

    spans: NDArray
    polynomials: Array
    charge: float


def try_out(
    model: CellModel,
    u: Array,
    tolerance: float,
    plans: Sequence[Plan],
    look: Callable[[Array], None],
) -> list[Course]:
    """From the state ``u``. There is a course for each plan before the first that fails.

    At each pause and at the end, ``look`` is shown some of the states since the last.
    """
    loop, courses, states = March.of(model, u, tolerance), [], []
    log, column = loop.log, list(model.outputs).index(CHARGE)
    for plan in plans:
        spans, polynomials, before = [], [], loop.measure().item(column)
        plan = plan._replace(limits=counting_from(plan.limits, before))
        loop.open_step(plan)
        log.state.next_frame = 0.0
        outcome = march.PAUSED
        while outcome in march.UNFINISHED:
            outcome = loop.go_on(plan)
            count, log.state.spans = log.state.spans, 0
            spans.append(log.spans[:count].copy())
            polynomials.append(log.polynomials[:count, :, : VOLTAGE + 1].copy())
            frames, log.state.frames = log.state.frames, 0
            states.append(np.vstack([log.frames[:frames], loop.spare]))
            if outcome == march.PAUSED or len(states) * u.size > _SHOWN_AT_ONCE:
                look(np.vstack(states))
                states.clear()
        if outcome in FAILURES and not loop.exhausted(model):
            break
        loop.close_step()
        joined = spans[0] if len(spans) == 1 else np.concatenate(spans).astype(spans[0].dtype)
        courses.append(
            Course(joined, np.concatenate(polynomials), loop.measure().item(column) - before)
        )
    if states:
        look(np.vstack(states))
    return courses


@lean_kernel
def squared_gap(a: Course, b: Course) -> tuple[float, float, float]:
    """The integral of the squared difference in voltage while both last, and how long that is.

    The third is the geometric mean of the time, with that square as its weight.
    """
    i, k, integral, duration, logarithms = 0, 0, 0.0, 0.0, 0.0
    while i < a.spans.size and k < b.spans.size:
        ours, theirs = a.spans[i], b.spans[k]
        first, last = max(ours.first, theirs.first), min(ours.last, theirs.last)
        for point in range(len(_GAUSS) if last > first else 0):
            t = (first + last) / 2 + _GAUSS[point, 0] * (last - first)
            gap = value_of(a.polynomials[i], VOLTAGE, (t - ours.origin) / ours.h)
            gap -= value_of(b.polynomials[k], VOLTAGE, (t - theirs.origin) / theirs.h)
            share = _GAUSS[point, 1] * (last - first) * gap**2
            integral, logarithms = integral + share, logarithms + share * math.log(t)
        duration += max(last - first, 0.0)
        if ours.last <= theirs.last:
            i += 1
        else:
            k += 1
    return integral, duration, math.exp(logarithms / integral)
