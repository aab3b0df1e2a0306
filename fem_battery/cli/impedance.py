"""``fem-battery impedance``: a cell's spectrum, with Nyquist and Bode plots."""

import argparse
from pathlib import Path
from typing import Any

from fem_battery.cli.flags import add_flags, add_geometry_options, given, image_options
from fem_battery.options.runs import OPTIONS, REGIONS
from fem_battery.support.errors import InputError, warn

_SHARED = "soc", "temperature", "model", "kinetics", "nernstian", "thermal", "in_plane_error"
_OWN = "double_layer_capacitance", "symmetric", "blocking", "measured", "tolerance"


def add_parser(commands: Any) -> None:
    parser = commands.add_parser(
        "impedance",
        help="find a cell's impedance spectrum",
        description="Find a cell's impedance spectrum. Flags override a case file.",
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("cell", metavar="CELL", help="kokam, lgm50 or lfp; a BPX .json; or a case .toml")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for the results")
    words = "in Hz, evenly spaced in the logarithm (the measured ones, or else 1e-3 1e4 71)"
    add("--frequencies", type=float, nargs=3, metavar=("LOW", "HIGH", "COUNT"), help=words)
    add("--measured", type=Path, metavar="FILE", help="a spectrum to lay over the plots")
    words = "which of that file's spectra, from 1 (the one at this SOC)"
    add("--measured-number", type=int, metavar="N", help=words)
    add("--tolerance", type=float, metavar="X", help="the relative error to aim for (0.001)")

    add = (group := parser.add_argument_group("the cell")).add_argument
    words = "on all particles, in F/m²; a BPX file has none, and 0.2 is typical"
    add("--double-layer-capacitance", type=float, metavar="C", help=words)
    add("--symmetric", choices=("negative", "positive"), help="put this electrode on both sides")
    words = "in a symmetric cell, let no lithium react"
    add("--blocking", action="store_true", default=None, help=words)
    words = "take the last state of the results in this folder"
    add("--starting-solution", type=Path, metavar="DIR", help=words)
    flags = {name: OPTIONS[name].flag for name in _SHARED}
    flags["soc"] = {**flags["soc"], "help": "the state of charge: 0 to 1, or a voltage ('3.7 V')"}
    add_flags(group, flags)

    add_geometry_options(parser)


def run(arguments: argparse.Namespace) -> None:
    from dataclasses import replace

    from fem_battery.support.parallel import MPI, on_root

    from fem_battery.cases.case_file import read_case_at
    from fem_battery.cases.model_tables import overridden
    from fem_battery.cli.run_case import recording_warnings
    from fem_battery.output.folder import REPORT, check_writable
    from fem_battery.studies.impedance import impedance
    from fem_battery.text.spectra import read_spectrum

    comm, folder, own = MPI.COMM_WORLD, arguments.output, given(arguments, _OWN)
    frequencies, cautions = _frequencies(arguments.frequencies), list[str]()
    on_root(comm, lambda: check_writable(folder))
    with recording_warnings(cautions):
        if (number := arguments.measured_number) is not None:
            if not arguments.measured:
                raise InputError("--measured-number needs the file, by --measured.")
            own["measured"] = on_root(comm, lambda: read_spectrum(own["measured"], number=number))
        case = read_case_at(arguments.cell, arguments.temperature)
        if case.members:
            raise InputError(f"{arguments.cell} is a sweep, and impedance takes one cell.")
        taken = *_SHARED, *REGIONS, "starting_solution"
        options = overridden(case.options, given(arguments, taken))
        start = options.get("starting_solution")
        if start and Path(start).resolve() == folder.resolve():
            raise InputError(f"{folder} holds the starting solution; choose another folder for -o.")
        unused = [name for name in options if name not in (*taken, "resolution")]
        if case.steps and "starting_solution" not in options:
            warn(
                "The case's steps are not run, so the cell is in its first state. For their last, "
                "simulate them, and give that folder as --starting-solution."
            )
        if unused:
            warn(f"The case's {', '.join(unused)}: not used for a spectrum.")
        images = {**case.image_options, **image_options(arguments)}
        case = replace(case, options=options, image_options=images).homogenised({})
        options = {name: value for name, value in case.options.items() if name not in unused}
        spectrum = impedance(case.cell, frequencies, **options, **own, progress=True)

    def finish() -> None:
        unsaid = [each for each in cautions if not each.endswith(spectrum.notes)]
        inputs = {"source": arguments.cell, **given(arguments, REGIONS), **spectrum.inputs}
        replace(spectrum, notes=(*spectrum.notes, *unsaid), inputs=inputs).save(folder)
        notes = [text for text in spectrum.notes if not any(c.endswith(text) for c in cautions)]
        print(*notes, spectrum, f"Results: {folder / REPORT}", sep="\n")

    on_root(comm, finish)


def _frequencies(flag: list[float] | None) -> Any:
    import numpy as np

    from fem_battery.text.reading import check_number, check_whole
    from fem_battery.text.spectra import HIGHEST, LOWEST, MOST_FREQUENCIES

    if flag is None:
        return None
    low = check_number("--frequencies: LOW", flag[0], least=LOWEST, most=HIGHEST)
    high = check_number("--frequencies: HIGH", flag[1], least=LOWEST, most=HIGHEST)
    count = check_whole("--frequencies: COUNT", flag[2], least=1, most=MOST_FREQUENCIES)
    if high < low:
        raise InputError(f"--frequencies: LOW is above HIGH; write {high:g} {low:g} {count}.")
    if (low == high) != (count == 1):
        raise InputError(
            f"--frequencies: COUNT is {count}, from {low:g} to {high:g} Hz. For one frequency, "
            f"write {low:g} {low:g} 1; a range needs at least 2."
        )
    return np.geomspace(low, high, count)
