"""``fem-battery homogenise``: a microstructure's porosity, reacting area and transport tensor."""

import argparse
import sys
from pathlib import Path

from fem_battery.cli.flags import add_image_options, add_mesh_options, given, image_options


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "homogenise",
        aliases=["homogenize"],
        help="find the transport tensor of a microstructure",
        description="Solve a microstructure's cell problems, for its porosity, reacting area and "
        "transport tensor B.",
    )
    add = parser.add_argument
    words = "a .toml, a .msh, a list of spheres, an image or a saved result; several give one table"
    add("geometry", metavar="GEOMETRY", nargs="+", help=words)
    add("--json", action="store_true", help="print the result as JSON")
    add("--bounds", action="store_true", help="also bound B from above and below")
    add("--gap", type=float, metavar="X", help="refine until the bounds are within this share of B")
    add("-o", "--output", type=Path, metavar="DIR", help="save the result, a report and fields")
    add_mesh_options(parser)
    add_image_options(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI

    from fem_battery.microstructure.homogenise import homogenise
    from fem_battery.output.reports.properties import plain_summary

    options = image_options(arguments) | given(arguments, ("gap", "degree", "resolution", "output"))
    if arguments.no_fields:
        options["fields"] = False
    options["bounds"] = arguments.bounds
    if len(arguments.geometry) > 1:
        _run_several(arguments, options)
        return
    properties = homogenise(arguments.geometry[0], **options)
    if MPI.COMM_WORLD.rank > 0:
        return
    if arguments.json:
        print(properties.to_json(), end="", flush=True)
        for note in properties.notes:
            print(f"note: {note}", file=sys.stderr)
        return
    print(plain_summary(properties))
    if arguments.output:
        print(f"\nReport: {arguments.output / 'report.html'}")


def _run_several(arguments: argparse.Namespace, options: dict) -> None:
    from fem_battery.support.parallel import MPI

    from fem_battery.microstructure.batch import TABLE, homogenise_each
    from fem_battery.output.reports.batch import batch_notes, plain_table

    results = homogenise_each(arguments.geometry, options, MPI.COMM_WORLD)
    if MPI.COMM_WORLD.rank > 0:
        return
    if arguments.json:
        print("[" + ",\n".join(each.to_json().strip() for each in results.values()) + "]")
        print(batch_notes(results), file=sys.stderr)
        return
    print(f"{plain_table(results)}\n\n{batch_notes(results)}".strip())
    if arguments.output:
        print(f"\nTable: {arguments.output / TABLE}")
