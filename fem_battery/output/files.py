"""Save a solution in a folder, and load it again. docs/formats.md describes the files."""

import csv
import platform
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_battery.output import paraview
from fem_battery.output.folder import REPORT, SOLUTION_FORMAT, read_summary, staged, write_summary
from fem_battery.output.reports.solution import write_report
from fem_battery.output.saved_fields import FIELDS, SavedFields
from fem_battery.output.state import MANIFEST, read_state
from fem_battery.results.estimate import ErrorEstimate
from fem_battery.results.sensitivities import Sensitivities
from fem_battery.results.solution import (
    Measurement,
    ParticleProfiles,
    Profiles,
    Results,
    StepResult,
)
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, TooLarge
from fem_battery.support.memory import require_memory
from fem_battery.support.version import VERSION
from fem_battery.text.archives import DAMAGE, read_arrays
from fem_battery.text.reading import Fields

FORMAT_VERSION = 1
SERIES, MEASUREMENTS = "timeseries.csv", "measurements.csv"
PROFILES, CYCLES, SENSITIVITIES = "profiles.npz", "cycles.csv", "sensitivities.csv"

_ALWAYS_THERE = {"Time [s]", "Current [A]", "Voltage [V]", "Step"}
_PROFILE_ARRAYS = ("time", "step", "x", *paraview.FIELDS)
_PARTICLE_ARRAYS = ("x", "r", "stoichiometry")
_MEASURED = {
    "time": "Time [s]",
    "measured": "Measured voltage [V]",
    "simulated": "Simulated voltage [V]",
}
_LIBRARIES = ("dolfinx", "petsc4py", "mpi4py", "numpy", "scipy", "numba", "gmsh")


def save_solution(
    solution: Results, folder: Path, *, report: bool = True, fields: bool = True
) -> None:
    if (caution := solution.estimate.finding[1]) and caution not in solution.notes:
        solution = replace(solution, notes=(*solution.notes, caution))
    with staged(folder) as stage:
        _write_columns(stage / SERIES, solution.series)
        if solution.steps and (solution.steps[-1].cycle > 1 or _repeats(solution.inputs) > 1):
            _write_columns(stage / CYCLES, solution.cycle_table)
        if solution.sensitivities:
            columns = {"Time [s]": solution.time, **solution.sensitivities}
            _write_columns(stage / SENSITIVITIES, columns)
        if solution.state and not solution.state.comm and (fields or not solution.fields):
            solution.state.write(stage)
        if fields and isinstance(solution.fields, SavedFields):
            solution.fields.copy_to(stage)
        if solution.measurements:
            _write_measurements(stage / MEASUREMENTS, solution.measurements)
        if solution.profiles:
            _write_profiles(stage / PROFILES, solution.profiles)
            if fields:
                paraview.write_fields(stage, solution.profiles)
        if report:
            write_report(stage / REPORT, solution)
        write_summary(stage, summarise(solution))


def summarise(solution: Results) -> dict[str, Any]:
    return {
        "format": SOLUTION_FORMAT,
        "format_version": FORMAT_VERSION,
        "steps": [_step_summary(solution, i) for i in range(len(solution.steps))],
        "voltage_error": solution.voltage_error,
        "lithium_drift": solution.lithium_drift,
        "min_electrolyte_concentration": solution.min_electrolyte_concentration,
        "min_anode_potential": solution.min_anode_potential,
        "ranges": solution.ranges,
        "measurements": [
            {"name": each.name, "rms_error": each.rms_error, "max_error": each.max_error}
            for each in solution.measurements
        ],
        "notes": solution.notes,
        "inputs": solution.inputs,
        "statistics": solution.statistics,
        "versions": library_versions(),
    }


def _step_summary(solution: Results, i: int) -> dict[str, Any]:
    summary, found = asdict(solution.steps[i]), solution.sensitivities
    if found:
        summary["sensitivities"] = {
            key: {"duration": float(found.duration[key][i]), "charge": float(found.charge[key][i])}
            for key in found
        }
    return summary


