"""Shrink a microstructure without changing the homogenised model that stands for it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from fem_battery.parameters.cell import Cell
from fem_battery.parameters.laws import evaluate
from fem_battery.parameters.material import Material


def for_smaller_particles(cell: Cell, electrodes: Iterable[str], ratio: float) -> Cell:
    """The materials for particles ``ratio`` times the size: k scales with R, and D_s with R².

    b_et k and D_s/R² then stay as they were, and so does every homogenised equation. The resolved
    model must tend to them as the ratio falls.
    """

    def scaled(material: Material) -> Material:
        return replace(
            material,
            rate_constant=ratio * material.rate_constant,
            diffusivity=lambda y: ratio**2 * evaluate(material.diffusivity, y),
        )

    changed: dict[str, Any] = {}
    for name in electrodes:
        electrode = cell.electrodes[name]
        particles = [replace(each, material=scaled(each.material)) for each in electrode.particles]
        changed[name] = replace(electrode, particles=particles)
    return replace(cell, **changed)
