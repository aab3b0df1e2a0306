"""The named groups in a whole cell's gmsh mesh. It runs in a child, which must not start MPI."""

import re

import gmsh
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.layers.pouch import NONE, REGIONS, TERMINALS
from fem_battery.geometry.meshing.isolation import node_points
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError, suggest

# gmsh's first-order elements: the name, the vertices in Basix's order, and the facets' type.
_SHAPES = {
    2: ("triangle", [0, 1, 2], 1),
    3: ("quadrilateral", [0, 1, 3, 2], 1),
    4: ("tetrahedron", [0, 1, 2, 3], 2),
    5: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6], 3),
}


def parse(dim: int) -> tuple[str, Array, Indices, Indices, list[Indices]]:
    """The shape, points, cells, each cell's region, and each terminal's facets."""
    model, mesh = gmsh.model, gmsh.model.mesh
    kinds = mesh.getElementTypes(dim)
    if len(kinds) != 1 or kinds[0] not in _SHAPES:
        held = ", ".join(mesh.getElementProperties(kind)[0] for kind in kinds)
        raise InputError(
            f"it holds {held or 'no surface or volume elements'}. It must be all triangles, "
            "quadrilaterals, tetrahedra or hexahedra, with Mesh.ElementOrder = 1."
        )
    shape, order, facet_kind = _SHAPES[kinds[0]]

    def groups(d: int, kind: int) -> list[tuple[list[str], NDArray]]:
        """The names and the elements' nodes of each entity that has elements."""
        found, size = [], mesh.getElementProperties(kind)[3]
        for _, entity in model.getEntities(d):
            if model.getType(d, entity).startswith("Ghost"):  # a partition's copies of others
                continue
            tags = np.abs(model.getPhysicalGroupsForEntity(d, entity))  # signs are orientations
            names = [model.getPhysicalName(d, tag).strip() or str(tag) for tag in tags]
            if len(nodes := mesh.getElementsByType(kind, entity)[1]):
                names = sorted({re.sub(r"[ -]+", "_", name.lower()) for name in names})
                found.append((names, _once(nodes.reshape(-1, size))))
        return found

    volumes, surfaces = groups(dim, kinds[0]), groups(dim - 1, facet_kind)

    regions = np.concatenate([np.full(len(nodes), _region(names)) for names, nodes in volumes])
    used, cells = np.unique(np.concatenate([n[:, order] for _, n in volumes]), return_inverse=True)
    faces = []
    for terminal in TERMINALS:
        if not (blocks := [nodes for names, nodes in surfaces if terminal in names]):
            others = sorted({name for names, _ in surfaces for name in names} - {*TERMINALS})
            raise InputError(
                f"no physical {'surface' if dim == 3 else 'curve'} is named {terminal!r}, so "
                f"current has no way through. Other names there: {', '.join(others) or 'none'}."
            )
        nodes = np.concatenate(blocks)
        faces.append(np.where(np.isin(nodes, used), np.searchsorted(used, nodes), NONE))
    return shape, node_points(used), cells, regions, faces


def _once(elements: NDArray) -> NDArray:
    """MSH 2.2 lists an element again for each physical group that it is in."""
    return elements[np.sort(np.unique(np.sort(elements), axis=0, return_index=True)[1])]


def _region(names: list[str]) -> int:
    known = [name for name in names if name in REGIONS]
    if len(known) > 1:
        raise InputError(f"some elements are in both {known[0]!r} and {known[1]!r}.")
    if not names:
        raise InputError(
            f"some elements are in no physical group. Use {', '.join(REGIONS)}. In MSH 2.2, "
            "Mesh.SaveAll drops the groups."
        )
    if not known:
        raise InputError(f"the group {names[0]!r} is no region. {suggest(names[0], REGIONS)}")
    return REGIONS.index(known[0])
