"""The resolved fields at a few times: sections, and files for ParaView."""

import copy
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.stacks.share import CONDUCTOR, PORES, SOLID
from fem_battery.geometry.stacks.voxels import VoxelSource
from fem_battery.models.circuit import CURRENT
from fem_battery.models.outputs import field_name
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.canvases import MeshCanvas, Values, VoxelCanvas
from fem_battery.models.resolved.equations import ActiveKind
from fem_battery.models.resolved.frames import Reel
from fem_battery.models.resolved.numbering import Placed
from fem_battery.output.folder import staged
from fem_battery.output.maps import draw_section
from fem_battery.output.paraview import FIELDS
from fem_battery.output.saved_fields import SavedFields
from fem_battery.output.sections import REACTION, draw_sections
from fem_battery.output.vtk import time_series
from fem_battery.output.vtk_reader import check_voxels
from fem_battery.results.columns import SEI_THICKNESS
from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import UnknownName

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CONCENTRATION, _POTENTIAL = FIELDS["electrolyte_concentration"], FIELDS["electrolyte_potential"]
_STOICHIOMETRY = "Stoichiometry"
_PIXELS = 900  # across the cell
_TIMES_DRAWN = 3
_SEVERAL = (
    "Sections at several times, on common scales. The salt in the pores drives the current through "
    "the electrolyte. The stoichiometry is how full the particles are. The reaction is the current "
    "out of their surface; P2D takes it to be the same at every point with the same x."
)

_X, _Y, _CURRENT = "x [m]", "y [m]", "Reaction current [A/m2]"
# What is drawn on the surfaces, with its label there and the factor to that unit.
_DOTS = {
    _CURRENT: (REACTION, 1.0),
    "Plated lithium [mol/m2]": ("Plated lithium [mmol/m²]", 1e3),
    "Dead lithium [mol/m2]": ("Dead lithium [mmol/m²]", 1e3),
    SEI_THICKNESS: ("SEI thickness [nm]", 1e9),
}
_FILMS = [label for label, _ in _DOTS.values() if label != REACTION]
_ON_SURFACES = "The films on the particles' surfaces, in the same section."

type Cut = dict[
    str, list[Callable[[], Any]]
]  # for each label, what gives each piece of its picture


