"""A shaded picture of a unit cell's particles, by casting rays at their formulas."""

from typing import NamedTuple

import numpy as np
from matplotlib.colors import to_rgb

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.output.colours import phase_colours
from fem_battery.support.arrays import Array

_EYE = np.array([0.55, -0.72, 0.42]) / np.linalg.norm([0.55, -0.72, 0.42])
_LIGHT = np.array([0.2, -0.6, 0.77])


class View(NamedTuple):
    """A ray for each pixel, start + t * eye, on which the greatest t is nearest the viewer."""

    screen: Array  # the directions down and to the right
    rows: Array
    columns: Array
    starts: Array
    back: Array  # t on the cell's far faces, and on its near ones
    front: Array
    back_axis: Array
    face: Array  # the near face's normal

    def front_points(self) -> Array:
        return self.starts + self.front[..., None] * _EYE


def camera(cell: UnitCell, pixels: int) -> View:
    right = np.cross([0, 0, 1], _EYE) / np.hypot(*_EYE[:2])
    screen = np.array([np.cross(right, _EYE), right])
    half = 0.51 * abs(screen) @ cell.size
    rows, columns = (np.arange(-h, h, 2 * half.max() / pixels) for h in half)
    starts = cell.size / 2 + np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1) @ screen
    far, near = np.sort([-starts / _EYE, (cell.size - starts) / _EYE], axis=0)
    face = np.diag(np.sign(_EYE))[near.argmin(axis=-1)]
    return View(screen, rows, columns, starts, far.max(-1), near.min(-1), far.argmax(-1), face)


def render(cell: UnitCell, pixels: int = 480) -> Array:
    """An RGB image of a 3D cell, cut off at its faces, with z up and the matrix left clear."""
    screen, rows, columns, starts, back, front, back_axis, face = camera(cell, pixels)
    walls = 0.93 + 0.025 * back_axis[..., None] + np.array([-0.06, -0.02, 0.02])
    image = np.where((back < front)[..., None], walls, 1.0)

    colours = dict(zip((p.name for p in cell.phases), phase_colours(cell.phases), strict=True))
    depth = back.copy()
    copies = cell.images(np.zeros(3), cell.size)
    for particle in sorted(copies, key=lambda copy: list(colours).index(copy.phase)):
        middle = screen @ (particle.centre - cell.size / 2)
        reach = np.linalg.norm(particle.half_widths)
        near = np.ix_(abs(rows - middle[0]) < reach, abs(columns - middle[1]) < reach)
        to_unit = particle.axes / particle.half_widths
        enter, leave = front[near], depth[near]
        normal = face[near]
        for group in ([0, 1], [2]) if particle.flat_ended else ([0, 1, 2],):
            p, v = (starts[near] - particle.centre) @ to_unit[:, group], _EYE @ to_unit[:, group]
            if not v.any():
                continue
            closest = -p @ v / (v @ v)
            with np.errstate(invalid="ignore"):
                chord = np.sqrt(closest**2 - (np.vecdot(p, p) - 1) / (v @ v))
            hit = closest + chord
            outward = (p + hit[..., None] * v) @ to_unit[:, group].T
            normal = np.where((hit < enter)[..., None], outward, normal)
            enter, leave = np.minimum(enter, hit), np.maximum(leave, closest - chord)
        seen = enter > leave
        lit = np.maximum(normal @ _LIGHT / np.linalg.norm(normal, axis=-1), 0)
        fade = 1 - 0.45 * (front[near] - enter) / np.linalg.norm(cell.size)
        shaded = (fade * (0.55 + 0.85 * lit))[..., None] * to_rgb(colours[particle.phase])
        image[near] = np.where(seen[..., None], shaded.clip(0, 1), image[near])
        depth[near] = np.where(seen, enter, depth[near])
    return image
