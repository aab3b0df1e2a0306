"""The work of ``fem-battery simulate``: a case with its flags, run and saved."""

import argparse
import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, on_root

from fem_battery.cases.case_file import read_case_at
from fem_battery.cases.model_tables import overridden
from fem_battery.cli.flags import given, image_options
from fem_battery.options.runs import OPTIONS, REGIONS
from fem_battery.output.bdf import check_bdf_name, write_bdf
from fem_battery.output.files import save_solution
from fem_battery.output.folder import check_writable, set_aside
from fem_battery.output.reports.solution import describe
from fem_battery.parameters.bpx.writer import write_bpx
from fem_battery.protocol.phrases import parse_step
from fem_battery.studies.case import Case
from fem_battery.studies.checkpoints import AlreadyFinished, mark_finished
from fem_battery.studies.sweeps import run_members
from fem_battery.support.errors import InputError, SolverError, warn


def run_case(arguments: argparse.Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, arguments.output
    if folder is None and (arguments.export_bpx is None or arguments.export_bdf):
        raise InputError("say where the results go, with -o DIR.")
    if arguments.export_bpx and arguments.export_bpx.resolve() == Path(arguments.cell).resolve():
        raise InputError(f"--export-bpx would overwrite {arguments.cell}; choose another name.")
    if folder is not None:
        on_root(comm, lambda: check_writable(folder))
    if arguments.export_bdf:
        on_root(comm, lambda: check_writable(check_bdf_name(arguments.export_bdf).parent))
    cautions: list[str] = []
    with recording_warnings(cautions):
        case = _with_flags(read_case_at(arguments.cell, arguments.temperature), arguments)
        sources = {"source": arguments.cell, "image": case.image_options or None}
        sources |= {region: case.options.get(region) for region in REGIONS}
        if not case.members:
            case = case.homogenised({})
    if arguments.resume and not case.members and case.curves and not case.steps:
        raise InputError("--resume is for a run or a sweep; validations keep no checkpoint.")
    if arguments.workers is not None and not case.members:
        raise InputError("--workers is for a case with a [sweep]; a single run uses one process.")
    if arguments.export_bdf and case.members:
        raise InputError("--export-bdf writes one run, but this case is a sweep.")
    if arguments.export_bpx is not None:
        _export(case, arguments.export_bpx)
    if folder is not None and case.members:
        _run_sweep(case, arguments)
    elif folder is not None:
        _run_one(case, arguments, sources, cautions)


def _run_one(case: Case, flags: argparse.Namespace, sources: dict, cautions: list[str]) -> None:
    folder, failure = flags.output, None
    # A checkpoint does not hold sensitivities, so such a run keeps none and cannot be resumed.
    keeps = flags.resume or not case.options.get("sensitivities")
    if keeps and (case.steps or not case.curves):
        keeping = {"checkpoint": folder / "checkpoint", "resume": flags.resume}
        keeping["checkpoint_interval"] = flags.checkpoint_interval
        case = replace(case, options={**case.options, **keeping})
    try:
        with recording_warnings(cautions):
            solution = case.run(progress=MPI.COMM_WORLD.rank == 0)
    except AlreadyFinished:
        on_root(
            MPI.COMM_WORLD, lambda: print(f"Already finished. Results: {folder / 'report.html'}")
        )
        return
    except SolverError as error:
        if error.solution is None:
            raise
        solution, failure = error.solution, error

    def save() -> None:
        notes = [*([str(failure)] if failure else []), *solution.notes, *cautions]
        inputs = {**sources, **solution.inputs}
        saved = replace(solution, notes=tuple(dict.fromkeys(notes)), inputs=inputs)
        save_solution(saved, folder, fields=not flags.no_fields)
        if flags.export_bdf:
            set_aside(flags.export_bdf, "is in the way")  # it may be a measurement
            write_bdf(solution, flags.export_bdf)

    def finish() -> None:
        if keeps and not failure:
            mark_finished(folder / "checkpoint")
        for text in solution.notes:
            if text not in cautions:
                print(text)
        print(describe(solution))
        print(f"Results: {folder / 'report.html'}")

    on_root(MPI.COMM_WORLD, save)
    if solution.fields and not flags.no_fields:
        solution.fields.save(folder)
        if solution.state:
            solution.state.save(folder)
    on_root(MPI.COMM_WORLD, finish)
    if failure:
        raise type(failure)(f"{failure} The results so far are in {folder}.")


def _run_sweep(case: Case, flags: argparse.Namespace) -> None:
    comm, folder = MPI.COMM_WORLD, flags.output
    sweep = run_members(
        case.members,
        progress=True,
        workers=flags.workers,
        folder=folder,
        resume=flags.resume,
    )
    on_root(comm, lambda: print(f"{sweep}\n\nResults: {folder / 'report.html'}"))
    if failed := [(n, each.error) for n, each in enumerate(sweep.members, 1) if each.error]:
        raise SolverError(
            f"{len(failed)} of {len(sweep.members)} members failed, and the others are saved. "
            f"Member {failed[0][0]}: {failed[0][1]}"
        )


def _export(case: Case, path: Path) -> None:
    if path.is_dir():
        raise InputError(f"--export-bpx is {path}, which is a folder; give a file's name.")
    if case.members:
        raise InputError("--export-bpx writes one cell, but this case is a sweep.")
    if case.options.get("nernstian") or case.options.get("kinetics") == "bounded":
        warn("BPX export: BPX has only the standard kinetics, with no nernstian term.")
    cell = case.simulated_cell()

    def write() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            write_bpx(cell, draft := Path(scratch, path.name))
            # It may be the case's base or another input, and the export holds less than those.
            if path.is_file() and path.read_bytes() != draft.read_bytes():
                set_aside(path, "is in the way")
            draft.replace(path)
        print(f"Wrote {path}")

    on_root(MPI.COMM_WORLD, write)


def _with_flags(case: Case, arguments: argparse.Namespace) -> Case:
    flags = given(arguments, [*OPTIONS, *REGIONS, "starting_solution"])
    if "check_up" in flags:
        flags["check_up"] = tuple(map(parse_step, flags["check_up"]))
    images = image_options(arguments)
    steps = tuple(map(parse_step, arguments.step or ()))
    fixed = [*flags, *(f"image.{name}" for name in images)]
    if steps or arguments.validate:
        fixed.append("steps")
    for key in case.members[0][0] if case.members else ():
        if key in fixed:
            raise InputError(
                f"{key} is fixed by a flag, but [sweep] varies it; remove one of them."
            )

    def changed(each: Case) -> Case:
        if arguments.validate and not each.curves:
            raise InputError(f"--validate: {arguments.cell} has no BPX validation curves.")
        return replace(
            each,
            steps=() if arguments.validate else steps or each.steps,
            options=overridden(each.options, flags),
            image_options={**each.image_options, **images},
            members=tuple((point, changed(member)) for point, member in each.members),
        )

    return changed(case)


@contextlib.contextmanager
def recording_warnings(seen: list[str]) -> Iterator[None]:
    """Show each warning once, and keep its text for the report."""
    show = warnings.showwarning

    def record(message: Any, *details: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.append(str(message))
            show(message, *details, **more)

    warnings.showwarning = record
    try:
        yield
    finally:
        warnings.showwarning = show
