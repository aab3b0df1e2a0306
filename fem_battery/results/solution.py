"""What a run of any cell model gives, as plain data."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import NDArray

from fem_battery.results.columns import ENERGY
from fem_battery.results.cycles import tabulate_cycles
from fem_battery.results.estimate import ErrorEstimate
from fem_battery.results.sensitivities import Sensitivities
from fem_battery.support.arrays import Array
from fem_battery.support.errors import ArgumentError, suggest

_FIELDS = "electrolyte_concentration", "electrolyte_potential", "solid_potential", "reaction"
_BY_TIME = "time", "step", *_FIELDS


@dataclass(frozen=True, kw_only=True)
class StepResult:
    """How one step went. ``charge`` is what it discharged, in A h. ``cycle`` counts from 1.

    ``ended_by`` is "time", "voltage", "current", "SOC", "charge", "temperature" or "anode
    potential" for the step's own ends, "lower cut-off" or "upper cut-off" for the cell's,
    "termination" for the run's, "skipped" if an end held at the start, "negative electrode empty"
    and the like if no more current could pass, or "failure". ``check_up`` is true of the steps of
    a check-up.
    """

    text: str
    start: float
    duration: float
    ended_by: str
    charge: float
    cycle: int = 1
    check_up: bool = False

    def __getitem__(self, name: str) -> NoReturn:
        raise ArgumentError(
            f"a step holds no results. For those of step n, from 1, write "
            f"solution[{name!r}][solution['Step'] == n]."
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class ParticleProfiles:
    """``stoichiometry[time, x, r]`` in one kind of particle. ``r`` is a fraction of the radius."""

    name: str
    x: Array
    r: Array
    stoichiometry: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Profiles:
    """The state through the cell's thickness, as arrays indexed ``[time, x]``, in SI units.

    ``solid_potential`` is NaN in the separator. ``reaction`` is b_et j, in A/m³. ``regions`` gives
    each layer's first and last x. ``others`` holds a model's own fields, by their labels.
    """

    time: Array
    step: NDArray[np.int64]
    x: Array
    regions: Mapping[str, tuple[float, float]]
    electrolyte_concentration: Array
    electrolyte_potential: Array
    solid_potential: Array
    reaction: Array
    particles: tuple[ParticleProfiles, ...]
    others: Mapping[str, Array] = field(default_factory=dict)

    def place_in_blend(self, kind: int) -> int:
        """How many of the kinds of particle before this one share its electrode."""
        x = self.particles[kind].x
        return sum(bool(e.x[0] <= x[-1] and x[0] <= e.x[-1]) for e in self.particles[:kind])


def _profiles_at(profiles: Profiles, rows: slice) -> Profiles:
    arrays: dict[str, Any] = {name: getattr(profiles, name)[rows] for name in _BY_TIME}
    particles = tuple(replace(p, stoichiometry=p.stoichiometry[rows]) for p in profiles.particles)
    others = {name: values[rows] for name, values in profiles.others.items()}
    return replace(profiles, particles=particles, others=others, **arrays)


def join_profiles(parts: Sequence[Profiles]) -> Profiles | None:
    """Profiles on one mesh, one after another."""
    if not parts:
        return None

    particles = tuple(map(_join_particles, zip(*(part.particles for part in parts), strict=True)))
    arrays: dict[str, Any] = {n: np.concatenate([getattr(p, n) for p in parts]) for n in _BY_TIME}
    others = {name: np.concatenate([p.others[name] for p in parts]) for name in parts[0].others}
    return replace(parts[0], particles=particles, others=others, **arrays)


def _join_particles(parts: Sequence[ParticleProfiles]) -> ParticleProfiles:
    """A version 1 checkpoint of an image may have other shells. Each part then gets them all."""
    r, values = parts[0].r, [each.stoichiometry for each in parts]
    if not all(np.array_equal(each.r, r) for each in parts):
        r = np.unique(np.concatenate([each.r for each in parts]))
        values = [
            np.apply_along_axis(partial(np.interp, r, each.r), -1, each.stoichiometry)
            for each in parts
        ]
    return replace(parts[0], r=r, stoichiometry=np.concatenate(values))


def net_energy(series: Mapping[str, Array]) -> float:
    """In W h. Results that lack the column have it by the trapezium rule."""
    if ENERGY in series and series[ENERGY].size:
        return float(series[ENERGY][-1])
    power = series["Voltage [V]"] * series["Current [A]"]
    return float(np.trapezoid(power, series["Time [s]"])) / 3600


def rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2))) if errors.size else np.nan


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """A measured voltage beside the model's, at the samples that the run reached."""

    name: str
    time: Array
    measured: Array
    simulated: Array

    @property
    def errors(self) -> Array:
        """Simulated minus measured, in volts, leaving out the gaps in the measurement."""
        errors = self.simulated - self.measured
        return errors[np.isfinite(errors)]

    @property
    def rms_error(self) -> float:
        return rms(self.errors)

    @property
    def max_error(self) -> float:
        return float(np.abs(self.errors).max()) if self.errors.size else np.nan


@dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    """The data of a ``Solution``, which describes them, and adds the ways to save and draw them."""

    series: Mapping[str, Array]
    steps: tuple[StepResult, ...]
    profiles: Profiles | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    measurements: tuple[Measurement, ...] = ()
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, Any] = field(default_factory=dict)
    statistics: Mapping[str, Any] = field(default_factory=dict)
    figures: Mapping[str, Callable[[], Any]] = field(default_factory=dict)
    fields: Any = None
    estimate: ErrorEstimate = field(default_factory=ErrorEstimate)
    state: Any = None
    min_anode_potential: float = field(default_factory=lambda: np.nan)
    sensitivities: Sensitivities = field(default_factory=Sensitivities)

    def __repr__(self) -> str:
        return f"<Solution: {len(self.steps)} steps, {self.time.size} rows of {list(self.series)}>"

    def __getitem__(self, column: str) -> Array:
        if column not in self.series:
            raise KeyError(f"no column {column!r}. {suggest(column, self.series)}")
        return self.series[column]

    @property
    def time(self) -> Array:
        return self.series["Time [s]"]

    @property
    def current(self) -> Array:
        return self.series["Current [A]"]

    @property
    def voltage(self) -> Array:
        return self.series["Voltage [V]"]

    @cached_property
    def cycles(self) -> tuple[Self, ...]:
        """The part of the results that each cycle has: its rows, its steps and its profiles."""
        parts = []
        for steps, rows, numbers in self._cycles():
            series, profiles = {name: v[rows] for name, v in self.series.items()}, self.profiles
            if profiles:
                profiles = _profiles_at(profiles, slice(*profiles.step.searchsorted(numbers)))
            first, last = series["Time [s]"][[0, -1]]
            own: dict[str, Any] = {
                "profiles": profiles if profiles and profiles.time.size else None,
                "measurements": tuple(m for m in self.measurements if first <= m.time[0] < last),
                "sensitivities": self.sensitivities.part(
                    rows, slice(*(number - int(self["Step"][0]) for number in numbers))
                ),
            }
            parts.append(type(self)(series=series, steps=steps, inputs=self.inputs, **own))
        return tuple(parts)

    @property
    def cycle_table(self) -> dict[str, Array]:
        """The columns of cycles.csv, with a row for each cycle."""
        cycles = list(self._cycles())
        series = [{name: v[rows] for name, v in self.series.items()} for _, rows, _ in cycles]
        firsts = [steps[0] for steps, _, _ in cycles]
        return tabulate_cycles([e.cycle for e in firsts], [e.check_up for e in firsts], series)

    def _cycles(self) -> Iterator[tuple[tuple[StepResult, ...], slice, list[int]]]:
        """Each one's steps, its rows, and the number of its first step and of the next one's."""
        first = int(self["Step"][0]) if self.steps else 1
        for _, own in itertools.groupby(self.steps, lambda step: step.cycle):
            steps = tuple(own)
            numbers = [first, first := first + len(steps)]
            yield steps, slice(*self["Step"].searchsorted(numbers)), numbers

    @property
    def voltage_error(self) -> float:
        """An estimate of the voltage's RMS error from the discretisation, in V; NaN if none."""
        return self.estimate.finding[0]

    @property
    def lithium_drift(self) -> float:
        """The greatest change in the total lithium, relative to the first total."""
        lithium = self["Total lithium [mol]"]
        return float(np.abs(lithium / lithium[0] - 1).max()) if lithium.size else 0.0

    @property
    def min_electrolyte_concentration(self) -> float:
        return self.ranges.get("Electrolyte concentration [mol/m3]", (np.nan, np.nan))[0]
