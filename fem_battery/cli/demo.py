"""``fem-battery demo``: what does guessing B cost, for an electrode of aligned flakes?"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

STEP = "Discharge at 8C"


def add_parser(commands: Any) -> None:
    words = "homogenise an electrode of flakes, and discharge it beside Bruggeman's estimate"
    parser = commands.add_parser("demo", help=words, description=f"{words[0].upper()}{words[1:]}.")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("out-demo"),
        metavar="DIR",
        help="the folder for the results (out-demo)",
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI, on_root

    import fem_battery as fb
    from fem_battery.output.folder import check_writable
    from fem_battery.output.reports.demo import report_demo

    on_root(MPI.COMM_WORLD, lambda: check_writable(arguments.output))
    # Graphite flakes, 16 µm wide and 4 µm thick, lying on the collector in staggered layers.
    centres = (0, 0, 0), (0, 12e-6, 12e-6), (3e-6, 0, 12e-6), (3e-6, 12e-6, 0)
    flakes = [fb.Particle.ellipsoid(centre, (2e-6, 8e-6, 8e-6)) for centre in centres]
    geometry = fb.UnitCell((6e-6, 24e-6, 24e-6), flakes)
    properties = fb.homogenise(geometry)

    cell = fb.with_microstructure("kokam", negative=properties)
    guessed = replace(cell, negative=replace(cell.electrodes["negative"], transport=None))
    runs = {
        f"Computed B = {properties.transport_tensor[0, 0]:.3f}": fb.simulate(cell, STEP),
        f"Bruggeman's B = {properties.bruggeman:.3f}": fb.simulate(guessed, STEP),
    }
    on_root(MPI.COMM_WORLD, lambda: report_demo(arguments.output, geometry, properties, runs))
