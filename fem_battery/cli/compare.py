"""``fem-battery compare``: judge the P2D model against the resolved microstructure."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.options.runs import REGIONS, SPATIAL
from fem_battery.support.errors import InputError
from fem_battery.text.reading import naming


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "compare",
        help="judge P2D (DFN) against the resolved microstructure",
        description="Run a case's geometries resolved, and homogenised with the computed B and "
        "with Bruggeman's, and say how far the P2D (DFN) model can be trusted.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("case", metavar="CASE", help="a case .toml that gives a region a geometry")
    add(
        "-o", "--output", type=Path, metavar="DIR", required=True, help="the folder for the results"
    )
    add("--json", action="store_true", help="print the summary as JSON")
    add("--step", action="append", metavar="TEXT", help="replace the case's steps; may be repeated")
    add("--cells", type=int, metavar="N", help="periodic cells across each region")
    add("--no-fields", action="store_true", help="write no fields for ParaView")
    add("--budget", metavar="TIME", help='cut images to windows that take about this, as "10 min"')
    add = parser.add_argument_group(
        "checkpoints of the resolved run, in DIR/checkpoint"
    ).add_argument
    add("--resume", action="store_true", help="go on from the last one")
    add("--checkpoint-interval", type=float, default=300, metavar="S", help="of wall time (300)")


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI, on_root

    from fem_battery.cases.case_file import read_case
    from fem_battery.models.resolved.description import Resolved
    from fem_battery.output.folder import check_writable, plain
    from fem_battery.protocol.amounts import read_duration
    from fem_battery.studies.case import DEFAULT_STEP
    from fem_battery.studies.checkpoints import AlreadyFinished, mark_finished
    from fem_battery.studies.compare.comparison import compare

    comm, folder = MPI.COMM_WORLD, arguments.output
    on_root(comm, lambda: check_writable(folder))
    case = read_case(arguments.case)
    if case.members:
        raise InputError(f"{arguments.case}: compare takes one run. Remove [sweep].")
    if not case.options.keys() & REGIONS:
        raise InputError(
            f"{arguments.case}: there is no geometry to resolve. In a case file, name one with a "
            'line such as positive = "spheres.toml".'
        )
    options = dict(case.options)
    model = options.pop("model", None)
    if case.model in SPATIAL:
        raise InputError(f"{arguments.case}: model is {case.model!r}; compare judges P2D alone.")
    model = replace(model if isinstance(model, Resolved) else Resolved(), image=case.image_options)
    if arguments.cells is not None:
        model = replace(model, cells=arguments.cells)
    steps = arguments.step or case.steps or DEFAULT_STEP
    if (budget := arguments.budget) is not None:
        with naming("--budget"):
            options["budget"] = read_duration(budget if budget[-1:].isalpha() else f"{budget} s")
    options |= {"checkpoint": folder / "checkpoint", "resume": arguments.resume}
    options["checkpoint_interval"] = arguments.checkpoint_interval
    try:
        comparison = compare(case.cell, steps, model=model, progress=True, **options)
    except AlreadyFinished:
        on_root(comm, lambda: print(f"Already finished. Results: {folder / 'report.html'}"))
        return
    fields = comparison.solutions["resolved"].fields
    shared = fields.comm.size > 1
    on_root(comm, lambda: comparison.save(folder, fields=not (arguments.no_fields or shared)))
    if shared and not arguments.no_fields:
        fields.save(folder / "resolved")

    def finish() -> None:
        mark_finished(folder / "checkpoint")
        if arguments.json:
            print(json.dumps(plain(comparison.summary()), indent=2))
        else:
            report = f"Results: {folder / 'report.html'}"
            print(comparison, report, comparison.verdict, sep="\n\n")

    on_root(comm, finish)
