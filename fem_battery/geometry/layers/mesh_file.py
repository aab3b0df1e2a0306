"""Read a user's gmsh mesh of a whole cell, and check that current can flow through it."""

from dataclasses import dataclass
from pathlib import Path

from fem_battery.support.parallel import MPI, collectively

import basix
import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from fem_battery.geometry.layers.parts import Part, bisect
from fem_battery.geometry.layers.pouch import MAX_ELEMENTS, NONE, REGIONS, TERMINALS, check_in_plane
from fem_battery.geometry.meshing.cell_mesh import NOT_CONFORMING, components
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_length, check_number, naming

_POROUS = "negative", "separator", "positive", "electrolyte"


@dataclass(frozen=True)
class MeshFile:
    """A gmsh ``file`` that meshes one electrode pair, whose coordinates are in ``unit`` metres.

    Its physical groups are named in docs/reference/pouch.md. ``width`` is a 2D mesh's extent
    along z. A ``patch``, or a 2D mesh with no width, stands for the cell's whole area.
    """

    file: str | Path
    unit: float = 1.0
    width: float | None = None
    patch: bool = False

    def __post_init__(self) -> None:
        check_kind("file", self.file, str | Path, "the path of a .msh file")
        object.__setattr__(self, "file", Path(self.file))
        check_number("unit", self.unit, least=1e-12, most=1e3)
        if self.width is not None:
            check_in_plane("width", self.width)
            if self.patch:
                raise InputError("a patch stands for the cell's whole area, so it takes no width.")

    def __str__(self) -> str:
        return str(self.file)

    def part(self, axes: int, comm: MPI.Comm) -> Part:
        """The first rank reads it all, and the others start with nothing."""
        with collectively(comm):
            whole = self._read(axes, comm.size) if comm.rank == 0 else None
        empty = comm.bcast(whole and whole.emptied())
        return whole or empty

    def _read(self, axes: int, ranks: int) -> Part:
        from fem_battery.geometry.layers.groups import parse
        from fem_battery.geometry.meshing.msh_bytes import in_own_axes, read_mesh

        (shape, points, cells, regions, faces), _ = read_mesh(Path(self.file), parse, MAX_ELEMENTS)
        with naming(self.file):
            if (found := basix.geometry(basix.CellType[shape]).shape[1]) != axes:
                raise InputError(f"the mesh is {found}D, so it needs the p{found + 1}d model.")
            points = self.unit * in_own_axes(points, axes)
            terminals = check_connections(shape, points, cells, regions, faces)
        positive = points[cells[regions == REGIONS.index("positive")]].reshape(-1, axes)
        check_length(f"{self.file}: the positive electrode's depth", np.ptp(positive, axis=0).min())
        return Part(shape, points, cells, regions, terminals, _ranks(points[cells], ranks))


def check_connections(
    shape: str, points: Array, cells: Indices, regions: Indices, faces: list[Indices]
) -> Indices:
    """``faces`` are the vertices of each terminal's facets. It gives a ``Part``'s terminals."""
    return _Connections(shape, points, cells, regions, faces).checked_terminals()


