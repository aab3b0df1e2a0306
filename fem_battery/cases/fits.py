"""Fits, from Python or from the [fit] table of a case file."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.cases.case_file import dotted, open_case
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.protocol.experiment import Experiment, parse_steps
from fem_battery.protocol.followed import FollowedFile
from fem_battery.protocol.steps import Samples
from fem_battery.studies.case import Case
from fem_battery.studies.fitting.result import FitResult
from fem_battery.studies.fitting.run import MAX_TESTS, STARTS, FitPlan, run_fit
from fem_battery.studies.fitting.targets import FitTest
from fem_battery.studies.runner import Runner
from fem_battery.studies.simulate import with_defaults
from fem_battery.support.errors import InputError, suggest
from fem_battery.text.reading import Fields, as_list, check_kind, naming
from fem_battery.text.spectra import MeasuredSpectrum, read_spectrum

_OWN = "name", "spectrum", "weight", "keep_out"


def fit(
    cell: Cell | str | Path,
    parameters: str | Sequence[str],
    tests: Mapping[str, Any] | Sequence[Mapping[str, Any]],
    *,
    bounds: Mapping[str, Sequence[float]] | None = None,
    options: Mapping[str, Any] | None = None,
    starts: int = STARTS,
    workers: int | None = None,
    progress: bool = False,
) -> FitResult:
    """Find the factors on some of ``cell``'s ``parameters`` that best meet the measured ``tests``.

    A parameter is a key as in a sweep, such as "cell.positive.particles.diffusivity". ``bounds``
    gives any of them its least and greatest factor, by default 0.01 and 100.

    A test is a dict with "steps" that follow a log with a voltage, or with a "spectrum", which is
    anything that ``read_spectrum`` takes. It may have a "name", a "weight", "keep_out" to be run
    but not fitted, a "cell" of its own, and options of ``simulate`` such as "soc" and
    "temperature". Those replace the ``options`` that all the tests share.

    There are ``starts`` searches, shared among the MPI ranks or among at most ``workers``
    processes, as in ``sweep``. Under MPI, call this on every rank. ``progress`` shows a bar.

    SIGINT or SIGTERM raises a SolverError, whose ``solution`` is the best fit so far.
    """
    shared = Case(cell=load_cell(cell), options=dict(options or {}))
    Runner(shared.cell, with_defaults(dict(shared.options)))

    def case(given: Mapping[str, Any], where: str) -> Case:
        own = {name: value for name, value in given.items() if name not in ("cell", "steps")}
        with naming(where):
            for name in own.keys() - (usual := with_defaults({})).keys():
                known = [*_OWN, "steps", "cell", *usual]
                raise InputError(f"unknown key {name!r}. {suggest(name, known)}")
            steps = parse_steps(given["steps"]) if "steps" in given else ()
            own, its_cell = {**shared.options, **own}, load_cell(given.get("cell", shared.cell))
            Runner(its_cell, with_defaults(own))  # which checks them
            return Case(cell=its_cell, steps=steps, options=own)

    tables = [Fields(each, f"test {n}") for n, each in enumerate(as_list(tests), 1)]
    plan = FitPlan(
        case=shared,
        parameters=_keys(parameters, "parameters"),
        tests=_tests(tables, case, Path()),
        bounds=check_kind("bounds", bounds or {}, Mapping, "a dict of two factors for each key"),
        starts=starts,
    )
    return run_fit(plan, workers=workers, progress=progress)


def read_fit(path: str | Path) -> FitPlan:
    """A test's keys replace the case's own, as those of a sweep's member do."""
    if Path(path).suffix.lower() != ".toml":
        raise InputError(f"{path} is not a case file. A fit needs a .toml with a [fit] table.")
    fields, case = open_case(Path(path), None)
    if "sweep" in fields:
        raise InputError(f"{path}: fit takes one cell. Remove [sweep].")
    if "fit" not in fields:
        case({}, str(path))  # which knows a misspelling of it
        raise InputError(f"{path} has no [fit], with parameters and a [[fit.test]] for each test.")
    table = fields.table("fit")
    parameters = _keys(table.get("parameters"), table.name("parameters"))
    bounds, starts = dict(dotted(table.table("bounds", {}))), table.integer("starts", STARTS)
    one = isinstance(table.get("test"), Mapping)
    tables = [table.table("test")] if one else table.tables("test")
    table.finish()

    def test_case(given: Mapping[str, Any], where: str) -> Case:
        return case(dict(dotted(Fields(given, where))), where)

    return FitPlan(
        case=case({}, str(path)),
        parameters=parameters,
        tests=_tests(tables, test_case, Path(path).parent),
        bounds=bounds,
        starts=starts,
    )


def _keys(given: Any, where: str) -> list[str]:
    wanted = "a key such as 'cell.positive.particles.diffusivity'"
    return [check_kind(f"{where}: an item", each, str, wanted) for each in as_list(given)]


def _tests(
    tables: Sequence[Fields], case: Callable[[Mapping[str, Any], str], Case], folder: Path
) -> list[FitTest]:
    if len(tables) > MAX_TESTS:
        raise InputError(f"there are more than the limit of {MAX_TESTS} tests.")
    tests = []
    for number, table in enumerate(tables, 1):
        given = {key: table.get(key) for key in table if key not in _OWN}
        for key in given:
            if (hint := suggest(key, _OWN)).startswith("Did"):
                raise InputError(f"{table.where}: unknown key {key[:100]!r}. {hint}")
        own, spectrum = case(given, table.where), None
        if "spectrum" in table:
            if "steps" in table:
                raise InputError(f"{table.where} has both steps and spectrum; make it two tests.")
            with naming(table.name("spectrum")):
                spectrum = _spectrum(table.get("spectrum"), folder, own.options.get("soc"))
            if "soc" not in table and spectrum.soc is not None:
                own = replace(own, options={**own.options, "soc": spectrum.soc})
        source = Path(spectrum.name).name if spectrum else _first_file(own)
        tests.append(
            FitTest(
                name=table.text(
                    "name", f"Test {number} ({source})" if source else f"Test {number}"
                ),
                case=own,
                spectrum=spectrum,
                weight=table.number("weight", 1.0, least=1e-12, most=1e12),
                keep_out=table.flag("keep_out", False),
            )
        )
    return tests


def _spectrum(source: Any, folder: Path, soc: Any) -> MeasuredSpectrum:
    """Of a file's several spectra, the test's SOC chooses one."""
    source = folder / source if isinstance(source, str | os.PathLike) else source
    try:
        return read_spectrum(source)
    except InputError:
        if not isinstance(soc, int | float):
            raise
    return read_spectrum(source, soc=soc)


def _first_file(case: Case) -> str:
    for step in Experiment.of(case.steps).listed if case.steps else ():
        if isinstance(step.load, Samples) and (words := step.text.partition(" ")[2]):
            name = FollowedFile(words, Path()).name
            return "" if name == "table" else Path(name).name
    return ""
