"""A run whose load is decided as it goes, by a controller in the loop."""

import time
import weakref
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_battery.options.runs import LIFE, check_kelvin
from fem_battery.output.solution import Solution
from fem_battery.output.state import FinalState
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import ANODE, MAX_DURATION, LoadUnit, Samples, Step
from fem_battery.stepping import march
from fem_battery.stepping.events import TIME
from fem_battery.studies.run import Run
from fem_battery.studies.runner import Runner
from fem_battery.support.errors import InputError, SolverError, warn
from fem_battery.text.reading import check_flag, check_number

# What the mesh is chosen for, if the user does not say.
USUAL_LOADS = "Discharge at 1C for 10 s", "Discharge at 1C", "Charge at 1C"
_UNITS: dict[str, LoadUnit] = {"current": "A", "power": "W", "voltage": "V", "resistance": "Ohm"}
_UNITS["anode_potential"] = ANODE
_FOR_PROTOCOLS = {"repeat": 1, "termination": None, "checkpoint": None, "in_plane_error": False}
_FOR_PROTOCOLS |= dict.fromkeys(LIFE) | {"skip_cycles": False, "sensitivities": None}


@dataclass
class _Stretch:
    """Calls of ``step`` with one kind of load and one ambient temperature. It is one step."""

    step: Step
    time: list[float] = field(default_factory=list)  # the start and the end of each call
    values: list[float] = field(default_factory=list)
    slope: float = 0.0

    def as_step(self) -> Step:
        """The same load as a profile."""
        return replace(self.step, load=Samples(np.array(self.time), np.array(self.values)))


class LiveRun:
    """A cell that is advanced a step at a time. ``Simulation.start`` makes one.

    ``outputs`` has the present value of each column of the time series. ``ended_by`` says what
    ended the last step, as a ``StepResult`` does.
    """

    outputs: dict[str, float]
    ended_by: str | None

    def __init__(self, runner: Runner, like: Any) -> None:
        for name, usual in _FOR_PROTOCOLS.items():
            if runner.options[name] != usual:
                raise InputError(f"{name} is for a protocol, and not for a cell that is stepped.")
        sample = Experiment.of(USUAL_LOADS if like is None else like)
        with runner.announcing():
            self._run = Run(runner, sample, time.perf_counter(), sample=True)
            self._driver = driver = self._run.driver()
            if not self._run.earlier:
                driver.march.voltage_at_rest()
        weakref.finalize(self, driver.march.stepper.newton.loop.close).atexit = False
        self._names, self._done = list(driver.model.outputs), list[Step]()
        self._stretch: _Stretch | None = None
        self._failure: SolverError | None = None
        self._warned = False
        self.ended_by = None
        self.outputs = self._read(driver.march.measure(), driver.next_start())

    def step(
        self,
        duration: float,
        *,
        current: float | None = None,
        power: float | None = None,
        voltage: float | None = None,
        resistance: float | None = None,
        anode_potential: float | None = None,
        ambient: float | None = None,
        ramp: bool = False,
    ) -> dict[str, float]:
        """Go on for ``duration`` seconds, or to a cut-off, and return the new ``outputs``.

        Give one load: a ``current`` (A) or a ``power`` (W), positive on discharge; a ``voltage``;
        a ``resistance`` (Ω); or the ``anode_potential`` (V). ``ambient`` (K) replaces the cell's
        for this step. With ``ramp``, a current, power or voltage goes there in a straight line
        from its present value, and not by a jump; that takes fewer time steps.
        """
        given = zip(_UNITS, (current, power, voltage, resistance, anode_potential), strict=True)
        loads = [(name, value) for name, value in given if value is not None]
        if len(loads) != 1:
            raise InputError(f"a step takes one of {', '.join(_UNITS)}; it has {len(loads)}.")
        name, value = loads[0]
        value = check_number(name, value, above=0 if name == "resistance" else None)
        duration = check_number("duration", duration, least=1e-6, most=MAX_DURATION)
        ambient = None if ambient is None else check_kelvin("ambient", ambient)
        if ramp is not False and check_flag("ramp", ramp) and _UNITS[name] not in ("A", "W", "V"):
            raise InputError(f"ramp is for a current, a power or a voltage, and not for {name}.")
        if self._failure:
            raise self._failure

        stretch = self._stretch
        if not stretch or (stretch.step.unit, stretch.step.ambient) != (_UNITS[name], ambient):
            stretch = self._open(Step(f"Stepped by {name}", _UNITS[name], value, ambient=ambient))
        driver, outcome = self._driver, self._advance(stretch, duration, value, ramp)
        if outcome == TIME:
            self.ended_by, self.outputs = "time", self._read(driver.march.latest(), driver.time)
            return self.outputs
        self._close(outcome)
        self.ended_by = driver.results[-1].ended_by
        self.outputs = self._read(driver.march.measure(), driver.time)
        if not self._warned:
            self._warned = True
            warn(
                f"A step ended early, at {driver.time:.6g} s ({self.ended_by}). This is said only "
                "once: `ended_by` tells of each."
            )
        return self.outputs

    def solution(self) -> Solution:
        """All the results so far. More steps may follow."""
        if self._failure:
            return self._failure.solution
        self._close(TIME)
        if not self._done:
            raise InputError("there are no results yet; take a step first.")
        return self._finished(self._driver.solution(), self._run.final_state(self._driver))

    def _open(self, step: Step) -> _Stretch:
        self._driver.check_outputs(Experiment(((step,),)))
        self._close(TIME)
        self._driver.open_step(step)
        self._stretch = _Stretch(step)
        return self._stretch

    def _advance(self, stretch: _Stretch, duration: float, value: float, ramp: bool) -> int:
        """The plan has one piece, which is written anew for each call."""
        driver, opening = self._driver, not stretch.time
        t, before = driver.march.stepper.state.t, self._present(stretch) if ramp else None
        first = value if before is None else before
        slope, jumps = (value - first) / duration, opening or first != stretch.values[-1]
        driver.plan.pieces[0] = t, first, slope, slope - stretch.slope, jumps
        plan = driver.plan._replace(lap=t + duration, end=t + duration, opening=-1)
        stretch.time += t, t + duration
        stretch.values += first, value
        stretch.slope, driver.march.state.piece = slope, 0
        while (outcome := driver.march.go_on(plan)) != TIME:
            driver.recorder.collect()
            if outcome not in march.UNFINISHED:
                break
        return outcome

    def _present(self, stretch: _Stretch) -> float:
        """The load's value, where a ramp begins."""
        if stretch.values:
            return stretch.values[-1]
        current, voltage = self.outputs["Current [A]"], self.outputs["Voltage [V]"]
        return {"A": current, "V": voltage, "W": current * voltage}[stretch.step.unit]

    def _close(self, outcome: int) -> None:
        stretch, self._stretch = self._stretch, None
        if not stretch:
            return
        self._done.append(stretch.as_step())
        self._driver.recorder.collect()
        try:
            self._driver.close_step(stretch.step, outcome)
        except SolverError as error:
            self._failure = SolverError(str(error), self._finished(error.solution, None))
            raise self._failure from None

    def _finished(self, solution: Solution, state: FinalState | None) -> Solution:
        """The error is estimated, when it is asked for, by going through the same loads again."""
        self._run.experiment = Experiment((tuple(self._done),))
        return self._run.finished(solution, state)

    def _read(self, outputs: np.ndarray, t: float) -> dict[str, float]:
        return {"Time [s]": t, **dict(zip(self._names, outputs.tolist(), strict=True))}
