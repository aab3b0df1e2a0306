"""A run's sensitivities beside central differences of two plain runs."""

import numpy as np

import fem_battery as fb
from fem_battery.studies.keys import Keys


def differenced(cell, steps, key, options, base, change):
    """p d/dp of the voltage in ``base``'s rows, of each duration and of each charge.

    The voltage is found at fixed times since each step's start, and is then moved to fixed times
    since the run's by the slope of ``base``. It is NaN where a run's step has ended too soon.
    """
    keys, found = Keys(cell, options, [key]), []
    for factor in (1 + change, 1 - change):
        scaled, given = keys.scaled({key: factor})
        found.append(fb.simulate(scaled, steps, **given))
    ends = [[step.ended_by for step in each.steps] for each in (base, *found)]
    assert ends[0] == ends[1] == ends[2], ends

    def slope(read):
        return (np.array(read(found[0])) - np.array(read(found[1]))) / (2 * change)

    def voltage(solution):
        values = np.full(base.time.size, np.nan)
        for number, (step, ours) in enumerate(zip(solution.steps, base.steps, strict=True), 1):
            rows, wanted = solution["Step"] == number, base["Step"] == number
            times = np.round(solution.time[rows] - step.start, 6).tolist()
            known = dict(zip(times, solution.voltage[rows], strict=True))
            asked = np.round(base.time[wanted] - ours.start, 6).tolist()
            values[wanted] = [known.get(t, np.nan) for t in asked]
            if ours.ended_by not in ("time", "skipped"):  # that row's time moves
                values[np.flatnonzero(wanted)[-1]] = np.nan
        return values

    durations = slope(lambda each: [step.duration for step in each.steps])
    charges = slope(lambda each: [step.charge for step in each.steps])
    late = np.append(0, np.cumsum(durations))[base["Step"] - 1]
    return slope(voltage) - np.where(abs(late) > 1e-9, late * _rate(base), 0), durations, charges


def _rate(solution):
    """dV/dt by five-point differences. NaN unless three points give nearly the same."""
    t, v, rate = solution.time, solution.voltage, np.full(solution.time.size, np.nan)
    if t.size < 5:
        return rate
    gaps = np.lib.stride_tricks.sliding_window_view(np.diff(t), 4)
    even = (np.ptp(gaps, axis=1) < 1e-6) & (gaps[:, 0] > 1e-6)
    h = np.where(even, gaps[:, 0], np.nan)
    near, far = (v[3:-1] - v[1:-3]) / (2 * h), (v[4:] - v[:-4]) / (4 * h)
    rate[2:-2] = np.where(abs(near - far) <= 3e-3 * abs(near), (4 * near - far) / 3, np.nan)
    return rate


def misses(cell, steps, keys, options, change=1e-4, ours=None, floor=1e-4):
    """For each key, the greatest error in the voltage's, the durations' and the charges'.

    Each is over the greatest of its kind, with a floor for the differences' own noise. The options
    need a ``period``. The sensitivities are found with ``ours`` added to them.
    """
    base, found = fb.simulate(cell, steps, sensitivities=keys, **options | (ours or {})), {}
    scales = 1.0, base.time[-1], max(abs(step.charge) for step in base.steps) + 1e-12
    for key in keys:
        own = base.sensitivities
        values = own[key], own.duration[key], own.charge[key]
        assert all(np.isfinite(each).all() for each in values), key
        right = differenced(cell, steps, key, options, base, change)
        found[key] = [
            np.nanmax(abs(a - b)) / (np.nanmax(abs(b)) + floor * scale)
            for a, b, scale in zip(values, right, scales, strict=True)
        ]
    return found
