"""What a run should own up to: laws beyond their data, plating, and data that it missed."""

from collections.abc import Iterator, Sequence

from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.laws import Fit, Table
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.columns import ANODE_POTENTIAL
from fem_battery.support.errors import warn

# A surface may pass the end of its potential's data by this much stoichiometry without remark.
_OVERSHOOT = 0.01
# An anode potential that is held at zero is below it by less than this, in V.
_HELD = 1e-4
# A measurement counts as followed to its end once this share of its time has passed.
_FOLLOWED = 0.98


def give_cautions(solution: Solution, cell: Cell, protocol: Sequence[Step]) -> tuple[str, ...]:
    """Warn of each, and return them for the solution's notes."""
    salt = solution.ranges["Electrolyte concentration [mol/m3]"]
    cautions = (
        *filter(None, [cell.electrolyte.beyond_its_laws(*salt)]),
        *_potentials(solution, cell),
        *_temperatures(solution, cell),
        *_plating(solution, cell),
        *_measurements(solution, protocol),
    )
    for caution in cautions:
        warn(caution)
    return cautions


def _potentials(solution: Solution, cell: Cell) -> Iterator[str]:
    for name, electrode in cell.electrodes.items():
        seen = [
            extremes
            for label, extremes in solution.ranges.items()
            if label.lower().startswith(name) and label.endswith("surface stoichiometry")
        ]
        # A geometry repeats the list of materials for each of its sizes.
        kinds = electrode.particles
        for i, kind in enumerate(kinds if seen and len(seen) % len(kinds) == 0 else ()):
            law = kind.material.ocp
            if not isinstance(law, Fit | Table) or hasattr(kind.model, "plateau"):
                continue
            lows, highs = zip(*seen[i :: len(kinds)], strict=True)
            low, high = law.span
            if min(lows) < low - _OVERSHOOT or max(highs) > high + _OVERSHOOT:
                yield (
                    f"The {name} electrode's surfaces went from stoichiometry {min(lows):.3f} to "
                    f"{max(highs):.3f}, but its OCP is known only from {low:.3g} to {high:.3g}."
                )


def _temperatures(solution: Solution, cell: Cell) -> Iterator[str]:
    liquid, seen = cell.electrolyte, solution["Temperature [K]"]
    fits = [law for law in (liquid.diffusivity, liquid.conductivity) if isinstance(law, Fit)]
    for low, high in {fit.kelvin for fit in fits if seen.size}:
        if seen.min() < low or seen.max() > high:
            yield (
                f"The cell was between {seen.min():.0f} and {seen.max():.0f} K, but its "
                f"electrolyte's laws were taken from the library for {low:.0f} to {high:.0f} K."
            )
    holders = {"electrolyte": liquid.family} | {
        f"{name} particles": kind.material.family
        for name, electrode in cell.electrodes.items()
        for kind in electrode.particles
        if kind.material.family
    }
    for name, family in holders.items():
        if family and ((seen < family.kelvin[0]) | (seen > family.kelvin[1])).any():
            yield (
                f"The cell was between {seen.min():.0f} and {seen.max():.0f} K, but the laws of "
                f"its {name} are usable only from {family.kelvin[0]:.0f} to "
                f"{family.kelvin[1]:.0f} K. Beyond that, their last values were kept."
            )


def _plating(solution: Solution, cell: Cell) -> Iterator[str]:
    """A half cell's foil is meant to plate."""
    if "negative" not in cell.electrodes or not solution.min_anode_potential < -_HELD:
        return
    (below,), first = (solution[ANODE_POTENTIAL] < -_HELD).nonzero(), ""
    if below.size:
        step, time = solution["Step"][below[0]], solution.time[below[0]]
        first = f" The first row below zero is at {time:.6g} s, in step {step}."
    yield (
        f"The anode potential fell to {1e3 * solution.min_anode_potential:.1f} mV, and lithium can "
        f"plate below zero.{first}"
    )


def _measurements(solution: Solution, protocol: Sequence[Step]) -> Iterator[str]:
    for step, result in zip(protocol, solution.steps, strict=False):
        if isinstance(step.load, Samples) and step.load.voltage is not None:
            whole = step.duration or step.load.time[-1]
            if result.ended_by == "skipped":
                yield (
                    f"{step.text!r} ended as soon as it started, so none of the measurement was "
                    "followed. Check the load's sign and unit, or move the cut-off."
                )
            elif "cut-off" in result.ended_by and result.duration < _FOLLOWED * whole:
                yield (
                    f"{step.text!r} reached the {result.ended_by} after {result.duration:.6g} s of "
                    f"the measurement's {whole:.6g} s. The error is for that part alone."
                )
