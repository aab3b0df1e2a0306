"""What the load does between two rows.

It is linear, unless the log shows otherwise. A cycler may write a row every ten minutes of a rest,
and the next one a second into a pulse: a line between those would invent most of the charge.

An interval is described by the share of it that the later row's load fills. A line has a half.
"""

import numpy as np

from fem_battery.protocol.logs.balance import Shares
from fem_battery.protocol.logs.columns import CyclerLog
from fem_battery.protocol.logs.counters import AGREEMENT
from fem_battery.protocol.logs.stages import Stages, direction
from fem_battery.support.arrays import Array

_NEGLIGIBLE = 2e-3  # of a stage's charge; a line that is wrong by less stays a line
_LEAP = 0.02  # of all the charge, which one change between two rows may leave unknown
_MANY_ROWS = 20  # a shorter table may be drawn, even if it has a voltage
_LONG = 3.0  # times the longest interval within a stage


def choose_shares(
    log: CyclerLog, load: Array, stages: Stages, counted: Shares | None, *, measured: bool
) -> Array:
    """From the counter, the time since the stage began, or how often each stage has a row.

    A table with no stages is a drawn profile, whose long ramps are meant, unless ``measured``.
    """
    length, begins = stages.length, stages.begins
    with np.errstate(divide="ignore", invalid="ignore"):
        timed = stages.elapsed / length
    shares = np.where(begins & (timed >= 0) & (timed < 1.05), np.minimum(timed, 1), np.nan)
    backed = np.zeros(length.size, bool)
    if counted:
        refuted = ~(np.abs(shares - counted.share) <= counted.blur) & np.isfinite(counted.share)
        is_line = ~begins & (np.abs(counted.share - 0.5) <= 2 * counted.blur)
        shares = np.where(refuted, np.where(is_line, 0.5, counted.share), shares)
        backed = counted.runs_on & np.isfinite(counted.share)

    size, swing = np.abs(load), length * np.abs(np.diff(load))
    longest = np.zeros(stages.number[-1] + 1)
    np.maximum.at(longest, stages.number[~begins], length[~begins])
    old, new = stages.sides(longest)
    rises = size[1:] > size[:-1]
    period = np.where(rises, new, old)
    # The greater load would have had rows of its own, had it filled so long a gap.
    usual = np.where(period > 0, period, np.maximum(old, new))
    long = (length > _LONG * usual) & (usual > 0)
    unknown = begins & np.isnan(shares)
    unchecked = ~counted.runs_on if counted else False
    doubt = np.where(unknown & (stages.stated | unchecked | (measured & long)), swing / 2, 0)
    if measured and not counted and length.size >= _MANY_ROWS:
        leaps = np.isnan(shares) & (swing / 2 > _LEAP * stages.integrals(size).sum())
        doubt = np.where(leaps, swing / 2, doubt)
    if stages.stated:
        shares = np.where(unknown & long & (period > 0), ~rises, shares)
        # So would the old stage, had it gone on for long after its last row.
        overrun = begins & ~unknown & ~backed & ((1 - shares) * length > _LONG * old)
        doubt = np.where(overrun, (1 - shares) * length * size[:-1], doubt)

    charges = stages.totals(stages.integrals(size), ~begins & (direction(load)[1:] != 0))
    least = np.minimum(*stages.sides(np.where(charges > 0, charges, np.inf)))
    least = np.where(np.isfinite(least), least, 0)
    shares = np.where(np.abs(shares - 0.5) * swing > _NEGLIGIBLE * least, shares, 0.5)
    if changed := np.count_nonzero(shares != 0.5):
        log.notes.append(f"Gaps between rows in which the load is not taken as linear: {changed}.")
    _tell_doubt(log, doubt, length @ ((1 - shares) * size[:-1] + shares * size[1:]), length, shares)
    return shares


def _tell_doubt(log: CyclerLog, doubt: Array, total: float, length: Array, shares: Array) -> None:
    if doubt.sum() > AGREEMENT * total > 0:
        worst = int(doubt.argmax())
        taken = {0.5: "change linearly", 0: "change at its end", 1: "change at its start"}
        log.warn(
            f"nothing shows what the load did in the {length[worst]:.6g} s before "
            f"{log.sheet.place(worst + 1).rpartition(', ')[2]}, so it is taken to "
            f"{taken.get(shares[worst], 'go on until the next step began')}. Such gaps leave "
            f"{doubt.sum() / total:.0%} of the charge in doubt. Export the step time and the "
            "capacity too."
        )


def filled(
    time: Array, load: Array, voltage: Array | None, stages: Stages, shares: Array
) -> tuple[Array, Array, Array | None]:
    """The samples, with more between the rows. They have no voltage.

    Where a stage begins, the load jumps. Within one, it is level for a part of the interval and
    linear for the rest.
    """
    at = np.flatnonzero(shares != 0.5)
    share, start, end = shares[at], time[at], time[at + 1]
    half_ramp = np.where(stages.begins[at], 0, np.minimum(share, 1 - share))
    # The old load holds until the first of these moments, and the new one from the second.
    moments = np.stack([1 - share - half_ramp, 1 - share + half_ramp], axis=1)
    needed = np.stack([moments[:, 0] > 1e-12, moments[:, 1] < 1 - 1e-12], axis=1)
    times = np.minimum(start[:, None] + moments * (end - start)[:, None], end[:, None])[needed]
    loads = np.stack([load[at], load[at + 1]], axis=1)[needed]
    where = np.stack([at + 1, at + 1], axis=1)[needed]
    return (
        np.insert(time, where, times),
        np.insert(load, where, loads),
        None if voltage is None else np.insert(voltage, where, np.nan),
    )
