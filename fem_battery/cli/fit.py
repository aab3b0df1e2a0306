"""``fem-battery fit``: find a cell's parameters from measured logs and spectra."""

import argparse
from pathlib import Path
from typing import Any

from fem_battery.support.errors import InputError, Interrupted


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "fit",
        help="fit a cell's parameters to measured voltages and spectra",
        description="Fit factors on the parameters that a case's [fit] lists to its tests, say "
        "how well the data determine each, and write the fitted cell as a case and as BPX.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a case .toml with [fit] and [[fit.test]]")
    add(
        "-o", "--output", type=Path, metavar="DIR", required=True, help="the folder for the results"
    )
    add("--json", action="store_true", help="print the summary as JSON")
    add("--starts", type=int, metavar="N", help="how many searches; by default the case's, or 3")
    add("--workers", type=int, metavar="N", help="the most processes; by default one for each core")


def run(arguments: argparse.Namespace) -> None:
    from dataclasses import replace

    from fem_battery.support.parallel import MPI, on_root

    from fem_battery.cases.fits import read_fit
    from fem_battery.output.folder import REPORT, SUMMARY, check_writable
    from fem_battery.studies.fitting.result import CASE
    from fem_battery.studies.fitting.run import run_fit

    comm, folder, stopped = MPI.COMM_WORLD, arguments.output, None
    on_root(comm, lambda: check_writable(folder))
    if (folder / CASE).resolve() == arguments.case.resolve():
        raise InputError(f"the results would replace {arguments.case}; choose another folder.")
    plan = read_fit(arguments.case)
    if arguments.starts is not None:
        plan = replace(plan, starts=arguments.starts)
    try:
        result = run_fit(plan, workers=arguments.workers, progress=True)
    except Interrupted as error:
        result, stopped = error.solution, error

    def finish() -> None:
        result.save(folder)
        if arguments.json:
            print((folder / SUMMARY).read_text("utf-8"), end="")
        else:
            print(result, f"Fitted cell: {folder / CASE}\nResults: {folder / REPORT}", sep="\n\n")

    on_root(comm, finish)
    if stopped:
        raise Interrupted(f"{stopped} It is saved in {folder}.")
