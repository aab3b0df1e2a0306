"""The flags that several commands share."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fem_battery.options import images
from fem_battery.options.runs import REGIONS


def add_flags(group: Any, flags: Mapping[str, Mapping[str, Any]]) -> None:
    """A flag for each option, which is None unless it is given. It may have its own ``name``."""
    for name, flag in flags.items():
        keywords = dict(flag)
        spelt = keywords.pop("name", name.replace("_", "-"))
        group.add_argument(f"--{spelt}", dest=name, default=None, **keywords)


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def add_geometry_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("geometries").add_argument
    for region in REGIONS:
        words = f"take the {region}'s properties from a geometry; repeat it for layers"
        add(f"--{region}", type=Path, action="append", metavar="GEOMETRY", help=words)
    add_image_options(parser)


def add_image_options(parser: argparse.ArgumentParser) -> None:
    add_flags(group := parser.add_argument_group("images"), images.FLAGS)
    words = "also solve parts of the image, to show whether it is large enough"
    group.add_argument("--subvolumes", action="store_true", default=None, help=words)
    group.add_argument("--no-fields", action="store_true", help="write no fields for ParaView")


def image_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as keywords of ``homogenise``."""
    options = given(arguments, [*images.FLAGS, "subvolumes"])
    for name in options.keys() & images.BY_LABEL:
        options[name] = images.by_label(f"--{name}", options[name])
    return options


def add_mesh_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("meshes").add_argument
    words = "of the elements, 1 to 4 (default: to suit the cell)"
    add("--degree", type=int, metavar="K", help=words)
    words = "elements round a particle (default 11 to 14; 40 in 2D)"
    add("--resolution", type=float, metavar="N", help=words)
