"""How large the elements are. One number, the resolution, scales them all."""

import math

import gmsh
import numpy as np

from fem_battery.geometry.meshing.cell_mesh import max_elements
from fem_battery.geometry.meshing.solids import Solids, rounding_frame
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.contacts import find_contacts
from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError


def check_mesh_size(cell: UnitCell, degree: int, resolution: float) -> None:
    """Refuse a mesh whose estimated size passes the limit, before any of it is made."""
    dim, largest = cell.dim, _largest(cell, rounding_frame(cell), resolution)
    with np.errstate(all="ignore"):  # measured counts per volume and per particle, rounded down
        on_walls = len(cell.particles) * 2 * np.float64(resolution) ** (dim - 1)
        estimate = 2 * (dim - 1) / largest**dim + on_walls
    if estimate > (limit := max_elements(dim, degree)):
        raise InputError(
            f"at resolution {resolution:g} the mesh would have about {estimate:.2g} elements; the "
            f"limit at degree {degree} is {limit:,}. Lower either, or use a smaller cell."
        )


def check_element_count(count: int, dim: int, degree: int) -> None:
    if count > (limit := max_elements(dim, degree)):
        raise InputError(
            f"the mesh has {count:,} elements; the limit at degree {degree} is {limit:,}. Lower "
            "the degree, or use a coarser mesh."
        )


def set_sizes(cell: UnitCell, solids: Solids, resolution: float) -> None:
    """Size the current gmsh model's elements by curvature, and finer at contacts and rims."""
    frame, largest = solids.frame, _largest(cell, solids.frame, resolution)
    radii = [(np.linalg.norm(frame @ p.axes, axis=0) * p.half_widths).min() for p in cell.particles]
    options = {
        "MeshSizeFromCurvature": resolution,
        "MeshSizeMin": min(min(radii, default=1) / resolution, largest / 2),
        "MeshSizeMax": largest,
        "MeshSizeExtendFromBoundary": 0,
        "MinimumCirclePoints": 5,
        "LcIntegrationPrecision": 1e-3,
    }
    for name, value in options.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)

    # Near each feature the size is in proportion to sqrt(distance^2 + softening^2). At a contact
    # that makes an element's bulge, h^2 / 8R, a fixed share of the gap, so that it does not fold.
    margin = 2 * largest / np.linalg.norm(frame, axis=0)
    near = list(cell.images(solids.low - margin, solids.high + margin))
    contacts = find_contacts(near, frame)
    softening = np.sqrt(contacts.radii * np.maximum(abs(contacts.gaps), 0.005 * contacts.radii))
    spots = _squared_distance(np.pad(contacts.points, [(0, 0), (0, 3 - cell.dim)]), softening)
    rims = np.reshape([rim for particle in near for rim in _rims(particle, frame)], (-1, 8))
    centres, normals, (rim_radii, rim_softening) = rims[:, :3], rims[:, 3:6], rims[:, 6:].T
    to_centres = _squared_distance(centres, 0 * rim_radii)
    to_planes = np.column_stack([normals, -np.vecdot(normals, centres)])
    grading = 12 / resolution

    def size(dim: int, tag: int, x: float, y: float, z: float, otherwise: float) -> float:
        at = np.array((x, y, z, 1.0, x * x + y * y + z * z))
        squared = (spots @ at).min(initial=math.inf)
        if len(rims):
            heights = (to_planes @ at[:4]) ** 2
            outside = np.sqrt(abs(to_centres @ at - heights)) - rim_radii
            squared = min(squared, (outside**2 + heights + rim_softening**2).min())
        return min(otherwise, grading * math.sqrt(squared))

    if len(spots) or len(rims):
        gmsh.model.mesh.setSizeCallback(size)


def _largest(cell: UnitCell, frame: Array, resolution: float) -> float:
    return 3.5 * np.linalg.norm(frame * cell.size, axis=0).min() / resolution


def _squared_distance(points: Array, softening: Array) -> Array:
    """Rows that give |x - point|^2 + softening^2 as their product with (x, 1, |x|^2)."""
    constant = np.vecdot(points, points) + softening**2
    return np.column_stack([-2 * points, constant, np.ones(len(points))])


def _rims(particle: Particle, frame: Array) -> list[list[float]]:
    """A cylinder's sharp edges, each as its centre, normal, radius and softening."""
    if not (particle.flat_ended and particle.bounded.all()):
        return []
    radius, _, half_length = np.linalg.norm(frame @ particle.axes, axis=0) * particle.half_widths
    centre, axis = frame @ particle.centre, particle.axes[:, 2]
    softening = min(radius / 8, half_length)
    return [[*centre + end * half_length * axis, *axis, radius, softening] for end in (-1, 1)]
