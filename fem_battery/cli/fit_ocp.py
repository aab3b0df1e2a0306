"""``fem-battery fit-ocp``: a monotone formula for a measured open-circuit potential."""

import argparse
from pathlib import Path

from fem_battery.support.errors import InputError


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "fit-ocp",
        help="fit a formula to an open-circuit potential",
        description="Fit a falling formula with logarithmic ends to an open-circuit potential.",
    )
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE", help="two columns: stoichiometry and volts")
    add("--json", action="store_true", help="print the result as JSON")
    add(
        "--plot", type=Path, metavar="FILE", help="draw the fit and its residuals: .png, .svg, .pdf"
    )
    add("--temperature", type=float, default=298.15, metavar="K", help="of the measurement")
    add("--tolerance", type=float, default=1e-3, metavar="V", help="the RMS error that is enough")
    parser.set_defaults(run=run, on_one_rank=True)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.output.folder import prepare_file
    from fem_battery.output.reports.ocp import as_json, as_toml, plot_ocp_fit
    from fem_battery.parameters.ocp.fit import fit_ocp

    picture = arguments.plot
    if picture and picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot is {picture}; expected a name that ends in .png, .svg or .pdf.")
    fit = fit_ocp(arguments.table, temperature=arguments.temperature, tolerance=arguments.tolerance)
    if picture:
        prepare_file(picture)
        plot_ocp_fit(fit).savefig(picture)
    print(as_json(fit) if arguments.json else as_toml(fit))
