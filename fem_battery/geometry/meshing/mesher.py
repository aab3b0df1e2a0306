"""Mesh a unit cell with gmsh: periodic, curved, and checked against the geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import gmsh
import numpy as np
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import UNMATCHED, CellMesh, lagrange
from fem_battery.geometry.meshing.curving import LEAST_JACOBIAN, balance_walls, unfold
from fem_battery.geometry.meshing.isolation import MeshingError, gmsh_is_free, isolated, node_points
from fem_battery.geometry.meshing.sizing import check_element_count, check_mesh_size, set_sizes
from fem_battery.geometry.meshing.solids import periodic_solids, rounding_frame
from fem_battery.geometry.meshing.window import ranked_origins
from fem_battery.geometry.unit_cell.cell import UnitCell, check_meshable, sample_points
from fem_battery.geometry.unit_cell.contacts import TOUCHING, has_point_contacts
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError, SolverError
from fem_battery.text.reading import check_number, check_whole

_ATTEMPTS = 8
_FEW_PARTICLES = 8
_MOST_COVERED = 20


def discretisation(
    geometry: UnitCell | CellMesh, degree: int | None = None, resolution: float | None = None
) -> tuple[int, float]:
    """The degree, and the number of elements round a particle: as given, or else our choice."""
    if isinstance(geometry, CellMesh):
        if resolution is not None:
            raise InputError("resolution cannot be set for a geometry that is meshed already.")
        least, usual = geometry.degree, (max(geometry.degree, 2), 0)
    elif geometry.dim == 2:
        least, usual = 1, (3, 40)
    else:
        # Elements that are stretched with the particles follow the walls well, but not the flux.
        stretched = int(np.linalg.cond(rounding_frame(geometry)) > 2)
        few = len(geometry.particles) <= _FEW_PARTICLES
        least, usual = 1, ((4, 11) if stretched else (3, 14)) if few else (2 + stretched, 12)
    degree = usual[0] if degree is None else check_whole("degree", degree, least=least, most=4)
    if resolution is not None:
        resolution = check_number("resolution", resolution, least=6)
    if isinstance(geometry, CellMesh):
        check_element_count(len(geometry.elements), geometry.dim, degree)
    return degree, resolution or usual[1]


def check_meshing(cell: UnitCell, degree: int | None, resolution: float | None) -> None:
    """Refuse a mesh that would be too large. The particles' places do not matter to this."""
    check_mesh_size(cell, *discretisation(cell, degree, resolution))


def mesh_cell(
    cell: UnitCell, *, degree: int, resolution: float, solid: bool = False, keep_x: bool = False
) -> CellMesh:
    """Mesh one period of ``cell``, with ``resolution`` elements round each particle.

    Active material that carries no current is left as holes, unless ``solid`` is set. The box is
    moved off the cell's own where that would graze a particle. ``keep_x`` moves it along x only as
    a last resort, since a stack of cells ends on those faces.
    """
    solid = solid or not cell.phases[0].active or any(p.conductivity for p in cell.phases)
    check_meshable(len(cell.particles))
    check_mesh_size(cell, degree, resolution)
    if cell.particles:
        _check_spread(cell)
    if has_point_contacts(cell):
        cell = _untouched(cell, 2 * TOUCHING)
    reasons: list[str] = []
    origins = ranked_origins(cell)[:_ATTEMPTS]
    if keep_x:
        origins[:-3] = ranked_origins(cell, keep_x=True)[: _ATTEMPTS - 3]
    for attempt, origin in enumerate(origins):
        if attempt == _ATTEMPTS // 2:  # perhaps it is a contact that we cannot see coming
            cell = _untouched(cell, 1e-4)
        job = cell, origin, attempt, degree, resolution, solid
        try:
            # Starting a process would double the time of a small cell.
            if len(cell.particles) <= _FEW_PARTICLES and gmsh_is_free():
                return _attempt(*job)
            patience = 60 * (10 + len(cell.particles)) * max(resolution / 14, 1) ** cell.dim
            return isolated(_attempt, *job, seconds=patience)
        except MeshingError as error:
            reasons.append(str(error))
    raise SolverError(
        f"gmsh could not mesh the cell in {_ATTEMPTS} attempts ({reasons[0]}). Particles that "
        "barely touch are the usual cause: move them a little apart, or into each other."
    )


