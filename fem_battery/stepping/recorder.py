"""Gather a run's log into a time series, and a bounded set of snapshots.

Rows are interpolated from the log's polynomials, so the output interval cannot change the time
steps. Times passed to the recorder count from the start of the protocol's present step.
"""

import math
from collections.abc import Sequence
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.results.solution import Profiles, Results, join_profiles
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.log import SNAPSHOTS, VOLTAGE
from fem_battery.stepping.march import March
from fem_battery.stepping.rows import probe, thin, write_rows
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

MAX_ROWS, MAX_PROFILES = 20_000_000, 100 * SNAPSHOTS
_FIRST_COLUMNS = "Time [s]", "Current [A]", "Voltage [V]", "Step"


class Recorder:
    """``extra`` names the log's columns after the model's outputs."""

    def __init__(
        self, period: float | None, profile_period: float | None, extra: Sequence[str] = ()
    ) -> None:
        self.extra, self.probed_extra = extra, np.zeros((len(extra), 0))
        self.period = self._usual_period = period
        self.profile_period = profile_period
        self.step, self.start = 0, 0.0
        self._snapshots: list[tuple[float, int, Any]] = []
        self._earlier: Profiles | None = None
        self._probes = self.probed = np.zeros(0)

    def attach(self, model: CellModel, march: March) -> None:
        self.model, self.march, self.log = model, march, march.log
        self._offer_frame = getattr(model, "offer_frame", None)
        self.names = ["Time [s]", "Step", *model.outputs, *self.extra]
        self._table = np.empty((len(self.names), 0))  # [column, row], and room to grow
        self._rows = 0
        self.log.state.start, self.log.state.frames_at_jumps = self.start, bool(self.profile_period)
        self.log.state.next_frame = math.inf if self.profile_period else -math.inf

    def continue_from(self, earlier: Results) -> None:
        """Take over the results of a run that has stopped, with its profiles on this mesh.

        A column that an earlier release did not write is NaN in those rows.
        """
        unknown = np.full(earlier.time.size, np.nan)
        self._table = np.array([earlier.series.get(name, unknown) for name in self.names])
        self._rows, self._earlier, self._snapshots = earlier.time.size, earlier.profiles, []
        so_far = self.log.tally.so_far
        so_far.least_anode = float(np.fmin(so_far.least_anode, earlier.min_anode_potential))
        for row, (name, each) in zip(self.log.extremes, self.model.watched.items(), strict=True):
            if name in earlier.ranges:
                row[:] = np.divide(earlier.ranges[name], each.scale)

    def begin(self, step: int, start: float, probes: Array | None, period: float | None) -> None:
        """Open a step, with its own ``period`` if it has one.

        ``probed`` will hold the voltage at those of ``probes`` that it reaches, and
        ``probed_extra`` the extra columns.
        """
        self.period = period or self._usual_period
        self.step, self.start, self.log.state.start = step, start, start
        if probes is not None or self._probes.size:
            self._probes = np.zeros(0) if probes is None else np.ascontiguousarray(probes, float)
            self.probed = np.full(self._probes.size, np.nan)
            self.probed_extra = np.full((len(self.extra), self._probes.size), np.nan)
        self._profiled = 0.0
        self.skip_to(0.0)

    def skip_to(self, t: float) -> None:
        """Take the profiles up to this time to have been made."""
        if every := self.profile_period:
            self._profiled = math.floor(t / every)
            self.march.state.pause_at = (self._profiled + 1) * every

    def collect(self) -> None:
        """Call this whenever the time loop returns."""
        log, march = self.log, self.march
        if count := log.state.frames:
            times, log.state.frames = (self.start + log.frame_times[:count]).tolist(), 0
            for t, u in zip(times, log.frames[:count].copy(), strict=True):
                self._take(t, u)
            self._thin()
        if every := self.profile_period:
            for count in range(int(self._profiled) + 1, math.floor(march.state.last / every) + 1):
                march.stepper.interpolate(count * every, log.frames[0])
                self._snapshot(count * every, log.frames[0])
            self.skip_to(march.state.last)
        if log.is_full():
            self._flush()

    def end(self) -> None:
        """Close a step, with a row and a snapshot of the present state."""
        self._flush()
        t, u = self.march.stepper.state.t, self.march.stepper.u
        last, step = self._table[:2, self._rows - 1].tolist() if self._rows else (0, 0)
        if step != self.step or last < self.start + t - 1e-9 * min(self.period or 0, t):
            self.march.measure()
            self.log.keep(t, t, t, 1.0, u)
            self.log.state.frames = 0
            self._flush()
        if not self._snapshots or self._snapshots[-1][:2] != (self.start + t, self.step):
            self._snapshot(t, u)

    def amend(self, extra: Array) -> None:
        """Write the extra columns of the row with which the last step ended."""
        self._table[-len(self.extra) :, self._rows - 1] = extra

    def series(self) -> dict[str, Array]:
        self._flush()
        columns = self._table[:, : self._rows].copy()
        series = dict(zip(self.names, columns, strict=True))
        series["Step"] = series["Step"].astype(np.int64)
        return {name: series[name] for name in (*_FIRST_COLUMNS, *series)}

    def column(self, name: str, steps: range) -> Array:
        """Its rows in those steps, which have ended."""
        rows = np.searchsorted(self._table[1, : self._rows], [steps.start, steps.stop])
        return self._table[self.names.index(name), slice(*rows)]

    def thin_last(self, steps: range) -> None:
        """Of these, the latest steps, keep the rows at their ends and where the current turns.

        Those still give the charge that passed each way, and the jumps between the steps.
        """
        self.log.tally.so_far.least_anode = float(np.fmin(self.min_anode_potential(steps), np.inf))
        first = self._first_row(steps.start)
        rows = self._table[:, first : self._rows]
        current = rows[self.names.index("Current [A]")]
        way = np.sign(current) * (abs(current) > 1e-9 * abs(current).max())
        changes = (np.diff(rows[1]) != 0) | (np.diff(way) != 0)
        kept = rows[:, np.append(True, changes) | np.append(changes, True)]
        self._rows = first + kept.shape[1]
        self._table[:, first : self._rows] = kept

    def ranges(self) -> dict[str, tuple[float, float]]:
        least, most = self.log.extremes.T.copy()
        if self.model.comm.size > 1:
            self.model.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
            self.model.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        watched = zip(self.model.watched.items(), least.tolist(), most.tolist(), strict=True)
        return {name: (each.scale * low, each.scale * high) for (name, each), low, high in watched}

    def min_anode_potential(self, latest: range = range(0)) -> float:
        """At the ends of the time steps, and in the rows between them. NaN if there is none.

        If the ``latest`` steps are given, only their rows are looked at.
        """
        tally, first = self.log.tally, self._first_row(latest.start)
        rows = self._table[2 + tally.anode, first : self._rows if tally.anode >= 0 else 0]
        least = np.fmin.reduce(rows, initial=tally.so_far.least_anode)
        return float(least) if least < math.inf else math.nan

    def profiles(self) -> Profiles | None:
        if not self._snapshots:
            return self._earlier
        time, step, snapshots = zip(*self._snapshots, strict=True)
        profiles = self.model.profiles(np.array(time), np.array(step), list(snapshots))
        return join_profiles([self._earlier, profiles]) if self._earlier and profiles else profiles

    def _first_row(self, step: int) -> int:
        return int(np.searchsorted(self._table[1, : self._rows], step))

    def _snapshot(self, t: float, u: Array) -> None:
        self._take(self.start + t, u.copy())
        self._thin()

    def _take(self, time: float, u: Array) -> None:
        self._snapshots.append((time, self.step, self.model.snapshot(u)))
        if self._offer_frame:
            self._offer_frame(time, u)

    def _thin(self) -> None:
        snapshots = self._snapshots
        if self.profile_period and len(snapshots) > MAX_PROFILES:
            raise InputError(
                f"profile_period gives more than {MAX_PROFILES} profiles, counting those at "
                "each step's start and end. Use a longer one, or none."
            )
        if not self.profile_period and len(snapshots) > SNAPSHOTS:
            (times, steps, _), kept = zip(*snapshots, strict=True), np.arange(len(snapshots))
            thin(np.array(times), np.array(steps, float), kept, SNAPSHOTS)
            self._snapshots = [snapshots[i] for i in kept[:SNAPSHOTS].tolist()]

    def _flush(self) -> None:
        log = self.log
        if not (count := log.state.spans):
            return
        spans, log.state.spans = log.spans[:count], 0
        given = spans, log.polynomials, float(self.period or 0)
        due = write_rows(*given, np.empty((0, 0)))
        if (needed := self._rows + due) > MAX_ROWS:
            raise InputError(
                f"the time series would pass the limit of {MAX_ROWS:,} rows; use a longer period."
            )
        if needed > self._table.shape[1]:
            kept, self._table = self._table, np.empty((len(self.names), needed + needed // 2 + 8))
            self._table[:, : self._rows] = kept[:, : self._rows]
        write_rows(*given, rows := np.empty((len(self.names), due)))
        rows[0] += self.start
        rows[1] = self.step
        self._table[:, self._rows : needed], self._rows = rows, needed
        if self._probes.size:
            first = np.searchsorted(self._probes, spans["first"][0])
            times, after = self._probes[first:], len(self.model.outputs)
            probe(spans, log.polynomials, VOLTAGE, times, self.probed[first:])
            for column, values in enumerate(self.probed_extra, after):
                probe(spans, log.polynomials, column, times, values[first:])
