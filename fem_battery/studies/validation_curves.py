"""Run the validation experiments of a BPX file, and join them as the steps of one solution."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fem_battery.models.porous.domain import on_positions, positions
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.runs import LIFE
from fem_battery.output.solution import Solution
from fem_battery.parameters.bpx.reader import Curve
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.load_files import rises_with_load
from fem_battery.protocol.steps import Samples, Step
from fem_battery.results.estimate import ErrorEstimate
from fem_battery.results.sensitivities import join_sensitivities
from fem_battery.results.solution import join_profiles
from fem_battery.studies.simulate import simulate
from fem_battery.support.errors import InputError, SolverError, warn

# A full cell may rest a little above its upper cut-off. A drive cycle's first charging pulse would
# then end the comparison, although the real cell went on.
HEADROOM = 0.2  # V


def follow_curves(cell: Cell, curves: Sequence[Curve], options: Mapping[str, Any]) -> Solution:
    """Each curve starts afresh, from the cell's SOC and at the curve's own first temperature."""
    if options.get("repeat", 1) != 1:
        raise InputError("repeat needs steps; validation curves are each run once.")
    for name in options.keys() & {"termination", "starting_solution", *LIFE}:
        raise InputError(f"{name} needs steps; validation curves are each run whole, and afresh.")
    note = "Each step is one of the BPX file's validation curves, and starts afresh."
    if "max_voltage" not in options:
        note += f" The upper cut-off is raised by {HEADROOM:g} V for them."
    runs = []
    for curve in curves:
        samples = Samples(curve.time, curve.current, curve.voltage)
        if rises_with_load(samples):
            warn(
                f"In the validation curve {curve.name!r} the voltage rises with the load. In BPX, "
                "discharge current is negative."
            )
        step = Step(curve.name, "A", samples)
        defaults = {"temperature": curve.temperature, "max_voltage": cell.max_voltage + HEADROOM}
        runs.append(functools.partial(_run, cell, step, {**defaults, **options}))
    outcomes = [run() for run in runs]
    # Their profiles are joined, so each must end on the mesh that the hardest one needed.
    used = [Resolution(**each.inputs["resolution"]) for each, _ in outcomes]
    common = _finest(cell, used)
    for i, each in enumerate(used):
        if replace(each, tolerance=common.tolerance) != common:
            outcomes[i] = runs[i](resolution=common)
    solutions, failures = [each for each, _ in outcomes], [why for _, why in outcomes if why]
    joined = _joined(solutions, note)
    if failures:
        raise SolverError(" ".join(failures), joined)
    return joined


def _finest(cell: Cell, used: Sequence[Resolution]) -> Resolution:
    common = replace(
        used[0],
        elements=np.max([each.elements for each in used], axis=0).tolist(),
        radial_elements=max(each.radial_elements for each in used),
        radial_grading=max(each.radial_grading or 0 for each in used) or None,
        tolerance=min(each.tolerance for each in used),
    )
    if len({(each.elements, each.spacing) for each in used}) > 1 and any(r.spacing for r in used):
        for name in cell.regions:
            edges = np.concatenate([positions(cell, each)[name] for each in used])
            edges = np.unique(edges.round(12))
            common = on_positions(common, name, edges[np.diff(edges, prepend=-1) > 1e-11])
    return common


def _run(cell: Cell, step: Step, options: Mapping[str, Any], **more: Any) -> tuple[Solution, str]:
    """The results, and why they end early if they do."""
    try:
        return simulate(cell, step, **{**options, **more}), ""
    except SolverError as error:
        if error.solution is None:
            raise
        return error.solution, str(error)


def _joined(solutions: list[Solution], note: str) -> Solution:
    """One-step solutions, laid end to end in time."""
    starts = np.cumsum([0, *(each.steps[0].duration for each in solutions)]).tolist()
    parts = [_moved(each, starts[i], i + 1) for i, each in enumerate(solutions)]
    first = parts[0]
    extremes = {name: np.array([each.ranges[name] for each in parts]) for name in first.ranges}
    work = {name: sum(each.statistics[name] for each in parts) for name in first.statistics}
    return Solution(
        series={name: np.concatenate([each[name] for each in parts]) for name in first.series},
        steps=tuple(each.steps[0] for each in parts),
        profiles=join_profiles([each.profiles for each in parts if each.profiles]),
        ranges={name: (float(v.min()), float(v.max())) for name, v in extremes.items()},
        measurements=tuple(measured for each in parts for measured in each.measurements),
        notes=(note, *dict.fromkeys(text for each in parts for text in each.notes)),
        inputs={**first.inputs, "steps": [each.steps[0].text for each in parts]},
        statistics=work | {"unknowns": first.statistics["unknowns"]},
        min_anode_potential=float(np.fmin.reduce([each.min_anode_potential for each in parts])),
        estimate=ErrorEstimate(lambda: (_rms_error(parts), None)),
        sensitivities=join_sensitivities([each.sensitivities for each in parts]),
    )


def _rms_error(parts: list[Solution]) -> float:
    durations = [each.steps[0].duration + 1e-30 for each in parts]
    return math.sqrt(np.average([each.voltage_error**2 for each in parts], weights=durations))


def _moved(solution: Solution, start: float, number: int) -> Solution:
    profiles = solution.profiles
    moved = {"Time [s]": solution.time + start, "Step": solution["Step"] * number}
    return replace(
        solution,
        series={**solution.series, **moved},
        steps=(replace(solution.steps[0], start=start),),
        profiles=profiles
        and replace(profiles, time=profiles.time + start, step=profiles.step * number),
        measurements=tuple(replace(each, time=each.time + start) for each in solution.measurements),
    )