def _check_spread(cell: UnitCell) -> None:
    """A wrong exponent can heap the particles up, and OpenCASCADE would take days over that."""
    centres = [particle.centre for particle in cell.particles]
    radii = [particle.half_widths.min() for particle in cell.particles]
    covered = KDTree(centres).query_ball_point(centres, radii, return_length=True).mean()
    if covered > _MOST_COVERED:
        raise InputError(
            f"the particles lie on top of each other: on average each covers {covered:.0f} "
            f"centres, and the limit is {_MOST_COVERED}. Check the exponents of their centres."
        )
    if not cell.phase_at(sample_points(cell.size, 2**15)).any():
        raise InputError(
            f"the particles fill the whole cell, of size {cell.size.tolist()} m. Check their sizes."
        )


def _attempt(
    cell: UnitCell, origin: Array, seed: int, degree: int, resolution: float, solid: bool
) -> CellMesh:
    names = [phase.name for phase in cell.phases]
    with periodic_solids(cell, origin, solid=solid, seed=seed) as solids:
        set_sizes(cell, solids, resolution)
        gmsh.model.mesh.generate(cell.dim)
        count = sum(map(len, gmsh.model.mesh.getElements(cell.dim)[1]))
        check_element_count(count, cell.dim, degree)
        gmsh.model.mesh.setOrder(degree)
        regions = {names.index(name): tags for name, tags in solids.regions.items()}
        points, elements, labels = extract_elements(cell.dim, degree, regions)
    points = points[:, : cell.dim] @ np.linalg.inv(solids.frame).T
    size = solids.high - solids.low
    mesh = CellMesh(points, elements, degree, labels, cell.phases, 0, solids.low, size)
    mesh = unfold(balance_walls(mesh, cell))
    _verify(mesh, cell, resolution)
    return mesh


def _untouched(cell: UnitCell, share: float) -> UnitCell:
    """The cell with its point contacts opened in 3D, or closed in 2D, where they seal a pore."""
    factor = 1 - share if cell.dim == 3 else 1 + share
    particles = []
    for particle in cell.particles:
        widths = factor * particle.half_widths
        if particle.flat_ended:  # its ends may be meant to meet
            widths[-1] = particle.half_widths[-1]
        particles.append(replace(particle, half_widths=widths))
    return UnitCell(list(cell.size), particles, phases=cell.phases, matrix=cell.phases[-1].name)


def gmsh_simplex(dim: int, degree: int) -> tuple[int, Indices]:
    """gmsh's number for the element type, and where it keeps each node of ``lagrange``."""
    kind = gmsh.model.mesh.getElementType(["Line", "Triangle", "Tetrahedron"][dim - 1], degree)
    theirs = gmsh.model.mesh.getElementProperties(kind)[4].reshape(-1, dim)
    theirs = (theirs + 1) / 2 if dim == 1 else theirs
    distances = np.linalg.norm(lagrange(dim, degree).points[:, None] - theirs, axis=-1)
    return kind, distances.argmin(axis=1)


def extract_elements(
    dim: int, degree: int, regions: Mapping[int, Sequence[int]]
) -> tuple[Array, Indices, Indices]:
    """The points, elements and labels of the current gmsh model, given each label's entities."""
    kind, order = gmsh_simplex(dim, degree)
    blocks, labels = [], []
    for label, entities in regions.items():
        for entity in entities:
            nodes = gmsh.model.mesh.getElementsByType(kind, entity)[1]
            if not len(nodes):
                raise MeshingError("a region has no elements")
            blocks.append(nodes.reshape(-1, len(order))[:, order])
            labels.append(np.full(len(blocks[-1]), label))
    if not blocks:
        raise MeshingError("there are no elements")
    used, elements = np.unique(np.concatenate(blocks), return_inverse=True)
    return node_points(used), elements, np.concatenate(labels)


def _verify(mesh: CellMesh, cell: UnitCell, resolution: float) -> None:
    """OpenCASCADE can lose a particle or a pore without a word, so compare with the formulas."""
    if (mesh.across == UNMATCHED).any():
        raise MeshingError("the meshes of opposite faces differ")
    if mesh.distortions().min() < LEAST_JACOBIAN:
        raise MeshingError("some elements have no volume")
    centres = mesh.points[mesh.elements[:, : mesh.dim + 1]].mean(axis=1)
    if (mesh.labels > cell.phase_at(centres, growth=0.6)).any():
        raise MeshingError("a particle is missing")
    found = cell.phase_at(sample_points(cell.size, 2**15))
    expected = np.bincount(found, minlength=len(cell.phases)) / len(found)
    # Flat facets of side h take about (h / R)^2 / 2 from a sphere's volume.
    cut_off = (2 * np.pi / resolution) ** 2 / 2 if mesh.degree == 1 else 0
    if abs(mesh.phase_fractions() - expected).max() > 0.02 + cut_off:
        raise MeshingError("the phases have the wrong volumes")
