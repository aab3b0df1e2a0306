"""Read and write unit cells as gmsh ``.msh`` files.

A physical volume (a surface in 2D) is a phase, by name. Files that we write end with a section
that gmsh skips, which holds what a mesh cannot: the box and the phases' properties.
"""

import json
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import gmsh
import numpy as np
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import (
    HOLE,
    MAX_ELEMENTS,
    NOT_CONFORMING,
    UNMATCHED,
    CellMesh,
    lagrange,
    on_faces,
    on_facet,
)
from fem_battery.geometry.meshing.isolation import MeshingError, gmsh_model, isolated
from fem_battery.geometry.meshing.mesher import extract_elements, gmsh_simplex
from fem_battery.geometry.meshing.msh_bytes import in_own_axes, read_mesh
from fem_battery.geometry.unit_cell.phases import (
    ACTIVE,
    PORE,
    Phase,
    built_in,
    read_phases,
    with_defaults,
)
from fem_battery.geometry.unit_cell.shapes import MAX_LENGTH, MIN_LENGTH
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError, suggest, warn
from fem_battery.text.reading import Fields, naming

FORMAT_VERSION = 1


def write_msh(path: Path, mesh: CellMesh) -> None:
    """Write MSH 4.1, in metres. The reacting surface is the physical group "reacting"."""
    record = {
        "format_version": FORMAT_VERSION,
        "origin": mesh.origin.tolist(),
        "size": mesh.size.tolist(),
        "holes": mesh.phases[mesh.holes].name,
        "phase": {p.name: {k: v for k, v in asdict(p).items() if k != "name"} for p in mesh.phases},
    }
    text = isolated(_gmsh_sections, mesh, seconds=3600)
    path.write_bytes(text + f"$FemBattery\n{json.dumps(record)}\n$EndFemBattery\n".encode())


def _gmsh_sections(mesh: CellMesh) -> bytes:
    dim, used = mesh.dim, np.unique(mesh.labels).tolist()
    with gmsh_model(), tempfile.TemporaryDirectory() as folder:

        def add(d: int, tag: int, name: str, nodes: Indices) -> None:
            kind, order = gmsh_simplex(d, mesh.degree)
            gmsh.model.mesh.addElementsByType(tag, kind, [], nodes[:, order.argsort()].ravel() + 1)
            gmsh.model.addPhysicalGroup(d, [tag], tag, name)

        for label in used:
            gmsh.model.addDiscreteEntity(dim, label + 1)
        points = np.pad(mesh.points, [(0, 0), (0, 3 - dim)])
        gmsh.model.mesh.addNodes(dim, used[0] + 1, np.arange(len(points)) + 1, points.ravel())
        for label in used:
            add(dim, label + 1, mesh.phases[label].name, mesh.elements[mesh.labels == label])
        if (walls := mesh.reacting_facets()).any():
            tag = gmsh.model.addDiscreteEntity(dim - 1, len(mesh.phases) + 1)
            element, facet = np.nonzero(walls)
            add(
                dim - 1, tag, "reacting", mesh.elements[element[:, None], _facet_nodes(mesh)[facet]]
            )
        gmsh.write(f"{folder}/cell.msh")
        return Path(folder, "cell.msh").read_bytes()


def read_msh(
    path: Path, *, phases: Sequence[Phase] = (), unit: float = 1.0, size: list[float] | None = None
) -> CellMesh:
    """Read a periodic mesh whose coordinates are in ``unit`` metres.

    The box is the mesh's bounding box, unless ``size`` (m) is larger. Holes are active material.
    """
    (points, elements, degree, regions, names), raw = read_mesh(path, _parse, 3 * MAX_ELEMENTS // 2)
    dim = 3 if elements.shape[1] == lagrange(3, degree).dim else 2
    with naming(path):
        points = unit * in_own_axes(points, dim)
    low, extent = points.min(axis=0), np.ptp(points, axis=0)
    if size is not None and (len(size) != dim or (extent > np.multiply(size, 1 + 1e-6)).any()):
        raise InputError(f"{path}: the mesh spans {extent.tolist()} m, so size cannot be {size}.")

    origin, box, holes = low, extent, ACTIVE
    stored: list[Phase] = []
    if section := raw.partition(b"\n$FemBattery")[2]:
        origin, box, holes, stored = _stored(path, section.partition(b"$EndFemBattery")[0], dim)
        origin, box = unit * origin, unit * box
    if size is not None:
        origin, box = low + (extent - size) / 2, np.array(size)
    _check_size(path, box)
    known = with_defaults([*stored, *phases])
    unnamed = not any(names)
    names = [_phase_name(path, name, known, alone=len(set(names)) == 1) for name in names]
    used = list(dict.fromkeys([*names, _phase_name(path, holes, known, alone=False)]))
    for phase in phases:
        if phase.name not in used:
            raise InputError(
                f"{path}: no group is named {phase.name!r}. {suggest(phase.name, used)}"
            )
    labels = np.array([used.index(name) for name in names])[regions]
    chosen = tuple(known[name] for name in used)
    mesh = CellMesh(points, elements, degree, labels, chosen, used.index(holes), origin, box)
    _check(path, mesh)
    if unnamed and _regions_meet(mesh, regions):
        raise InputError(
            f"{path}: regions that meet are in no physical group, so have no phases. Give each a "
            "group. In MSH 2.2, Mesh.SaveAll = 1 drops the groups."
        )
    return mesh


def _parse(dim: int) -> tuple[Array, Indices, int, Indices, list[str]]:
    """The points, the elements, their degree and regions, and each region's physical group."""
    kinds = gmsh.model.mesh.getElementTypes(dim)
    found = [gmsh.model.mesh.getElementProperties(kind) for kind in kinds]
    if len(found) != 1 or found[0][2] > 4 or kinds[0] != gmsh_simplex(dim, found[0][2])[0]:
        held = ", ".join(kind[0] for kind in found) or "no surface or volume elements"
        raise MeshingError(
            f"it holds {held}, where triangles or tetrahedra of one order, 1 to 4, are needed"
        )
    groups: dict[int, str] = {}
    for _, entity in gmsh.model.getEntities(dim):
        if gmsh.model.getType(dim, entity).startswith("Ghost"):  # a partition's copies of others
            continue
        # A tag's sign is an orientation.
        tags = np.unique(np.abs(gmsh.model.getPhysicalGroupsForEntity(dim, entity))).tolist()
        names = [gmsh.model.getPhysicalName(dim, tag) or str(tag) for tag in tags]
        if len(names) > 1:
            raise MeshingError(f"a region is in both {names[0]!r} and {names[1]!r}")
        if len(gmsh.model.mesh.getElementTypes(dim, entity)):
            groups[entity] = "".join(names)
    degree = found[0][2]
    regions = {number: [entity] for number, entity in enumerate(groups)}
    points, elements, labels = extract_elements(dim, degree, regions)
    if len(elements) > MAX_ELEMENTS:
        raise MeshingError(f"it has {len(elements):,} elements; the limit is {MAX_ELEMENTS:,}")
    return points, elements, degree, labels, list(groups.values())


def _stored(path: Path, text: bytes, dim: int) -> tuple[Array, Array, str, list[Phase]]:
    try:
        record = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path}: the $FemBattery section is damaged.") from None
    fields = Fields(record, f"{path}: $FemBattery")
    fields.check_version(FORMAT_VERSION, default=1)
    origin, size = (
        fields.numbers("origin", dim, least=-1e30, most=1e30),
        fields.numbers("size", dim),
    )
    holes, phases = fields.text("holes"), read_phases(fields.table("phase"))
    fields.finish()
    return np.array(origin), np.array(size), holes, phases


