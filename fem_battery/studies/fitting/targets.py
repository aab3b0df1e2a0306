"""What a fit compares the model with: a log's voltage, or a spectrum. Residuals are in volts."""

import abc
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import Limit, Samples, Step
from fem_battery.results.solution import Results, StepResult
from fem_battery.studies.case import Case
from fem_battery.studies.fitting.outline import outlined
from fem_battery.studies.held_spectrum import HeldSpectrum
from fem_battery.studies.keys import Keys
from fem_battery.studies.runner import Runner, starting_cell
from fem_battery.studies.sensitivities import trace
from fem_battery.studies.simulate import simulate, with_defaults
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, ModelWarning, SolverError
from fem_battery.text.spectra import MeasuredSpectrum

# A real cell ends at its cut-off, so a good model is as likely to get there early as late. While it
# follows a log, the model may go this far past the measured voltages.
MARGIN = 0.5  # V
_NUDGE = 1e-5  # of a factor, for a spectrum's slopes

type Factors = Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class FitTest:
    """One measurement: the logs that the ``case`` follows, or a ``spectrum`` of its cell."""

    name: str
    case: Case
    spectrum: MeasuredSpectrum | None = None
    weight: float = 1.0
    keep_out: bool = False


class Solved(NamedTuple):
    """A run at full accuracy. ``error`` is that of its discretisation, as a residual's RMS."""

    model: NDArray
    residuals: Array
    error: float
    notes: Sequence[str]


class Linear(NamedTuple):
    """``slopes[row, key]`` are in the factors' logarithms. ``whole`` is false if it fell short."""

    residuals: Array
    slopes: Array
    whole: bool


class Target(abc.ABC):
    """``solve`` is what the user's own run would give. ``linearise`` is quick, on that run's mesh.

    If it is shared among the ranks, every rank makes each call.
    """

    x: Array
    measured: NDArray
    scale: Array | float = 1.0
    series: list[int]  # the lengths of the runs of residuals that have one kind of noise

    def __init__(self, test: FitTest, keys: Keys, steps: Sequence[Step]) -> None:
        self.test, self.keys, self.idle = test, keys.stated(), keys.idle(steps)
        self.shared = test.case.model != "p2d"
        self._active = [name not in self.idle for name in keys.names]

    @abc.abstractmethod
    def solve(self, factors: Factors) -> Solved: ...

    @abc.abstractmethod
    def linearise(self, factors: Factors, *, strict: bool = False) -> Linear:
        """Factors that make no valid cell give the worst residuals; if ``strict``, an error."""

    def case(self, factors: Factors) -> tuple[Cell, dict[str, Any]]:
        cell, options = self.keys.scaled({n: f for n, f in factors.items() if n not in self.idle})
        return cell, {**options, "comm": MPI.COMM_WORLD if self.shared else MPI.COMM_SELF}

    @property
    def _names(self) -> list[str]:
        return [name for name in self.keys.names if name not in self.idle]