class _Connections:
    """Which cells share a facet, and which lie on each terminal."""

    def __init__(
        self, shape: str, points: Array, cells: Indices, regions: Indices, faces: list[Indices]
    ) -> None:
        self.points, self.cells, self.regions = points, cells, regions
        local = np.array(basix.topology(basix.CellType[shape])[-2])
        lists = [cells[:, local].reshape(-1, local.shape[1]), *faces]
        numbers = np.unique(np.sort(np.concatenate(lists)), axis=0, return_inverse=True)[1]
        own, *self.faces = np.split(numbers, np.cumsum([len(each) for each in lists[:-1]]))
        self.facets = own.reshape(len(cells), -1)
        self.sharing = np.bincount(own, minlength=numbers.max() + 1)
        order = np.argsort(own, kind="stable")
        twice = np.flatnonzero(np.diff(own[order]) == 0)
        self.neighbours = np.array([order[twice], order[twice + 1]]) // len(local)

    def checked_terminals(self) -> Indices:
        self._check_conforming()
        for name in ("negative", "positive"):
            if not self._in(name).any():
                raise InputError(f"no physical group is named {name!r}; a cell needs one.")
        sides = [self._in(side, f"{side}_collector") for side in ("negative", "positive")]
        for first, second in (self.neighbours, self.neighbours[::-1]):
            if (touching := sides[0][first] & sides[1][second]).any():
                a, b = first[touching][0], second[touching][0]
                raise InputError(
                    f"short circuit: {REGIONS[self.regions[a]]!r} touches "
                    f"{REGIONS[self.regions[b]]!r} {self._near(a)}. Put a separator between them."
                )
        terminals = np.full(self.facets.shape, NONE)
        for number, (name, faces, side) in enumerate(
            zip(TERMINALS, self.faces, sides, strict=True)
        ):
            on_it = np.isin(self.facets, faces)
            self._check_terminal(name, faces, on_it.any(axis=1), side)
            terminals[on_it] = number
        self._check_electrolyte()
        return terminals

    def _check_conforming(self) -> None:
        doubles = KDTree(self.points).query(self.points, k=2)[0][:, 1]
        if self.sharing.max() > 2 or doubles.min() < 1e-10 * np.ptp(self.points):
            raise InputError(NOT_CONFORMING)

    def _check_terminal(self, name: str, faces: Indices, on_it: NDArray, side: NDArray) -> None:
        if (self.sharing[faces] != 1).any():
            raise InputError(f"{name!r} must lie on the mesh's outer boundary, and part does not.")
        electrode = name.partition("_")[0]
        if (wrong := np.flatnonzero(on_it & ~side)).size:
            raise InputError(
                f"{name!r} touches {REGIONS[self.regions[wrong[0]]]!r} {self._near(wrong[0])}. It "
                f"must lie on {electrode!r} or '{electrode}_collector' alone."
            )
        pieces = self._pieces(side)
        if (loose := np.flatnonzero(side & ~np.isin(pieces, pieces[on_it]))).size:
            raise InputError(
                f"part of {REGIONS[self.regions[loose[0]]]!r}, {self._near(loose[0])}, has no "
                f"path for electrons to {name!r}. Join it to the rest, or give it a terminal."
            )

    def _check_electrolyte(self) -> None:
        porous = self._in(*_POROUS)
        pieces = self._pieces(porous)
        joining = np.intersect1d(pieces[self._in("negative")], pieces[self._in("positive")])
        if (loose := np.flatnonzero(porous & ~np.isin(pieces, joining))).size:
            raise InputError(
                f"part of {REGIONS[self.regions[loose[0]]]!r}, {self._near(loose[0])}, has no "
                "path for ions to both electrodes. Regions must share the nodes where they meet."
            )

    def _in(self, *names: str) -> NDArray[np.bool_]:
        return np.isin(self.regions, [REGIONS.index(name) for name in names])

    def _pieces(self, members: NDArray[np.bool_]) -> Indices:
        return components(members.size, *self.neighbours[:, members[self.neighbours].all(axis=0)])

    def _near(self, cell: int) -> str:
        centre = self.points[self.cells[cell]].mean(axis=0)
        return f"near ({', '.join(f'{each:.4g}' for each in centre)}) m"


def _ranks(corners: Array, count: int) -> Indices:
    """Cells that lie one behind another along x stay together, for the column preconditioner."""
    sizes = np.ptp(corners, axis=1).mean(axis=0)
    places = corners.mean(axis=1) / np.where(sizes > 0, sizes, 1)
    if corners.shape[1] == corners.shape[2] + 1:  # simplices make no columns
        return bisect(places, np.ones(len(places)), count)
    columns, column, weights = np.unique(
        np.round(places[:, 1:] + np.pi, 5), axis=0, return_inverse=True, return_counts=True
    )
    return bisect(columns, weights, count)[column]
