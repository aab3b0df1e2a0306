"""``fem-battery simulate``: take a cell through a protocol, and save the results."""

import argparse
from pathlib import Path
from typing import Any

from fem_battery.cli.flags import add_flags, add_geometry_options
from fem_battery.options.runs import OPTIONS

_STEPS = """steps:
  "Discharge at 1C until 2.5 V"    "Charge at 1.3 A for 400 seconds or until 4.2 V"
  "Discharge at 5 W for 1 hour"    "Hold at 4.2 V until C/50"    "Rest for 10 minutes"
  "Discharge at 20 Ohm until 20% SOC or 0.5 Ah or 40 oC"    "Rest for 1 hour at 35 oC"
  "Charge at 3C until anode potential < 0 V (1 second period)"
  "Hold anode potential at 0.02 V until 4.2 V"
  "Follow FILE.csv [as power] [with discharge negative] [repeatedly]
      [holding at cut-offs] [for 1 hour] [or until 3 V]"

With no steps, a BPX file's validation curves are run if it has any, and otherwise a
1C discharge. Flags override a case file."""


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "simulate",
        help="take a cell through a protocol",
        description="Take a cell through a protocol. SI units; discharge current is positive.",
        epilog=_STEPS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("cell", metavar="CELL", help="kokam, lgm50 or lfp; a BPX .json; or a case .toml")
    add("-o", "--output", type=Path, metavar="DIR", help="the folder for the results")
    add(
        "--export-bpx", type=Path, metavar="FILE", help="write the cell as BPX; -o is then optional"
    )
    words = "also write the time series in the Battery Data Format"
    add("--export-bdf", type=Path, metavar="FILE", help=words)

    group = parser.add_argument_group("the run")
    add = group.add_mutually_exclusive_group().add_argument
    add("--step", action="append", metavar="TEXT", help="one step; may be repeated")
    add("--validate", action="store_true", help="follow the BPX file's validation curves")
    add_flags(group, {name: option.flag for name, option in OPTIONS.items()})
    words = "go on from the end of the results in this folder"
    group.add_argument("--starting-solution", type=Path, metavar="DIR", help=words)

    add = parser.add_argument_group("checkpoints, kept in DIR/checkpoint").add_argument
    add("--resume", action="store_true", help="go on from the last one, or with a sweep's members")
    add("--checkpoint-interval", type=float, default=300, metavar="S", help="of wall time (300)")

    add = parser.add_argument_group("sweeps").add_argument
    add("--workers", type=int, metavar="N", help="the most processes to use (one for each core)")

    add_geometry_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.cli.run_case import run_case

    run_case(arguments)
