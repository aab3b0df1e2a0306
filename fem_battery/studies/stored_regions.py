"""Resume an unmarked checkpoint with the regions that its geometries gave when it was written.

An image gave another porosity, area, conductivity and particle then, but the same B. So B alone
tells whether the geometry is the same, and the rest is taken from the checkpoint.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.homogenisation.properties import OWN_SOLID
from fem_battery.parameters.cell import Cell, Electrode, Separator
from fem_battery.parameters.grading import Layers
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.stepping.checkpoint import read_manifest

# A key of a checkpoint's case, which is false. Where it is absent, the regions are as stored.
MARK = "regions_as_stored"
_NOTE = "The porosity, conductivity and particles are those that the checkpoint was written with."


def unmarked_case(folder: Path) -> Mapping[str, Any]:
    """Empty if there is no checkpoint, or it has the mark."""
    manifest = read_manifest(folder)
    return manifest["case"] if manifest and MARK not in manifest["case"] else {}


def with_stored_regions(cell: Cell, names: Iterable[str], case: Mapping[str, Any]) -> Cell:
    regions: dict[str, Any] = {
        name: _region(cell.regions[name], case, f"geometry.{name}")
        for name in names
        if _value(case, f"geometry.{name}.porosity") is not None
    }
    return replace(cell, **regions) if regions else cell


def _region(region: Separator, case: Mapping[str, Any], key: str) -> Separator:
    notes = [note for note in region.notes if OWN_SOLID not in note and note != _NOTE]
    changes = {"porosity": _value(case, f"{key}.porosity"), "notes": [*notes, _NOTE]}
    if isinstance(region, Electrode):
        # Each size class has one population of every material, in the same order.
        kinds = itertools.cycle({each.material: each for each in region.particles}.values())
        places = (f"{key}.particles.{i}" for i in itertools.count(1))
        stored = itertools.takewhile(lambda place: f"{place}.shape" in case, places)
        changes["particles"] = [
            replace(
                kind,
                **{n: _value(case, f"{place}.{n}") for n in ("shape", "radius", "surface_area")},
                name=case.get(f"{place}.name", ""),
                model=None if isinstance(kind.model, ReducedSolid) else kind.model,
            )
            for place, kind in zip(stored, kinds, strict=False)
        ]
        changes["conductivity"] = _value(case, f"{key}.conductivity") or region.conductivity
    return replace(region, **changes)


def _value(case: Mapping[str, Any], key: str) -> Any:
    """A number, a word or equal layers of numbers; otherwise None."""
    layers = (case.get(f"{key}.values.{i}") for i in itertools.count(1))
    values = list(itertools.takewhile(lambda value: value is not None, layers))
    return Layers(values) if values else case.get(key)
