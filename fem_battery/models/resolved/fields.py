"""The resolved fields at a few times: sections, and files for ParaView."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.stacks.share import CONDUCTOR, PORES, SOLID
from fem_battery.geometry.stacks.voxels import VoxelSource
from fem_battery.models.circuit import CURRENT
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.canvases import MeshCanvas, Values, VoxelCanvas
from fem_battery.models.resolved.frames import Reel
from fem_battery.models.resolved.numbering import Placed
from fem_battery.output.folder import staged
from fem_battery.output.maps import draw_section
from fem_battery.output.paraview import FIELDS
from fem_battery.output.sections import REACTION, draw_sections
from fem_battery.output.vtk import time_series
from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array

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

        return {f"A section through the resolved cell at {middle:.4g} s.": one, _SEVERAL: several}

    def slots(self, frame: int) -> Array:
        """Collective."""
        return self.numbering.slots.spread(self.states[frame].astype(float))

    def save(self, folder: str | Path) -> None:
        """Write the files for ParaView. Every rank calls this."""
        with staged(Path(folder), self.comm, adding=True) as stage:
            self.write(stage)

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
        whole = copy.copy(self)
        whole.comm, whole._gathered = (
            MPI.COMM_SELF,
            {
                (canvas, stem, name): [self.comm.reduce(pieces(i)) for i in range(self.time.size)]
                for canvas, stem, name, pieces in self._files()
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
        return sampler(self._nodal(placed, name, self.slots(frame)))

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
                surface = kind.numbered.active.surface
                current = self.averages.surface(kind, x)[1, surface.drawn]
                dots = np.vstack(
                    self.comm.gather(np.column_stack([surface.xy, current])) or [[0.0] * 3]
                )
                copies = [dots + np.array([placed.start, row * side, 0]) for row in range(rows)]
                cut.setdefault(REACTION, []).append(
                    partial(np.multiply, np.vstack(copies), [1e6, 1e6, 1])
                )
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
