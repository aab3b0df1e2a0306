"""Choose the mesh for an impedance spectrum, by trials with the P2D model.

A fast sinusoid reaches only a thin layer at each face of a region, and a thin skin of a particle.
So the elements shrink geometrically towards those. The error is estimated by raising their
degree. Where it is too large, each region and the radius are tried alone. The worst then get a
thinner layer at the face, or have every element halved: whichever changes the spectrum more.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fem_battery.models.porous.p2d import Meshes
from fem_battery.numerics.resolution import MAX_ELEMENTS, REGIONS, Resolution
from fem_battery.support.arrays import Array

RATIO = 4.0  # of the sizes of neighbouring layers
_MOST_LAYERS, _MOST_RADIAL, _MOST_DEGREE, _RADIUS = 10, 200, 8, "radius"


class Shrinking(NamedTuple):
    """At each face of a region, or along a radius, and the elements in ``each``."""

    number: int
    each: int = 1


type Grid = dict[str, Shrinking]


@lru_cache(maxsize=64)
def finer(resolution: Resolution) -> Resolution:
    """Two degrees more gain at least as much as elements of half the size, and cost less."""
    if max(resolution.degree, resolution.radial_degree) + 2 <= _MOST_DEGREE:
        degrees = resolution.degree + 2, resolution.radial_degree + 2
        return replace(resolution, degree=degrees[0], radial_degree=degrees[1])
    counts = [min(2 * count, MAX_ELEMENTS) for count in resolution.elements]
    radial = min(2 * resolution.radial_elements, _MOST_RADIAL)
    return replace(resolution, elements=counts, radial_elements=radial)


def choose_mesh(
    meshes: Meshes,
    change: Callable[[Resolution, Resolution], Array],
    frequencies: Array,
    *,
    degree: int,
    aim: float,
    most: int,
) -> Resolution:
    """One that meets the ``aim``, if that needs no more than ``most`` unknowns in the particles.

    ``change`` gives the error that a second mesh shows in a first, at each frequency.
    """
    grid = _first_grid(meshes, frequencies.max())

    def gap(other: Grid) -> float:
        return float(change(_resolution(grid, degree), _resolution(other, degree)).max())

    def allowed(other: Grid) -> bool:
        fits = all(
            number <= _MOST_LAYERS and number * each <= _MOST_RADIAL / 2 and each <= 32
            for number, each in other.values()
        )
        return fits and meshes.size(_resolution(other, degree)) <= most

    while change(now := _resolution(grid, degree), finer(now)).max() > aim:
        split = {name: Shrinking(number, 2 * each) for name, (number, each) in grid.items()}
        gaps, better = {name: gap(grid | {name: split[name]}) for name in grid}, grid
        for name in sorted(gaps, key=lambda name: -gaps[name]):
            if gaps[name] < min(aim, max(gaps.values())) / 3:
                break
            deeper = Shrinking(grid[name].number + 1, grid[name].each)
            choices = [split[name]]
            if allowed(grid | {name: deeper}) and gap(grid | {name: deeper}) > gaps[name] / 2:
                choices.insert(0, deeper)
            better = next(filter(allowed, (better | {name: each} for each in choices)), better)
        if better == grid:
            break
        grid = better
    return now


def _first_grid(meshes: Meshes, highest: float) -> Grid:
    """A guess that suits most cells. Above some hertz, solid diffusion is seldom seen."""
    layers = 1 + (highest > 1e3)
    grid = {name: Shrinking(1 if name == "separator" else layers) for name in meshes.start.regions}
    if not meshes.radial:
        return grid | {_RADIUS: Shrinking(2, 4)}  # about the usual mesh
    depth = meshes.diffusion_depth(1 / (2 * math.pi * min(highest, 10.0)))
    return grid | {_RADIUS: Shrinking(int(np.clip(math.ceil(-math.log(depth, RATIO)), 2, 8)))}


def _resolution(grid: Grid, degree: int) -> Resolution:
    regions, radius = [grid.get(name, Shrinking(0)) for name in REGIONS], grid[_RADIUS]
    cuts = [[RATIO**-k for k in range(each.number, 0, -1)] for each in regions]
    return Resolution(
        elements=[(2 * number + 1) * each for number, each in regions],
        degree=degree,
        spacing=[[*near, *(1 - x for x in reversed(near))] for near in cuts],
        radial_elements=radius.number * radius.each,
        radial_grading=radius.number * math.log(RATIO),
    )