class LogTarget(Target):
    """A row that the model does not reach counts as if the voltage were at the widened cut-off."""

    def __init__(self, test: FitTest, names: Sequence[str]) -> None:
        case = test.case
        given = Experiment.of(case.steps, case.options.get("repeat", 1))
        logs = [step for step in given.steps if _has_voltage(step)]
        if not any(_compared(step).any() for step in logs):
            raise InputError(
                "there is no measured voltage to fit. Give a step such as 'Follow FILE', whose "
                "file has a current or a power, and a voltage; or give a spectrum."
            )
        samples: list[Any] = [step.load for step in logs]
        self._rows = np.concatenate([_compared(step) for step in logs])
        self.measured = np.concatenate([each.voltage for each in samples])[self._rows]
        starts = np.cumsum([0, *(step.duration or step.load.time[-1] for step in logs)])  # type: ignore[union-attr]
        self.x = np.concatenate([t + each.time for t, each in zip(starts, samples, strict=False)])
        self.x, self.series = self.x[self._rows], [self.measured.size]
        self._limits = self.measured.min() - MARGIN, self.measured.max() + MARGIN

        self.ratings = ratings = starting_cell(case.cell, case.options)
        options, cycles = dict(case.options), given.cycles
        if all(map(_can_be_widened, given.listed)):
            options["min_voltage"] = min(float(self._limits[0]), ratings.min_voltage)
            options["max_voltage"] = max(float(self._limits[1]), ratings.max_voltage)
            cycles = tuple(tuple(_with_cut_offs(s, ratings) for s in cycle) for cycle in cycles)
        self.given, self.experiment = given, replace(given, cycles=cycles)
        self._outlined = replace(given, cycles=tuple(tuple(map(_outline, c)) for c in cycles))
        self._resolution, self._offset = Resolution(), np.zeros(self.measured.size)
        self._last: Array | None = None  # the voltage of a solve, until the offset is found
        super().__init__(test, Keys(case.cell, options, names), given.distinct)

    def solve(self, factors: Factors) -> Solved:
        cell, options = self.case(factors)
        notes = []
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            try:
                solution = simulate(cell, self.experiment.cycles, **options)
            except SolverError as error:
                if error.solution is None:
                    raise
                solution, notes = error.solution, [str(error)]
            error_ = solution.voltage_error
        self._resolution = Resolution(**solution.inputs["resolution"])
        self._last = voltage = self._voltage(solution)
        self._factors = dict(factors)
        residuals = self._residuals(voltage, solution.steps)
        return Solved(voltage, residuals, error_, [*notes, *solution.notes])

    def linearise(self, factors: Factors, *, strict: bool = False) -> Linear:
        """The first call after ``solve``, with its factors, finds how far the quick run is off."""
        slopes = np.zeros((self.measured.size, len(self._active)))
        try:
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                cell, options = self.case(factors)
                given = with_defaults(options), self._outlined, self._names, self._resolution
                found = trace(cell, *given)
        except (InputError, SolverError):
            if strict:
                raise
            return Linear(self._residuals(np.full(len(slopes), np.nan), ()), slopes, False)
        voltage = found.voltage[self._rows]
        if self._last is not None and factors == self._factors:
            self._offset, self._last = np.nan_to_num(self._last - voltage), None
        slopes[:, self._active] = np.nan_to_num(found.slopes[self._rows], posinf=0, neginf=0)
        residuals, missed = self._residuals(voltage + self._offset, found.steps), np.isnan(voltage)
        if missed.any():
            # The slopes of the last plunge hold only for tiny steps, and would keep the search to
            # those. The rows before it show the way as well.
            end = int(missed.argmax())
            slopes[end - min(int(missed.sum()), end // 3) : end] = 0
        return Linear(residuals, slopes, not missed.any())

    def _voltage(self, solution: Results) -> Array:
        """In every row that is compared."""
        parts, found = [], list(solution.measurements)
        for index, step in enumerate(self.experiment.steps):
            if _has_voltage(step):
                parts.append(part := np.full(step.load.time.size, np.nan))  # type: ignore[union-attr]
                result = solution.steps[index] if index < len(solution.steps) else None
                ran = result and result.ended_by != "skipped"
                if result and ran and found and found[0].time[0] <= result.start + result.duration:
                    simulated = found.pop(0).simulated
                    part[: simulated.size] = simulated
        return np.concatenate(parts)[self._rows]

    def _residuals(self, voltage: Array, steps: Sequence[StepResult]) -> Array:
        """After a failure, the further of the limits counts, which no trial that ends can pass."""
        low, high = (limit - self.measured for limit in self._limits)
        ends = {
            result.ended_by
            for step, result in zip(self.experiment.steps, steps, strict=False)
            if _has_voltage(step)
        }
        ends.discard("time")
        worst = low if ends == {"lower cut-off"} else high if ends == {"upper cut-off"} else None
        worst = np.where(high > -low, high, low) if worst is None else worst
        return np.where(np.isfinite(voltage), voltage - self.measured, worst)


class SpectrumTarget(Target):
    """Each point's relative error counts alike. It is scaled to the voltage that the median |Z|
    would lose at 1C, so that a spectrum and a log can be fitted together."""

    def __init__(self, test: FitTest, names: Sequence[str]) -> None:
        spectrum, case = test.spectrum, test.case
        assert spectrum is not None
        inductive = np.flatnonzero(spectrum.z.imag > 0)
        inductive = inductive[spectrum.frequency[inductive] > 1]
        end = inductive[0] if inductive.size else spectrum.z.size
        if end < 2:
            raise InputError("the spectrum has fewer than two points that are not inductive.")
        self.x, self.measured, self.series = spectrum.frequency[:end], spectrum.z[:end], [end, end]
        self.scale = case.cell.capacity * np.median(abs(self.measured)) / abs(self.measured)
        self._notes = list(spectrum.notes)
        if inductive.size:
            self._notes.append(
                f"The {spectrum.z.size - end} points from {spectrum.frequency[end]:.4g} Hz up are "
                "left out. The spectrum is inductive there, and the model has no inductance."
            )
        self._held: HeldSpectrum | None = None
        self._factors: Factors = {}
        super().__init__(test, Keys(case.cell, case.options, names), ())

    def __getstate__(self) -> dict[str, Any]:
        """Models cannot travel to a worker, which chooses the same mesh again."""
        return vars(self) | {"_held": None}

    def solve(self, factors: Factors) -> Solved:
        self._factors, self._held = dict(factors), None
        held = self._hold()
        error = held.error * np.mean(self.scale * abs(self.measured))
        return Solved(held.z, self._residuals(held.z), error, [*self._notes, *held.notes])

    def linearise(self, factors: Factors, *, strict: bool = False) -> Linear:
        """A spectrum on a held mesh is smooth in the factors, so differences give its slopes."""
        slopes = np.zeros((2 * self.x.size, len(self._active)))
        try:
            residuals = self._at(factors)
            for column in np.flatnonzero(self._active):
                name = self.keys.names[column]
                try:
                    nudge, nudged = (
                        _NUDGE,
                        self._at({**factors, name: factors[name] * (1 + _NUDGE)}),
                    )
                except InputError:  # the value is at the top of its range
                    nudge = -_NUDGE
                    nudged = self._at({**factors, name: factors[name] * (1 + nudge)})
                slopes[:, column] = (nudged - residuals) / nudge
        except (InputError, SolverError):
            if strict:
                raise
            return Linear(self._residuals(1e3 * self.measured), 0 * slopes, False)
        return Linear(residuals, slopes, True)

    def _hold(self) -> HeldSpectrum:
        if self._held is None:
            cell, self._options = self.case(self._factors)
            with warnings.catch_warnings(action="ignore", category=ModelWarning):
                self._held = HeldSpectrum(Runner(cell, with_defaults(self._options)), self.x)
        return self._held

    def _at(self, factors: Factors) -> Array:
        held = self._hold()
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            cell, options = self.case(factors)
            if all(name.startswith("cell.") for name in self._names):
                return self._residuals(held.at(cell))
            runner = Runner(cell, with_defaults(options | {"resolution": held.resolution}))
            return self._residuals(HeldSpectrum(runner, self.x).z)

    def _residuals(self, z: NDArray) -> Array:
        """Their mean square is that of the complex errors."""
        errors = 2**0.5 * self.scale * (z - self.measured)
        return np.concatenate([errors.real, errors.imag])


def _has_voltage(step: Step) -> bool:
    return isinstance(step.load, Samples) and step.load.voltage is not None


def _compared(step: Step) -> NDArray[np.bool_]:
    """Of a log's rows. A voltage that is imposed says nothing."""
    samples: Any = step.load
    # The step ends before any further row at its last time.
    end = min(step.duration or np.inf, samples.time[-1])
    within = (samples.time <= end) & (np.append(-1, samples.time[:-1]) < end)
    return within & np.isfinite(samples.voltage) & (step.unit != "V")


def _can_be_widened(step: Step) -> bool:
    """Whether the step needs no cut-offs, or can have them as limits of its own."""
    return not step.holds and (_has_voltage(step) or not isinstance(step.load, Samples))


def _with_cut_offs(step: Step, cell: Cell) -> Step:
    if (
        isinstance(step.load, Samples)
        or step.unit == "V"
        or (step.unit[0] != "V" and not step.load)
    ):
        return step
    discharges = step.unit[0] != "V" and step.load > 0
    limit = Limit(cell.min_voltage, "V", -1) if discharges else Limit(cell.max_voltage, "V", 1)
    also = " or" if step.limits or step.duration else ""
    text = (
        f"{step.text.rstrip('. ')}{also} until {limit.value!r} V"  # for the case that a fit writes
    )
    return replace(step, text=text, limits=(*step.limits, limit))


def _outline(step: Step) -> Step:
    is_load = isinstance(step.load, Samples) and step.unit != "V"
    return replace(step, load=outlined(step.load)) if is_load else step  # type: ignore[arg-type]