def _phase_name(path: Path, name: str, known: dict[str, Phase], *, alone: bool) -> str:
    for spelling in (name, name.lower(), built_in(name)):
        if spelling in known:
            return spelling
    if alone and (not name or name.isdigit()):
        return PORE
    if not name:
        raise InputError(f"{path}: some elements are in no physical group, so have no phase.")
    raise InputError(
        f"{path}: the physical group {name!r} is no known phase. {suggest(name, known)} To define "
        f'it, give a geometry file with mesh = "{path.name}" and a table [phase."{name}"].'
    )


def _check_size(path: Path, box: Array) -> None:
    remedy = f'give a geometry file with mesh = "{path.name}" and unit = 1e-6'
    if not MIN_LENGTH <= box.min() <= box.max() <= MAX_LENGTH:
        raise InputError(
            f"{path}: the cell's sides are {box.tolist()} m; they must be from {MIN_LENGTH:g} to "
            f"{MAX_LENGTH:g}. Check the unit."
        )
    if box.min() >= 0.01:
        warn(
            f"{path}: the cell is {box.min():g} m across. Lengths are in metres: for µm, {remedy}."
        )


def _regions_meet(mesh: CellMesh, regions: Indices) -> bool:
    inner = (mesh.across >= 0) & ~on_faces(mesh.facet_centres)
    return bool((regions[mesh.across // (mesh.dim + 1)] != regions[:, None])[inner].any())


def _check(path: Path, mesh: CellMesh) -> None:
    if abs(mesh.fractions - 0.5).max() > 0.5 + 1e-3:
        raise InputError(f"{path}: the mesh reaches outside the box in its $FemBattery section.")
    if folded := np.count_nonzero(mesh.distortions() <= 0):
        raise InputError(
            f"{path}: {folded} elements are flat or folded. Refine the mesh, or optimise it with "
            "gmsh's Mesh.HighOrderOptimize."
        )
    vertices = mesh.fractions[np.unique(mesh.elements[:, : mesh.dim + 1])]
    nearest = KDTree(vertices).query(vertices, k=[2], distance_upper_bound=1e-10)[0]
    if np.isfinite(nearest).any() or mesh.volumes.sum() > 1.001 * mesh.size.prod():
        raise InputError(f"{path}: {NOT_CONFORMING}")
    if (unmatched := mesh.across == UNMATCHED).any():
        axis = "xyz"[abs(mesh.facet_centres[unmatched][0] - 0.5).argmax()]
        raise InputError(
            f"{path}: the mesh is not periodic: its two faces across {axis} do not match. Pair "
            "them with gmsh's Periodic command, and mesh any solid that lies flat against a face."
        )
    holes = mesh.phases[mesh.holes]
    if (holes.conductivity or holes.porosity) and (mesh.across == HOLE).any():
        raise InputError(f"{path}: phase {holes.name!r} conducts, but it is not meshed.")


def _facet_nodes(mesh: CellMesh) -> Indices:
    """The nodes of each facet of an element, in the order of the facet's own element."""
    nodes, lower = (
        lagrange(mesh.dim, mesh.degree).points,
        lagrange(mesh.dim - 1, mesh.degree).points,
    )
    return np.array([KDTree(nodes).query(on_facet(lower, f))[1] for f in range(mesh.dim + 1)])
