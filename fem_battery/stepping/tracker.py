"""Take a run's sensitivities from one protocol step to the next, and from one mesh to another.

``Tangents`` finds s = p du/dp at a fixed time since the step's start. A step that ends when an
output g meets a limit lasts longer by p dT/dp = -(p dg/dp) / (dg/dt), so the next one begins with
s + du/dt p dT/dp. It also begins later, by the sum L of those so far. At a fixed time since the
run's start, the voltage's sensitivity is then s_V - L dV/dt.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution
from fem_battery.protocol.steps import Limit, Step
from fem_battery.results.sensitivities import Sensitivities
from fem_battery.stepping.dae import CellModel
from fem_battery.stepping.events import CHARGE, LOWER_CUT_OFF, UPPER_CUT_OFF, WATCHED, Ratings
from fem_battery.stepping.march import March
from fem_battery.stepping.tangents import Tangents
from fem_battery.support.arrays import Array

_VOLTAGE, _CURRENT = WATCHED["V"][1], WATCHED["A"][1]
_MET = 1e-6  # V: a cut-off that ends a step further from it than this was not crossed


class Neighbour(NamedTuple):
    """The model of a cell with one parameter multiplied by 1 + ``nudge``, and its first state."""

    model: CellModel
    ratings: Ratings
    nudge: float
    start: Array


class Tracker:
    """``neighbours`` gives one for each key, for the run's model, which has that ``resolution``.

    The recorder's extra ``columns`` hold each s_V, and then dV/dt. Each ``end`` method must come
    before the march closes its step, and gives those columns there.
    """

    resolution: Resolution

    def __init__(
        self,
        keys: Sequence[str],
        neighbours: Callable[[CellModel, Resolution], Sequence[Neighbour]],
    ) -> None:
        self.keys, self._neighbours_of = keys, neighbours
        self.columns = [*(f"Sensitivity to {key}" for key in keys), "Voltage rate [V/s]"]
        self.lateness = np.zeros(len(keys))  # L
        self.solves = 0
        self._tangents: Tangents | None = None
        self._step: Step | None = None
        self._carried: Array | None = None  # s, on its way to another mesh
        self._lost, self._voltage_rate = np.zeros(len(keys), bool), 0.0
        self._discharged = np.zeros(len(keys))  # p dQ/dp at the step's start
        self._steps: list[tuple[Array, Array, Array]] = []  # L, and of the duration and the charge

    def join(self, model: CellModel, ratings: Ratings, march: March, step: Step) -> March:
        """The march, with the tangents following it through this step.

        They are made only now, since a run may leave its first mesh before its first time step.
        """
        self._ratings = ratings
        if self._tangents is None:
            self._model, self._neighbours = model, self._neighbours_of(model, self.resolution)
            models, _, nudges, starts = zip(*self._neighbours, strict=True)
            d, s = np.array(nudges), self._carried
            if s is None:
                s = (np.array(starts) - march.stepper.u) / d[:, None]
            voltage = max(np.ravel(model.outputs[_VOLTAGE].indices).tolist(), default=-1)
            tangents = self._tangents = Tangents.of(march, models, d, s, voltage)
            tangents.lost[:], tangents.state.voltage_rate = self._lost, self._voltage_rate
            march, self._step = tangents.followed(), None
        if step is not self._step:
            self._step, ours = step, self._ratings
            for factors, each in zip(self._tangents.load_factors, self._neighbours, strict=True):
                factors[0] = each.ratings.factor(step.unit) / ours.factor(step.unit)
                factors[LOWER_CUT_OFF] = _ratio(each.ratings.min_voltage, ours.min_voltage)
                factors[UPPER_CUT_OFF] = _ratio(each.ratings.max_voltage, ours.max_voltage)
        return march

    def move_to(self, resolution: Resolution, moved: Callable[[Array], Array]) -> None:
        """Call this just before the driver takes its state to another mesh by ``moved``."""
        self.resolution, tangents, self._tangents = resolution, self._tangents, None
        if tangents is None:
            return
        u, carried = tangents.march.stepper.u, []
        there = moved(u)
        for s, lost in zip(tangents.differences[:, 0], tangents.lost, strict=True):
            reach = 1e-6 / max(1.0, abs(s[self._model.differential]).max())
            carried.append(0 * there if lost else (moved(u + reach * s) - there) / reach)
        self._carried, self.solves = np.array(carried), self.solves + tangents.state.solves
        self._lost, self._voltage_rate = tangents.lost, tangents.state.voltage_rate

    def end_in_time(self, *, of_run: bool) -> Array:
        """At the step's own duration, or at the time at which the run must end."""
        return self._end(-self.lateness if of_run else np.zeros(len(self.keys)))

    def end_at_limit(self, limit: Limit, origin: float, *, of_run: bool) -> Array:
        """A limit on a current or a charge is on its distance from ``origin``."""
        name, ours = WATCHED[limit.unit][1], self._ratings.factor(limit.unit)
        moves = self._slopes(lambda ratings: ratings.factor(limit.unit) / ours) * limit.value * ours
        if moves.any():
            moves *= np.sign(_read(self._model, name, self._joined.march.spare) - origin)
        if name == CHARGE and not of_run:
            moves += self._discharged
        return self._end_at(name, moves)

    def end_at_cut_off(self, *, upper: bool) -> Array:
        def cut_off(ratings: Ratings) -> float:
            return ratings.max_voltage if upper else ratings.min_voltage

        voltage = _read(self._model, _VOLTAGE, self._joined.march.spare)
        if abs(voltage - cut_off(self._ratings)) > _MET:  # it holds since the current has turned
            return self._end_at(_CURRENT, np.zeros(len(self.keys)))
        return self._end_at(_VOLTAGE, self._slopes(cut_off))

    def give_up(self) -> Array:
        """For a step that ends where the state has no derivative."""
        unknown = np.full(len(self.keys), np.nan)
        if self._tangents is not None:
            self._tangents.lost[:] = True
        self._steps.append((self.lateness, unknown, unknown))
        return np.append(unknown, np.nan)

    def gathered(self, solution: Solution) -> dict[str, Any]:
        """The solution's series without the extra columns, and the sensitivities made of those."""
        series, keys = dict(solution.series), self.keys
        *local, rate = (series.pop(name) for name in self.columns)
        unfinished = self.lateness, *np.full((2, len(keys)), np.nan)
        late, durations, charges = np.array([*self._steps, unfinished]).transpose(1, 2, 0)
        late = late[:, series["Step"] - 1]
        voltages = np.array(local) - np.where(late != 0, late * rate, 0.0)
        found = Sensitivities(
            voltage=dict(zip(keys, voltages, strict=True)),
            duration=dict(zip(keys, durations[:, :-1], strict=True)),
            charge=dict(zip(keys, charges[:, :-1], strict=True)),
        )
        return {"series": series, "sensitivities": found}

    @property
    def statistics(self) -> dict[str, int]:
        present = self._tangents.state.solves if self._tangents else 0
        return {"sensitivity_solves": self.solves + present}

    @property
    def _joined(self) -> Tangents:
        assert self._tangents is not None
        return self._tangents

    def _slopes(self, value: Callable[[Ratings], float]) -> Array:
        ours = value(self._ratings)
        return np.array([(value(each.ratings) - ours) / each.nudge for each in self._neighbours])

    def _end_at(self, name: str, moves: Array) -> Array:
        """Where this output has met a value, whose own sensitivities are ``moves``."""
        tangents, march = self._joined, self._joined.march
        if march.state.at_jump:  # whose time is fixed
            return self._end(np.zeros(len(self.keys)))
        tangents.go_back(march.state.last)
        ours, slopes = _read(self._model, name, march.spare), np.full(len(self.keys), np.nan)
        brief = 1e-4 * march.stepper.state.h
        rate = (_read(self._model, name, march.spare + brief * _rates(march)) - ours) / brief
        for k in np.flatnonzero(~tangents.lost).tolist():
            model, _, d, _ = self._neighbours[k]
            if name in (_VOLTAGE, _CURRENT, CHARGE):  # each is one of the unknowns
                model = self._model
            elif not hasattr(model, "outputs"):
                model.describe()  # type: ignore[attr-defined]
            slopes[k] = (
                _read(model, name, march.spare + d * tangents.differences[k, 0]) - ours
            ) / d
        return self._end((moves - slopes) / (rate or np.nan))

    def _end(self, longer: Array) -> Array:
        """``longer`` is p dT/dp."""
        tangents, march = self._joined, self._joined.march
        tangents.go_back(march.state.last)
        s, rate = tangents.differences[:, 0], tangents.state.voltage_rate
        voltages = np.where(tangents.lost, np.nan, _linear(self._model, _VOLTAGE, s))
        if longer.any():
            s += longer[:, None] * _rates(march)
        tangents.lost[:] |= ~np.isfinite(longer)
        discharged = np.where(tangents.lost, np.nan, _linear(self._model, CHARGE, s))
        longer = np.where(tangents.lost, np.nan, longer)
        self._steps.append((self.lateness, longer, discharged - self._discharged))
        self.lateness, self._discharged, tangents.state.t = self.lateness + longer, discharged, 0.0
        return np.append(voltages, rate)


def _ratio(nudged: float, ours: float) -> float:
    return nudged / ours if ours else 1.0


def _rates(march: March) -> Array:
    """Of the state, where the last time step ended or met an end."""
    brief, (before, after) = 1e-4 * march.stepper.state.h, np.zeros((2, march.spare.size))
    march.stepper.interpolate(march.state.last - brief, before)
    march.stepper.interpolate(march.state.last + brief, after)
    return (after - before) / (2 * brief)


def _linear(model: CellModel, name: str, vectors: Array) -> Array:
    """The part of an output that is linear in the state, for the last axis of ``vectors``."""
    output = model.outputs[name]
    terms = vectors[..., np.asarray(output.indices, np.int64).ravel()] * np.ravel(output.weights)
    return model.comm.allreduce(terms.sum(axis=-1)) if model.comm.size > 1 else terms.sum(axis=-1)


def _read(model: CellModel, name: str, u: Array) -> float:
    output = model.outputs[name]
    value = output.offset + float(_linear(model, name, u))
    if output.reading < 0:
        return value
    readings = np.zeros(1 + max(each.reading for each in model.outputs.values()))
    model.meter.read(u, readings)  # type: ignore[attr-defined]
    return value + readings[output.reading]
