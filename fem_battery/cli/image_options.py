"""The options that describe a segmented image, for every command that takes one."""

import argparse
from typing import Any

from fem_battery.support.errors import InputError

_PLAIN = ("pore", "active", "voxel_size", "crop", "shape", "dtype", "boundary", "axis")


def add_image_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("images").add_argument
    add(
        "--pore",
        type=int,
        action="append",
        metavar="LABEL",
        help="a label that is open pore (default 0); may be repeated",
    )
    add(
        "--active",
        type=int,
        action="append",
        metavar="LABEL",
        help="a label that reacts, which makes the other solids inert (default: all react)",
    )
    add(
        "--porous",
        type=float,
        nargs=3,
        action="append",
        metavar=("LABEL", "POROSITY", "B"),
        help="a porous phase, such as binder, with its own porosity and transport efficiency",
    )
    add(
        "--conductivity",
        type=float,
        nargs=2,
        action="append",
        metavar=("LABEL", "S/M"),
        help="a phase's electronic conductivity, to find that of the solid network",
    )
    add(
        "--voxel-size",
        type=float,
        nargs="+",
        metavar="M",
        help="in metres: one number, or one for each axis (default: the file's own)",
    )
    add("--crop", metavar="A:B,C:D,E:F", help="the voxels to keep, as Python slices")
    add("--shape", type=int, nargs="+", metavar="N", help="of a raw file, slowest axis first")
    add("--dtype", metavar="TYPE", help="of a raw file (default uint8)")
    add(
        "--boundary",
        choices=("mirror", "periodic"),
        help="reflect the image in its faces (the default) or wrap it",
    )
    add("--axis", type=int, metavar="I", help="solve along this array axis alone")
    add(
        "--subvolumes",
        action="store_true",
        help="also solve parts of the image, to show whether it is large enough",
    )
    add("--no-fields", action="store_true", help="write no fields for ParaView")


def image_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, as keywords for ``homogenise_image``."""
    options = {name: getattr(arguments, name) for name in _PLAIN}
    options["porous"] = _by_label("--porous", arguments.porous)
    options["conductivity"] = _by_label("--conductivity", arguments.conductivity)
    options["subvolumes"] = True if arguments.subvolumes else None
    options["fields"] = False if arguments.no_fields else None
    return {name: value for name, value in options.items() if value is not None}


def _by_label(option: str, rows: list[list[float]] | None) -> dict[float, Any] | None:
    table = {}
    for label, *values in rows or ():
        if label in table:
            raise InputError(f"{option} is given twice for label {label:g}.")
        table[label] = values if len(values) > 1 else values[0]
    return table or None