@guarded
class ResolvedFields:
    """This rank's part of the states at ``time``."""

    def __init__(self, averages: Averages, reel: Reel) -> None:
        self.averages, self.numbering, self.comm = averages, averages.numbering, averages.comm
        self.time, self.states = np.array(reel.times), list(reel.states)
        self._canvases: dict[Placed, Any] = {}
        for placed in self.numbering.placed:
            if not (share := placed.layer.share):
                continue
            if isinstance(share.source, VoxelSource):
                self._canvases[placed] = VoxelCanvas(share, placed.start)
            else:
                pixels = np.clip(_PIXELS * share.size[:2].max() / self.numbering.length, 16, 300)
                self._canvases[placed] = MeshCanvas(share, placed.start, int(pixels))
        self._height = max(each.share.size[1] for each in self._canvases.values())
        if all(each.periodic for each in self._canvases.values()):  # copies can fill more
            self._height = max(self._height, self.numbering.length / 6)
        self._gathered: dict | None = None

    def figures(self) -> dict[str, Callable[[], "Figure"]]:
        """Collective. On rank 0, sections at times under load."""
        if not self.states:
            return {}
        load = self.comm.bcast(
            [abs(u[CURRENT]) for u in self.states] if self.comm.rank == 0 else None
        )
        loaded = np.flatnonzero(np.array(load) >= max(load) / 2)
        later = loaded[1:] if loaded.size > 1 else loaded
        drawn = np.unique(later[np.linspace(0, later.size - 1, _TIMES_DRAWN).round().astype(int)])
        cuts = {self.time.item(i): self._cut(self.slots(i)) for i in drawn}
        if self.comm.rank > 0:
            return {}
        middle, box = list(cuts)[len(cuts) // 2], (self.numbering.length, self._height)

        def made(cut: Cut, *labels: str) -> dict[str, list]:
            return {label: [each() for each in cut[label]] for label in labels if label in cut}

        def several() -> "Figure":
            labels = _CONCENTRATION, _STOICHIOMETRY, REACTION
            return draw_sections({t: made(cut, *labels) for t, cut in cuts.items()}, *box)

        def one() -> "Figure":
            return draw_section(
                made(cuts[middle], _CONCENTRATION, _POTENTIAL, _STOICHIOMETRY), *box
            )

        def films() -> "Figure":
            return draw_sections({t: made(cut, *_FILMS) for t, cut in cuts.items()}, *box)

        found = {f"A section through the resolved cell at {middle:.4g} s.": one, _SEVERAL: several}
        return found | ({_ON_SURFACES: films} if cuts[middle].keys() & _FILMS else {})

    def surface(self, index: int = -1) -> dict[str, Array]:
        """The reaction and any films at ``time[index]``, on the resolved particles' surfaces.

        The points are at "x [m]" and "y [m]", and in 3D are those of a section. Every rank calls
        this, and gets them all. A film is NaN on the particles that have none.
        """
        x = self.slots(index)
        kinds = (each for each in self.averages.equations.kinds if each.placed.layer.share)
        parts = [self._dots(kind, x) for kind in kinds]
        return {
            name: np.concatenate([each.get(name, np.nan * each[_X]) for each in parts])
            for name in dict.fromkeys(name for each in parts for name in each)
        }

    def slots(self, frame: int) -> Array:
        """Collective."""
        return self.numbering.slots.spread(self.states[frame].astype(float))

    def save(self, folder: str | Path) -> None:
        """Write the files for ParaView. Every rank calls this."""
        with staged(Path(folder), self.comm, adding=True) as stage:
            self.write(stage)

    def network(self, name: str) -> SavedFields:
        """One network's fields on a DOLFINx mesh, by a ``name`` such as "positive_pores".

        Every rank calls this. They pass through a temporary folder of the first rank's.
        """
        files = {each[1]: each for each in self._files()}
        if name not in files:
            raise UnknownName(f"no network {name!r:.60}. The run has {', '.join(files)}.")
        if isinstance(source := files[name][0].share.source, VoxelSource):
            check_voxels(name, source.shape)
        whole = self._gather([files[name]])
        folder = Path(on_root(self.comm, lambda: tempfile.mkdtemp(prefix="fem_battery-")))
        fields = SavedFields(folder / f"{name}.pvd", self.comm)
        if self.comm.rank == 0:
            weakref.finalize(fields, shutil.rmtree, folder, ignore_errors=True)
        on_root(self.comm, lambda: whole.write(folder))
        return fields

    def write(self, folder: Path) -> None:
        for canvas, stem, name, pieces in self._files():
            pattern = f"fields/{stem}_{{}}.{canvas.suffix}"
            paths = on_root(
                self.comm, partial(time_series, folder / f"{stem}.pvd", self.time, pattern)
            )
            for frame, path in paths:
                canvas.write(path, name, pieces(frame), self.comm)

    def on_one_rank(self) -> "ResolvedFields":
        """Collective. A copy that rank 0 can write alone, for which it is sent every field."""
        return self._gather(self._files())

    def _gather(self, files: Iterable[tuple]) -> "ResolvedFields":
        whole = copy.copy(self)
        whole.comm, whole._gathered = (
            MPI.COMM_SELF,
            {
                (canvas, stem, name): [self.comm.reduce(pieces(i)) for i in range(self.time.size)]
                for canvas, stem, name, pieces in files
            },
        )
        return whole

    def _files(self) -> Iterator[tuple[Any, str, str, Callable[[int], list]]]:
        """Each series of files, with what gives this rank's pieces of each frame."""
        if self._gathered is not None:
            yield from ((*key, each.__getitem__) for key, each in self._gathered.items())
            return
        for placed, canvas in self._canvases.items():
            for name in canvas.parts if placed.actives else [PORES]:
                pieces = partial(self._pieces, canvas.sampler(name), placed, name)
                yield canvas, f"{placed.layer.name}_{name}", name, pieces

    def _pieces(self, sampler: Callable, placed: Placed, name: str, frame: int) -> list:
        x = self.slots(frame)
        films = self._films(placed, x) if name == SOLID else {}
        return sampler(self._nodal(placed, name, x) | films)

    def _films(self, placed: Placed, x: Array) -> dict[str, Values]:
        """At the nodes of the solids' surfaces. Inside, a mesh has zero and an image has none."""
        found: dict[str, list[Array]] = {}
        numbering, inside = self.numbering, np.nan if placed.layer.pores.lattice else 0.0
        for k, kind in enumerate(placed.actives):
            areas = kind.active.surface.areas
            for state, values in kind.films(x):
                total, weight = (
                    numbering.slots.spread(numbering.shared_out(kind, each))[kind.lithium.slots]
                    for each in (areas * values, areas)
                )
                empty = [np.full_like(x[each.lithium.slots], inside) for each in placed.actives]
                own = found.setdefault(field_name(state, "mol/m2"), empty)[k]
                np.divide(total, weight, out=own, where=weight > 0)
        return dict(found)

    def _dots(self, kind: ActiveKind, x: Array) -> dict[str, Array]:
        """Collective. One kind's part of ``surface``."""
        surface = kind.numbered.active.surface
        values = {_CURRENT: self.averages.surface(kind, x)[1]}
        values |= {field_name(state, "mol/m2"): each for state, each in kind.numbered.films(x)}
        own = np.column_stack([surface.xy, *(each[surface.drawn] for each in values.values())])
        every = np.vstack(self.comm.allgather(own))
        every[:, 0] += kind.placed.start
        return dict(zip((_X, _Y, *values), every.T, strict=True))

    def _nodal(self, placed: Placed, name: str, x: Array) -> dict[str, Values]:
        if name == SOLID:
            return {_STOICHIOMETRY: [x[each.lithium.slots] for each in placed.actives]}
        if name == CONDUCTOR:
            assert placed.electrons
            return {FIELDS["solid_potential"]: [x[placed.electrons.slots]]}
        salt = self.averages.cell.electrolyte.concentration * x[placed.salt.slots]
        return {_CONCENTRATION: [salt], _POTENTIAL: [self.averages.potential(placed, x)]}

    def _cut(self, x: Array) -> Cut:
        """Collective, and whole on rank 0. A picture is its pixels and their extent in µm."""
        cut: Cut = {}
        for placed in self.numbering.placed:
            layer, canvas = placed.layer, self._canvases.get(placed)
            span = [1e6 * placed.start, 1e6 * (placed.start + layer.slabs[-1])]
            if canvas is None:
                order, at = layer.pores.x.argsort(), np.linspace(0, layer.slabs[-1], 100)
                for label, values in self._nodal(placed, PORES, x).items():
                    line = np.interp(at, layer.pores.x[order], values[0][order])[:, None]
                    cut.setdefault(label, []).append(
                        partial(tuple, [line, [*span, 0, 1e6 * self._height]])
                    )
                continue
            side = canvas.share.size[1]
            rows = int(np.ceil(self._height / side - 1e-6)) if canvas.periodic else 1
            for name in (PORES, SOLID) if placed.actives else [PORES]:
                for label, values in self._nodal(placed, name, x).items():
                    pixels, extent = canvas.section(name, values), [*span, 0, 1e6 * rows * side]
                    cut.setdefault(label, []).append(partial(_tiled, pixels, rows, extent))
            for kind in (each for each in self.averages.equations.kinds if each.placed is placed):
                dots = self._dots(kind, x)
                at = np.column_stack([dots[_X], dots[_Y]])
                for name in dots.keys() & _DOTS.keys():
                    label, factor = _DOTS[name]
                    piece = partial(_repeated, at, factor * dots[name], rows, side)
                    cut.setdefault(label, []).append(piece)
        return cut


def _tiled(
    pixels: Callable[[], Array], rows: int, extent: list[float]
) -> tuple[Array, list[float]]:
    """Copies of a picture along y, with no more pixels than can be seen."""
    picture = pixels()
    x, y = (
        np.linspace(0, n - 1, min(n, 2 * _PIXELS)).round().astype(int)
        for n in (len(picture), rows * picture.shape[1])
    )
    return picture[np.ix_(x, y % picture.shape[1])], extent


def _repeated(at: Array, values: Array, rows: int, side: float) -> Array:
    """Copies of some dots along y, as rows of x and y in µm, and the value."""
    copies = [np.column_stack([1e6 * (at + np.array([0, n * side])), values]) for n in range(rows)]
    return np.vstack(copies)
