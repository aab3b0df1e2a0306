"""A user's own DOLFINx mesh of a whole cell, which stays shared among the ranks as it is."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from fem_battery.support.parallel import MPI, collectively, on_root

import basix
import dolfinx
import numpy as np

from fem_battery.geometry.layers.mesh_file import check_connections
from fem_battery.geometry.layers.parts import Part
from fem_battery.geometry.layers.pouch import NONE, REGIONS, TERMINALS, check_in_plane
from fem_battery.support.arrays import Indices
from fem_battery.support.errors import InputError, suggest
from fem_battery.text.reading import as_list, check_kind, check_length, check_whole, naming

_SHAPES = "triangle", "quadrilateral", "tetrahedron", "hexahedron"
_USUAL = {name: n for names in (REGIONS, TERMINALS) for n, name in enumerate(names, 1)}
_NO_TAG = np.iinfo(np.int64).min


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A DOLFINx ``mesh`` in metres, with ``cell_tags`` for regions, ``facet_tags`` for terminals.

    ``names`` gives the tag, or tags, of each region and terminal; gmsh's physical groups will do.
    By default negative, separator, positive, electrolyte, negative_collector and positive_collector
    are 1 to 6, and negative_terminal and positive_terminal are 1 and 2. ``width`` and ``patch`` are
    as for a ``MeshFile``. Every rank makes one.
    """

    mesh: Any = field(compare=False)
    cell_tags: Any = field(compare=False)
    facet_tags: Any = field(compare=False)
    names: Mapping[str, Any] | None = None
    _: KW_ONLY
    width: float | None = None
    patch: bool = False

    def __post_init__(self) -> None:
        check_kind("mesh", self.mesh, dolfinx.mesh.Mesh, "a DOLFINx mesh")
        topology, geometry = self.mesh.topology, self.mesh.geometry
        if topology.cell_name() not in _SHAPES or geometry.dim != topology.dim:
            raise InputError(
                f"the mesh has {topology.cell_name()}s in {geometry.dim}D. It must be of triangles "
                "or quadrilaterals in 2D (from gmsh, with gdim=2), or tetrahedra or hexahedra."
            )
        if geometry.x.dtype != np.float64:
            raise InputError(f"the mesh's coordinates are {geometry.x.dtype}; expected float64.")
        for name, dim in (("cell_tags", topology.dim), ("facet_tags", topology.dim - 1)):
            tags = check_kind(name, getattr(self, name), dolfinx.mesh.MeshTags, "a MeshTags")
            if tags.dim != dim:
                raise InputError(f"{name} are on entities of dimension {tags.dim}; expected {dim}.")
            if tags.topology.index_map(dim) is not topology.index_map(dim):
                raise InputError(f"{name} are of another mesh.")
        if self.width is not None:
            check_in_plane("width", self.width)
            if self.patch:
                raise InputError("a patch stands for the cell's whole area, so it takes no width.")
        vars(self)["names"] = _checked_names(_USUAL if self.names is None else self.names, dim)
        vars(self)["fingerprint"] = self._fingerprint()

    def __str__(self) -> str:
        return "TaggedMesh"

    def part(self, axes: int, comm: MPI.Comm) -> Part:
        """The first rank is sent the vertices, to check that current can flow."""
        mesh, tags = self.mesh, self.tags_by_cell()
        if MPI.Comm.Compare(mesh.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("the mesh is on other ranks than the run. Give comm=mesh.comm.")
        if (found := mesh.topology.dim) != axes:
            raise InputError(f"the mesh is {found}D, so it needs the p{found + 1}d model.")
        own = self._labels(self.cell_tags, axes)[: len(tags)]
        regions, terminals = self._numbered(own, REGIONS), self._numbered(tags, TERMINALS)
        with collectively(comm):
            if (regions == NONE).any():
                tag = own[regions == NONE][0]
                raise InputError(
                    f"some cells have {'no tag' if tag == _NO_TAG else f'the tag {tag}'}, and so "
                    "are in no region. Give each region's tag in names."
                )
        shape = mesh.topology.cell_name()
        nodes = mesh.geometry.dofmaps[0][: len(tags), : len(basix.geometry(mesh.basix_cell()))]
        cells = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
        every = comm.gather((cells, mesh.geometry.x[nodes, :axes], regions, terminals))
        with naming(self):
            on_root(comm, lambda: _check(shape, *map(np.concatenate, zip(*every, strict=True))))  # type: ignore[misc]
        ranks = np.full(len(cells), comm.rank)
        return Part(shape, np.zeros((0, axes)), cells, regions, terminals, ranks, mesh=mesh)

    def tags_by_cell(self) -> Indices:
        """The facets' tags, as ``[cell, facet]`` over this rank's own cells. Collective."""
        topology, dim = self.mesh.topology, self.mesh.topology.dim
        topology.create_connectivity(dim, dim - 1)
        sides = len(basix.topology(self.mesh.basix_cell())[-2])
        facets = topology.connectivity(dim, dim - 1).array.reshape(-1, sides)
        return self._labels(self.facet_tags, dim - 1)[facets[: topology.index_map(dim).size_local]]

    def _labels(self, tags: dolfinx.mesh.MeshTags, dim: int) -> Indices:
        numbers = self.mesh.topology.index_map(dim)
        labels = np.full(numbers.size_local + numbers.num_ghosts, _NO_TAG)
        labels[tags.indices] = tags.values
        return labels

    def _numbered(self, labels: Indices, names: tuple[str, ...]) -> Indices:
        found = np.full(labels.shape, NONE)
        for number, name in enumerate(names):
            found[np.isin(labels, (self.names or {}).get(name, ()))] = number
        return found

    def _fingerprint(self) -> dict[str, Any]:
        """What a checkpoint knows it by: how many cells and facets have each tag, and their box."""
        mesh, facets = self.mesh, self.tags_by_cell()
        cells = self._labels(self.cell_tags, mesh.topology.dim)[: len(facets)]
        x, found = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(facets)]], {}
        for kind, labels in (("cells", cells[:, None]), ("facets", facets)):
            for tag in sorted({*mesh.comm.allreduce(np.unique(labels).tolist())} - {_NO_TAG}):
                own = x[(labels == tag).any(axis=1)].reshape(-1, 3)
                ends = np.hstack([own, -own]).max(axis=0, initial=-np.inf)
                mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
                found[f"{kind} {tag}"] = [mesh.comm.allreduce(int((labels == tag).sum())), *ends]
        return found


