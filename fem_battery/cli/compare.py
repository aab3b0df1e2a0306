"""``fem-battery compare``: judge the P2D model against the resolved microstructure."""

import argparse
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.options.runs import REGIONS, SPATIAL
from fem_battery.support.errors import InputError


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


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI, on_root

    from fem_battery.cases.case_file import read_case
    from fem_battery.models.resolved.description import Resolved
    from fem_battery.output.folder import check_writable, plain
    from fem_battery.studies.case import DEFAULT_STEP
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
    comparison = compare(case.cell, steps, model=model, progress=True, **options)

    def finish() -> None:
        comparison.save(folder, fields=not arguments.no_fields)
        if arguments.json:
            print(json.dumps(plain(comparison.summary()), indent=2))
        else:
            report = f"Results: {folder / 'report.html'}"
            print(comparison, report, comparison.verdict, sep="\n\n")

    on_root(comm, finish)
