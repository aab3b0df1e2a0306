"""The options that describe a segmented image. A field here is a keyword, a flag and a key."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from fem_battery.options.runs import REGIONS
from fem_battery.support.errors import InputError

type Labels = int | Sequence[int]
type Crop = str | Sequence[slice | tuple[int | None, int | None]]


def _option(words: str, metavar: Any = None, default: Any = None, **flag: Any) -> Any:
    """A field, with what argparse needs to know of its flag."""
    return field(default=default, metadata={"help": words, "metavar": metavar, **flag})


def _switch(words: str) -> Any:
    return field(default=False, metadata={"help": words, "action": "store_true"})


_labels = partial(_option, metavar="LABEL", type=int, action="append")
_by_label = partial(_option, type=float, action="append")


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """The values are checked where they are used."""

    pore: Labels | None = _labels("a label that is open pore (default 0); may be repeated")
    active: Labels | None = _labels(
        "a label that reacts, which makes the other solids inert (default: all react)"
    )
    porous: Mapping[int, Sequence[float]] | None = _by_label(
        "a porous phase, such as binder, with its own porosity and transport efficiency",
        ("LABEL", "POROSITY", "B"),
        nargs=3,
    )
    conductivity: Mapping[int, float] | None = _by_label(
        "a phase's electronic conductivity, to find the solid network's", ("LABEL", "S/M"), nargs=2
    )
    mask: Labels | None = _labels("a label that is outside the sample; may be repeated")
    threshold: float | Sequence[float] | None = _option(
        "segment grey values: those up to the first T become label 0", "T", type=float, nargs="+"
    )
    voxel_size: float | Sequence[float] | None = _option(
        "in metres: one number, or one an axis (default: the file's)", "M", type=float, nargs="+"
    )
    crop: Crop | None = _option("the voxels to keep, as Python slices", "A:B,C:D,E:F")
    through: int | None = _option(
        "the file's axis that runs through the electrode, which becomes axis 0", "AXIS", type=int
    )
    flip: bool = _switch("reverse the axis that runs through the electrode")
    dataset: str | None = _option("the array to read from an HDF5, .mat or .npz file", "NAME")
    shape: Sequence[int] | None = _option("of a raw file, slowest first", "N", type=int, nargs="+")
    dtype: str | None = _option("of a raw file (default uint8)", "TYPE")
    boundary: str = _option(
        "reflect the image in its faces (the default) or wrap it",
        default="mirror",
        choices=("mirror", "periodic"),
    )
    axis: int | None = _option("solve along this axis alone", "I", type=int)
    estimate: bool = _switch(
        "estimate B and the area of the shape behind the voxels; simulate then uses those"
    )
    electrode: str | None = _option(
        "which one the image is: positive (the default) has the separator at its first slice",
        choices=("negative", "positive"),
    )
    electrode_tortuosity: bool = _switch(
        "also find the tortuosity factor of a blocking symmetric cell"
    )
    sizes: bool = _switch(
        "also find the size distributions of pores and particles, and the area between labels"
    )
    particles: str | None = _option(
        "the image's own solid, or size classes (default: the solid, if most of it is joined)",
        choices=("solid", "classes"),
    )

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "ImageOptions":
        """From those of ``options`` that describe an image."""
        return cls(**{name: options[name] for name in FLAGS if name in options})


FLAGS = {each.name: each.metadata for each in dataclasses.fields(ImageOptions)}
# The options that also choose among what a saved result holds.
CHOICES = "estimate", "particles"
# The options that give each of some labels its values, and the length of a row with its label.
BY_LABEL = {name: flag["nargs"] for name, flag in FLAGS.items() if type(flag.get("nargs")) is int}


def of_region(options: Mapping[str, Any], region: str) -> dict[str, Any]:
    """The options for every image, and over them those that stand under this region's name."""
    common = {name: value for name, value in options.items() if name not in REGIONS}
    return {**common, **options.get(region, {})}


def check_regions(options: Mapping[str, Any], imaged: Iterable[str]) -> None:
    """Only the regions that are ``imaged`` may have options of their own."""
    for region in (name for name in REGIONS if name in options):
        if not isinstance(options[region], Mapping):
            raise InputError(
                f"image.{region} is {options[region]!r:.60}; expected its image's options."
            )
        if region not in imaged:
            raise InputError(f"image.{region} is given, but the {region} has no image.")


def by_label(name: str, rows: Iterable[Sequence[float]]) -> dict[float, Any]:
    """A dictionary from rows that each start with a label."""
    table = {}
    for label, *values in rows:
        if label in table:
            raise InputError(f"{name} is given twice for label {label:g}.")
        table[label] = tuple(values) if len(values) > 1 else values[0]
    return table
