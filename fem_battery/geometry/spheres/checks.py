"""What to know of a list of spheres before it is solved: empty space, and overlaps."""

import numpy as np
from scipy.spatial import KDTree

from fem_battery.geometry.unit_cell.cell import sample_points
from fem_battery.geometry.unit_cell.neighbours import close_balls, periodic_copies
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

_MOST_VOLUME = 2.0  # of the spheres over that of their box; diameters taken for radii give about 5
_MOST_COVERED = 20


def check_crowding(centres: Array, radii: Array, size: Array) -> None:
    """A wrong unit or column heaps the spheres up, and then their pairs would fill the memory."""
    remedy = "Check that the radii are not diameters, and that all lengths have one unit."
    if (filled := 4 / 3 * np.pi * (radii**3).sum() / size.prod()) > _MOST_VOLUME:
        raise InputError(f"the spheres have {filled:.3g} times the volume of their box. {remedy}")
    some = slice(None, None, 1 + len(radii) // 1000)
    covered = KDTree(centres).query_ball_point(centres[some], radii[some], return_length=True)
    if covered.mean() > _MOST_COVERED:
        raise InputError(f"on average each sphere covers {covered.mean():.0f} centres. {remedy}")


def empty_share(centres: Array, radii: Array, periods: Array, size: Array) -> float:
    """The share of the window that is further from every sphere than they are from each other."""
    reach = radii.max() + (size.prod() / len(radii)) ** (1 / 3)
    copies = periodic_copies(centres, np.array(reach), periods, size)[1]
    points = sample_points(size, 4096)
    return float(np.isinf(KDTree(copies).query(points, distance_upper_bound=reach)[0]).mean())


def overlap_note(centres: Array, radii: Array, periods: Array) -> str:
    i, j, shift = close_balls(centres, radii, periods)
    depths = radii[i] + radii[j] - np.linalg.norm(centres[j] + shift - centres[i], axis=1)
    depths /= radii[j]
    depths = depths[depths > 1e-9]
    if not len(depths):
        return "No spheres overlap."
    return (
        f"Pairs of spheres that overlap: {len(depths):,}, by a median of {np.median(depths):.2%} "
        f"of the smaller radius and by {depths.max():.2%} at most. Shared volume counts once."
    )
