"""The ``model`` key of a case file's particles: a kind, or a table with its ``kind`` and keys."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from fem_battery.models.particles.interface import ParticleModel
from fem_battery.models.particles.phase_field import CahnHilliard
from fem_battery.models.particles.shrinking_core import ShrinkingCore
from fem_battery.parameters.library.materials import REGULAR_SOLUTIONS
from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields

# Each kind's description, and the numbers that it must be given.
_KINDS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "diffusion": (lambda: None, ()),
    "cahn-hilliard": (CahnHilliard, ("plateau", "interaction_energy", "gradient_energy")),
    "shrinking-core": (ShrinkingCore, ("poor", "rich")),
}


def read_model(particles: Fields, material: str | None, base: Any) -> ParticleModel | None:
    """Its keys default to those of ``base``, or of the library's ``material``."""
    if "model" not in particles:
        return base
    if isinstance(value := particles.get("model"), str):
        fields = Fields({"kind": value}, particles.name("model"))
    else:
        fields = particles.table("model")
    inherited = [name for name, (build, _) in _KINDS.items() if type(base) is build]
    build, required = _KINDS[kind := fields.choice("kind", list(_KINDS), *inherited)]

    given: dict[str, Any] = asdict(base) if kind in inherited else {}
    if build is CahnHilliard:
        given = REGULAR_SOLUTIONS.get(material or "", {}) | given
        given["spacing"] = fields.length("spacing", given.get("spacing"))
        for key in ("ocp", "entropic_coefficient"):
            if key in particles and particles.get(key) != 0:
                raise InputError(
                    f"{particles.name(key)} has no effect on Cahn-Hilliard particles, whose "
                    "potential comes from the model's plateau and energies; remove it."
                )
    elif build is ShrinkingCore:
        given["core"] = fields.text("core", given.get("core"))
    given |= {key: fields.number(key) for key in required if key in fields or key not in given}
    return fields.build(build, **given)
