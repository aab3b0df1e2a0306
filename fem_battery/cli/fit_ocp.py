"""``fem-battery fit-ocp``: a monotone formula for a measured open-circuit potential."""

import argparse
import json
from pathlib import Path

from fem_battery.support.errors import InputError, warn

FORMAT_VERSION = 1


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
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.support.parallel import MPI, on_root

    on_root(MPI.COMM_WORLD, lambda: _fit(arguments))


def _fit(arguments: argparse.Namespace) -> None:
    from fem_battery.output.reports.ocp import plot_ocp_fit
    from fem_battery.parameters.ocp.fit import fit_ocp

    picture = arguments.plot
    if picture and picture.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot is {picture}; expected a name that ends in .png, .svg or .pdf.")
    fit = fit_ocp(arguments.table, temperature=arguments.temperature, tolerance=arguments.tolerance)
    if picture:
        if picture.is_file():
            warn(f"Replacing {picture}.")
        picture.parent.mkdir(parents=True, exist_ok=True)
        plot_ocp_fit(fit).savefig(picture)

    judged, fitted = fit.stoichiometry[fit.judged], fit.stoichiometry
    if arguments.json:
        result = {
            "format_version": FORMAT_VERSION,
            "expression": fit.expression,
            "sigmoids": fit.sigmoids,
            "rms_error": fit.rms_error,
            "max_error": fit.max_error,
            "error_range": [judged[0], judged[-1]],
            "data_range": [fitted[0], fitted[-1]],
        }
        print(json.dumps(result, indent=2))
        return
    print(f"# For a case file's particles. Points: {fitted.size}. Sigmoids: {fit.sigmoids}.")
    print(
        f"# Error between x = {judged[0]:.3g} and {judged[-1]:.3g}: "
        f"{1e3 * fit.rms_error:.2f} mV RMS, {1e3 * fit.max_error:.2f} mV at worst."
    )
    print(f'ocp = "{fit.expression}"')