def _checked_names(names: Mapping[str, Any], facet_dim: int) -> dict[str, tuple[int, ...]]:
    """A physical group of facets may have any name, since it may be for cooling."""
    found: dict[str, tuple[int, ...]] = {}
    for name, given in check_kind("names", names, Mapping, "a table of tags by name").items():
        if name in _USUAL:
            tags = as_list(getattr(given, "tag", given))
            found[name] = tuple(check_whole(f"names: {name}", each) for each in tags)
        elif getattr(given, "dim", np.inf) > facet_dim:
            raise InputError(f"names: {name!r} is no region or terminal. {suggest(name, _USUAL)}")
    for kind in (REGIONS, TERMINALS):
        tags = [tag for name in kind for tag in set(found.get(name, ()))]
        if twice := {tag for tag in tags if tags.count(tag) > 1}:
            raise InputError(f"names: the tag {twice.pop()} has two names.")
    return found


def _check(
    shape: str, cells: Indices, corners: np.ndarray, regions: Indices, terminals: Indices
) -> None:
    _, first, numbers = np.unique(cells, return_index=True, return_inverse=True)
    points, faces = corners.reshape(-1, corners.shape[-1])[first], []
    on_facets = numbers[:, np.array(basix.topology(basix.CellType[shape])[-2])]
    for number, name in enumerate(TERMINALS):
        faces.append(on_facets[terminals == number])
        if not faces[-1].size:
            raise InputError(f"no facet has the tag of {name!r}, so current has no way through.")
    check_connections(shape, points, numbers, regions, faces)
    positive = corners[regions == REGIONS.index("positive")].reshape(-1, points.shape[1])
    check_length("the positive electrode's depth", np.ptp(positive, axis=0).min())
