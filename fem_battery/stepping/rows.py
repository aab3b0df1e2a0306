"""Kernels that turn the log's polynomials into rows of a time series."""

import math

from numpy.typing import NDArray

from fem_battery.stepping.history import value_of
from fem_battery.stepping.log import CURRENT, VOLTAGE
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel

# Without a period, rows are close enough for a straight line between them to be this accurate.
LINE_VOLTS, LINE_RELATIVE_CURRENT = 2e-5, 1e-4


@lean_kernel
def write_rows(spans: NDArray, polynomials: Array, period: float, rows: Array) -> int:
    """Write the time and the outputs as ``rows[column, row]``, if there is room; and count them.

    Column 1 is left for the step's number. A ``period`` of zero asks for rows to plot.
    """
    count = 0
    for i in range(spans.size):
        span, outputs, skipped, due = spans[i], polynomials[i], 0, 1
        regular = period > 0 and span.first < span.last
        if regular:
            skipped = math.floor(span.first / period + 1e-9)
            due = math.floor(span.last / period + 1e-9) - skipped
        elif span.first < span.last:
            scale = LINE_RELATIVE_CURRENT * abs(outputs[0, CURRENT]) + 1e-12
            bend = max(abs(outputs[2, VOLTAGE]) / LINE_VOLTS, abs(outputs[2, CURRENT]) / scale)
            due = max(math.ceil(min(math.sqrt(bend / 8), 16.0)), 1)
        goes_on = i + 1 < spans.size and spans[i + 1].last > span.last
        for k in range(1, min(due, rows.shape[1] - count) + 1):
            t = span.last - (due - k) * ((span.last - span.first) / due)
            if regular:
                t = period * (skipped + k) if goes_on else min(period * (skipped + k), span.last)
            rows[0, count + k - 1] = t
            for column in range(outputs.shape[1]):
                rows[2 + column, count + k - 1] = value_of(
                    outputs, column, (t - span.origin) / span.h
                )
        count += due
    return count


@lean_kernel
def probe(spans: NDArray, polynomials: Array, column: int, times: Array, values: Array) -> None:
    """An output at those ``times`` that the spans reach. The last at a jump is from after it."""
    k = 0
    for i in range(spans.size):
        span = spans[i]
        while k < times.size and times[k] <= span.last:
            if times[k] > span.first:
                values[k] = value_of(polynomials[i], column, (times[k] - span.origin) / span.h)
            k += 1
        if span.first == span.last and k > 0 and times[k - 1] == span.last:
            values[k - 1] = polynomials[i, 0, column]


@lean_kernel
def thin(times: Array, steps: Array, kept: Indices, most: int) -> None:
    """Shorten the list ``kept``, each time by the one whose neighbours are closest in time.

    The last of a protocol step goes only when there are no others.
    """
    for size in range(kept.size, most, -1):
        dropped, least, ends_step = 1, math.inf, True
        for i in range(1, size - 1):
            gap, last = (
                times[kept[i + 1]] - times[kept[i - 1]],
                steps[kept[i]] != steps[kept[i + 1]],
            )
            if (ends_step and not last) or (ends_step == last and gap < least):
                dropped, least, ends_step = i, gap, last
        for i in range(dropped, size - 1):
            kept[i] = kept[i + 1]