def library_versions() -> dict[str, str]:
    """Of Python, this package, and the libraries that this process has used."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    return {"fem_battery": VERSION, "python": platform.python_version(), **loaded}


def read_results(folder: Path) -> Results:
    summary = read_summary(folder, SOLUTION_FORMAT, FORMAT_VERSION)
    try:
        series = _read_columns(folder / SERIES)
        for name in _ALWAYS_THERE - series.keys():
            raise ValueError(f"{SERIES} has no column {name!r}")
        series["Step"] = series["Step"].astype(np.int64)
        names = [each.text("name") for each in summary.tables("measurements")]
        ranges = dict(summary.get("ranges")).items()
        inputs, steps = dict(summary.get("inputs")), summary.tables("steps")
        # The first results did not say which cycle a step was in.
        length = len(inputs["steps"]) if _repeats(inputs) > 1 else len(steps)
        return Results(
            series=series,
            steps=tuple(_read_step(each, 1 + i // length) for i, each in enumerate(steps)),
            profiles=_read_profiles(folder) if PROFILES in summary.get("files") else None,
            ranges={name: (_number(low), _number(high)) for name, (low, high) in ranges},
            measurements=_read_measurements(folder, names) if names else (),
            notes=tuple(map(str, summary.get("notes"))),
            inputs=inputs,
            statistics=dict(summary.get("statistics")),
            estimate=ErrorEstimate((_number(summary.get("voltage_error", None)), None)),
            min_anode_potential=_number(summary.get("min_anode_potential", None)),
            fields=SavedFields(folder / FIELDS) if FIELDS in summary.get("files") else None,
            state=read_state(folder) if MANIFEST in summary.get("files") else None,
            sensitivities=_read_sensitivities(folder, summary, series["Step"].size),
        )
    except TooLarge as error:
        raise TooLarge(f"{folder}: {error}") from None
    except DAMAGE as error:
        raise InputError(f"{folder}: the saved results are incomplete: {error}") from None


def _repeats(inputs: Mapping[str, Any]) -> int:
    return inputs.get("repeat") or 1


def _read_step(fields: Fields, cycle: int) -> StepResult:
    return StepResult(
        text=fields.text("text"),
        start=fields.number("start"),
        duration=fields.number("duration"),
        ended_by=fields.text("ended_by"),
        charge=_number(fields.get("charge")),
        cycle=fields.integer("cycle", cycle, least=1),
        check_up=fields.flag("check_up", False),
    )


def _read_sensitivities(folder: Path, summary: Fields, rows: int) -> Sensitivities:
    if SENSITIVITIES not in summary.get("files"):
        return Sensitivities()
    voltage = _read_columns(folder / SENSITIVITIES)
    if voltage.pop("Time [s]").size != rows:
        raise ValueError(f"{SENSITIVITIES} does not have the rows of {SERIES}")
    steps = [each.get("sensitivities") for each in summary.tables("steps")]
    duration, charge = (
        {key: np.array([_number(each[key][name]) for each in steps]) for key in voltage}
        for name in ("duration", "charge")
    )
    return Sensitivities(voltage=voltage, duration=duration, charge=charge)


def _number(stored: Any) -> float:
    return np.nan if stored is None else float(stored)


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Each number has the fewest digits that read back exactly."""
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    arrays, size = list(columns.values()), 50_000
    blocks = ([a[i : i + size].tolist() for a in arrays] for i in range(0, len(arrays[0]), size))
    write_csv(path, columns, (row for block in blocks for row in zip(*block, strict=True)))


def _read_columns(path: Path) -> dict[str, Any]:
    # A number takes about 20 characters, and is held twice.
    require_memory(f"the rows of {path.name}", path.stat().st_size, 1, "Use a larger machine.")
    with open(path, newline="", encoding="utf-8-sig") as file:
        try:
            names = next(csv.reader([file.readline(csv.field_size_limit())]))
            values = np.loadtxt(file, delimiter=",", ndmin=2).reshape(-1, len(names))
        except ValueError as error:
            raise ValueError(
                f"{path.name} must be as it was written, with one row of names and then numbers "
                f"between commas. Was it saved again by a spreadsheet? ({str(error)[:100]})"
            ) from None
    return dict(zip(names, values.T.copy(), strict=True))


def _write_measurements(path: Path, measurements: Sequence[Measurement]) -> None:
    counts = [each.time.size for each in measurements]
    columns: dict[str, Any] = {"Measurement": np.repeat(np.arange(1, len(counts) + 1), counts)}
    for name, label in _MEASURED.items():
        columns[label] = np.concatenate([getattr(each, name) for each in measurements])
    _write_columns(path, columns)


def _read_measurements(folder: Path, names: list[str]) -> tuple[Measurement, ...]:
    columns = _read_columns(folder / MEASUREMENTS)
    rows = [columns["Measurement"] == number for number in range(1, len(names) + 1)]
    return tuple(
        Measurement(name=name, **{key: columns[label][own] for key, label in _MEASURED.items()})
        for name, own in zip(names, rows, strict=True)
    )


def _write_profiles(path: Path, profiles: Profiles) -> None:
    arrays = {name: getattr(profiles, name) for name in _PROFILE_ARRAYS}
    arrays["region_names"] = np.array(list(profiles.regions), dtype=str)
    arrays["region_ends"] = np.array(list(profiles.regions.values()))
    arrays["particle_names"] = np.array([each.name for each in profiles.particles], dtype=str)
    for i, particles in enumerate(profiles.particles):
        arrays |= {f"particle_{i}_{name}": getattr(particles, name) for name in _PARTICLE_ARRAYS}
    if profiles.others:
        arrays["other_names"] = np.array(list(profiles.others), dtype=str)
        arrays["others"] = np.array(list(profiles.others.values()))
    np.savez(path, **arrays)


def _read_profiles(folder: Path) -> Profiles:
    arrays = read_arrays(folder / PROFILES)
    ends = map(tuple, arrays["region_ends"].astype(float).reshape(-1, 2).tolist())
    others = map(str, arrays.get("other_names", ())), arrays.get("others", ())
    profiles = Profiles(
        **{name: arrays[name] for name in _PROFILE_ARRAYS},
        regions=dict(zip(arrays["region_names"].tolist(), ends, strict=True)),
        particles=tuple(
            ParticleProfiles(
                name=name, **{key: arrays[f"particle_{i}_{key}"] for key in _PARTICLE_ARRAYS}
            )
            for i, name in enumerate(arrays["particle_names"].tolist())
        ),
        others=dict(zip(*others, strict=True)),
    )
    time, fields = profiles.time, [*map(arrays.get, paraview.FIELDS), *profiles.others.values()]
    _check_grid(profiles.step, time)
    for values in fields:
        _check_grid(values, time, profiles.x)
    for each in profiles.particles:
        _check_grid(each.stoichiometry, time, each.x, each.r)
    return profiles


def _check_grid(values: Any, *axes: Array) -> None:
    numeric = all(each.dtype.kind in "if" for each in (values, *axes))
    if not (numeric and values.size and [(n,) for n in values.shape] == [a.shape for a in axes]):
        raise ValueError(f"the arrays in {PROFILES} do not match")
