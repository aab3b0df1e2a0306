"""Take a symmetric cell through a protocol."""

import time
from collections.abc import Sequence
from dataclasses import replace

from fem_battery.models.symmetric.cell import SymmetricCell
from fem_battery.models.symmetric.model import SymmetricModel
from fem_battery.models.symmetric.theories import CONCENTRATION, THEORIES
from fem_battery.options.runs import check_options
from fem_battery.output.solution import Solution
from fem_battery.parameters.constants import FARADAY
from fem_battery.protocol.experiment import Experiment
from fem_battery.protocol.steps import Step
from fem_battery.stepping.driver import Driver
from fem_battery.stepping.events import Ratings
from fem_battery.support.errors import InputError, SolverError, warn
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_choice, check_number, check_whole


def simulate_electrolyte(
    cell: SymmetricCell,
    steps: str | Step | Sequence[str | Step],
    *,
    theory: str = "concentrated",
    period: float | None = None,
    profile_period: float | None = None,
    degree: int = 4,
    tolerance: float = 1e-6,
    progress: bool = False,
) -> Solution:
    """Take a symmetric ``cell`` through ``steps``, under one ``theory`` of its electrolyte.

    That is "pnp", "dilute", "concentrated" or "five-equation". The first two are dilute: they keep
    the electrolyte's initial D and t+, and get its conductivity from those. A discharge takes
    lithium from x = 0 to x = L, and makes the voltage negative. ``degree`` is the elements', and
    ``tolerance`` the time stepper's. ``period``, ``profile_period`` and ``progress``, and the
    errors that it raises, are those of ``simulate``.
    """
    started, protocol = time.perf_counter(), _protocol(steps)
    theory = check_choice("theory", theory, list(THEORIES))
    check_options({"period": period, "profile_period": profile_period})
    degree = check_whole("degree", degree, least=1, most=8)
    check_number("tolerance", tolerance, least=1e-9, most=1e-2)
    model = SymmetricModel(cell, THEORIES[theory](cell), degree)
    c_0 = cell.electrolyte.concentration
    inputs = {
        "cell": f"Symmetric lithium cell, {theory} theory",
        "steps": [step.text for step in protocol.steps],
        **vars(cell),
        "electrolyte": {"concentration": c_0},
        "theory": theory,
        "period": period,
        "resolution": {"degree": degree, "tolerance": tolerance},
    }

    def finished(solution: Solution) -> Solution:
        solution = model.finish(solution)
        notes, seen = solution.notes, solution.ranges[CONCENTRATION]
        if theory not in ("pnp", "dilute") and (caution := cell.electrolyte.beyond_its_laws(*seen)):
            warn(caution)
            notes += (caution,)
        return replace(
            solution,
            notes=notes,
            inputs=inputs,
            statistics={**solution.statistics, "seconds": time.perf_counter() - started},
        )

    # The salt's own charge stands in for a capacity; only the progress bar uses it.
    capacity = FARADAY * c_0 * cell.length * cell.area / 3600
    with progress_bar(f"Simulating ({theory})", len(protocol.steps), show=progress) as report:
        driver = Driver(
            model,
            Ratings(capacity, -cell.max_voltage, cell.max_voltage),
            tolerance=tolerance,
            period=period,
            profile_period=profile_period,
            progress=report,
        )
        try:
            return finished(driver.run(protocol))
        except SolverError as error:
            raise SolverError(str(error), finished(error.solution)) from None


def _protocol(steps: str | Step | Sequence[str | Step]) -> Experiment:
    protocol = Experiment.of(steps)
    for step in protocol.steps:
        if step.ambient:
            raise InputError(f"step {step.text!r}: a symmetric cell has one temperature, its own.")
        if {step.unit, *(limit.unit for limit in step.limits)} & {"C", "W", "Ohm"}:
            raise InputError(
                f"step {step.text!r}: a symmetric cell has no capacity and gives no power. Use a "
                "current in A or mA, or hold a voltage."
            )
    return protocol
