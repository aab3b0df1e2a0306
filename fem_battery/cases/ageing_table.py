"""The ``sei``, ``plating`` and ``mechanics`` tables of a case file's particles, and ``coating``."""

from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.microstructure.coatings import homogenise_coating
from fem_battery.parameters.ageing import SEI, SEI_LAW_KEYS, Coating, Cracks, Mechanics, Plating
from fem_battery.parameters.cell import AGEING, Particles
from fem_battery.text.reading import Fields, naming


def read_ageing(particles: Fields, base: Particles | None) -> dict[str, Any]:
    return {key: _read(particles, key, kind, base) for key, kind in AGEING.items()}


def read_coating(electrode: Fields, folder: Path) -> Coating | None:
    """A table of its columns, or ``{ geometry = "..." }``. ``false`` takes the base's away."""
    if electrode.get("coating") is False:
        return None
    fields = electrode.table("coating")
    if "geometry" not in fields:
        return fields.build(Coating)
    path, options = folder / fields.text("geometry"), fields.given(("steps", "resolution"))
    fields.finish()
    with naming(fields.where):
        return homogenise_coating(path, **options, comm=MPI.COMM_SELF)


def _read(owner: Fields, key: str, kind: type, base: Any) -> Any:
    """A table changes the base's mechanism, or makes one. ``false`` takes it away."""
    inherited = getattr(base, key, None)
    if key not in owner:
        return inherited
    if owner.get(key) is False:
        return None
    fields = owner.table(key)
    kept = dict(vars(inherited)) if inherited else {}
    if kind is SEI and inherited and fields.text("law", kept["law"]).strip().lower() != kept["law"]:
        kept = {name: value for name, value in kept.items() if name not in SEI_LAW_KEYS}
    if kind is Plating and fields.get("irreversible", False):
        kept.pop("decay_rate", None)
    kept = {name: value for name, value in kept.items() if name not in fields}
    if kind is Mechanics:
        kept["cracks"] = _read(fields, "cracks", Cracks, inherited)
    return fields.build(kind, **kept)
