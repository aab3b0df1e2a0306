"""Mesh a periodic cell, and put each network's elements on the submesh of its own phases."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.meshing.cell_mesh import (
    SIMPLEX,
    CellMesh,
    barycentric,
    facet_vertices,
    lagrange,
)
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.stacks.block import Block, MeshedMedium, Space
from fem_battery.geometry.stacks.share import CONDUCTOR, PORES, SOLID, diffusion_factors
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.numerics.networks import Trace
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number, check_whole

_FEW_PARTICLES = 8

type Side = tuple[Indices, Indices]  # for each facet: its element, and its vertices in that element


@dataclass(frozen=True)
class Meshing:
    """The elements round a particle, and the degrees outside and inside it; None is our choice."""

    resolution: float | None = None
    degree: int | None = None
    particle_degree: int | None = None

    def __post_init__(self) -> None:
        if self.resolution is not None:
            check_number("mesh_resolution", self.resolution, least=6, most=10_000)
        for name, most in (("degree", 3), ("particle_degree", 5)):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_whole(name, value, least=1, most=most))

    def settled(self, geometry: UnitCell | CellMesh) -> tuple[float, int, int]:
        """With the defaults. Diffusion is slower in a particle, so its degree is higher."""
        usual = (24, 4) if geometry.dim == 2 else (16, 3)
        if isinstance(geometry, CellMesh):
            _check_mesh(geometry, self.resolution)
            degree = self.degree or min(geometry.degree, 2)
            return 0, degree, self.particle_degree or min(geometry.degree + 1, usual[1])
        if geometry.dim == 3 and len(geometry.particles) > _FEW_PARTICLES:
            usual = 10, 2
        return self.resolution or usual[0], self.degree or 2, self.particle_degree or usual[1]

    def nodes(self, geometry: UnitCell | CellMesh) -> tuple[float, float]:
        """A low estimate of those in the pores and in the solid, made without meshing."""
        (resolution, *degrees), dim = self.settled(geometry), geometry.dim
        if isinstance(geometry, CellMesh):
            elements = float(len(geometry.elements))
        else:  # measured counts in the box and on each particle, rounded down
            walls = len(geometry.particles) * (4 if dim == 2 else 3) * resolution ** (dim - 1)
            elements = math.factorial(dim) * (resolution / 3.5) ** dim / (dim - 1) + walls
        pores, solid = (0.6 * elements * each**dim / math.factorial(dim) for each in degrees)
        return pores, solid

    def unknowns(self, geometry: UnitCell | CellMesh) -> float:
        pores, solid = self.nodes(geometry)
        return 2 * pores + solid


def check_anisotropy(name: str, factors: Any) -> tuple[float, ...]:
    if not isinstance(factors, list | tuple) or len(factors) not in (2, 3):
        raise InputError(f"{name} is {factors!r:.60}; expected a list of 2 or 3 factors.")
    return tuple(check_number(name, each, least=1e-6, most=1e6) for each in factors)


def meshed_block(
    geometry: UnitCell | CellMesh,
    meshing: Meshing,
    anisotropy: Sequence[float] | None = None,
    conducting: bool = False,
) -> Block:
    """``anisotropy`` scales diffusion along each particle's own axes, or along a mesh's box."""
    resolution, degree, particle_degree = meshing.settled(geometry)
    if isinstance(geometry, UnitCell):
        cell = geometry
        mesh = mesh_cell(cell, degree=degree, resolution=resolution, solid=True, keep_x=True)
    else:
        cell, mesh = None, geometry
    porosity, transport, conductivity, active = (
        np.array([getattr(phase, name) for phase in mesh.phases], float)[mesh.labels]
        for name in ("porosity", "transport", "conductivity", "active")
    )
    identity = np.eye(mesh.dim)
    diffusion = _diffusion_tensors(mesh, cell, anisotropy)
    wet, dry = _wall_sides(mesh)
    fields = {
        PORES: (porosity, transport[:, None, None] * identity, degree, wet),
        SOLID: (active, diffusion, particle_degree, dry),
    }
    if conducting:
        tensors = conductivity[:, None, None] * identity
        fields[CONDUCTOR] = (1.0 * (conductivity > 0), tensors, degree, dry)

    rule, weights = basix.make_quadrature(SIMPLEX[mesh.dim - 1], 2 * particle_degree)
    spaces = {}
    for name, (storage, tensors, degree, side) in fields.items():
        chosen = np.flatnonzero(storage)
        if not chosen.size:  # a separator has no active material
            continue
        medium = MeshedMedium(mesh, degree, storage, tensors).subset(chosen)
        dofs = medium.nodes()
        points = np.empty((dofs.max() + 1, mesh.dim))
        points[dofs] = mesh.at(lagrange(mesh.dim, degree).points, chosen) - mesh.origin
        local, basis = _on_facets(side, degree, rule)
        wall = Trace(dofs[np.searchsorted(chosen, side[0])[:, None], local], basis)
        spaces[name] = Space(medium, chosen, dofs, points, wall)

    places = spaces[PORES].points[spaces[PORES].wall.nodes]
    areas = np.zeros((len(wet[0]), len(rule)))
    for these, vertices, _ in _orientations(wet, rule):
        areas[these] = weights * mesh.facet_jacobians(wet[0][these], vertices, rule)
    return Block(mesh, spaces, areas, spaces[PORES].wall.basis @ places)


def _check_mesh(mesh: CellMesh, resolution: float | None) -> None:
    if resolution:
        raise InputError("mesh_resolution cannot be set for a mesh file.")
    if (mesh.across[mesh.reacting_facets()] < 0).any():
        raise InputError(
            "the mesh has holes where its particles are. Mesh the particles too, as "
            "`fem-battery mesh --solid` does."
        )


def _diffusion_tensors(
    mesh: CellMesh, cell: UnitCell | None, anisotropy: Sequence[float] | None
) -> Array:
    factors = diffusion_factors(anisotropy, mesh.dim)
    tensors = np.tile(np.diag(factors), (len(mesh.elements), 1, 1))
    if cell is not None and anisotropy is not None:
        centres = mesh.at(np.full((1, mesh.dim), 1 / (mesh.dim + 1)))[:, 0]
        active = {phase.name for phase in cell.phases if phase.active}
        # Where particles overlap, an element goes with the one that it lies deepest in.
        least = np.full(len(centres), np.inf)
        for particle, near in cell.covering(centres, growth=1.1):
            gauge = particle.gauge(centres[near])
            deeper = (gauge < least[near]) & (particle.phase in active)
            least[near[deeper]] = gauge[deeper]
            tensors[near[deeper]] = (particle.axes * factors) @ particle.axes.T
    return tensors


def _wall_sides(mesh: CellMesh) -> tuple[Side, Side]:
    """The reacting facets from the electrolyte and from the solid, with their vertices in step."""
    wet, facet = np.nonzero(mesh.reacting_facets())
    dry, opposite = np.divmod(mesh.across[wet, facet], mesh.dim + 1)
    ours, theirs = facet_vertices(mesh.dim)[facet], facet_vertices(mesh.dim)[opposite]

    def corners(elements: Indices, vertices: Indices) -> Array:
        points = mesh.points[mesh.elements[elements[:, None], vertices]]
        return points - points.mean(axis=1, keepdims=True)  # the two may be a period apart

    gaps = np.linalg.norm(corners(wet, ours)[:, :, None] - corners(dry, theirs)[:, None], axis=-1)
    return (wet, ours), (dry, np.take_along_axis(theirs, gaps.argmin(axis=2), axis=1))


def _orientations(side: Side, rule: Array) -> list[tuple[NDArray[np.bool_], Indices, Array]]:
    """For each way that a facet lies in its element: which do, its vertices, and the rule there."""
    corners = basix.geometry(SIMPLEX[rule.shape[1] + 1])
    return [
        ((side[1] == vertices).all(axis=1), vertices, barycentric(rule) @ corners[vertices])
        for vertices in np.unique(side[1], axis=0)
    ]


def _on_facets(side: Side, degree: int, rule: Array) -> tuple[Indices, Array]:
    """Which of its element's nodes lie on each facet, and their basis functions at the rule."""
    dim, count = rule.shape[1] + 1, len(side[0])
    element, nodes = lagrange(dim, degree), lagrange(dim - 1, degree).dim
    local, basis = np.zeros((count, nodes), np.int64), np.zeros((count, len(rule), nodes))
    for these, vertices, points in _orientations(side, rule):
        on = np.flatnonzero(barycentric(element.points)[:, vertices].sum(axis=1) > 1 - 1e-9)
        local[these], basis[these] = on, element.tabulate(0, points)[0, :, :, 0][:, on]
    return local, basis
