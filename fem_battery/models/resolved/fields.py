"""The resolved fields at a few times: a picture, and files for ParaView."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.images.slab import Slab
from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.stacks.block import CONDUCTOR, PORES, SOLID
from fem_battery.geometry.stacks.sections import Section
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.models.circuit import CURRENT
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.numbering import Placed
from fem_battery.output.image_fields import write_fields
from fem_battery.output.page import new_figure
from fem_battery.output.paraview import FIELDS
from fem_battery.output.vtk import write_collection
from fem_battery.output.vtu import write_vtu
from fem_battery.support.arrays import Array, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FRAMES = 7
_CONCENTRATION, _POTENTIAL = FIELDS["electrolyte_concentration"], FIELDS["electrolyte_potential"]
_DRAWN = (
    (PORES, _CONCENTRATION, "viridis"),
    (PORES, _POTENTIAL, "cividis"),
    (SOLID, "Stoichiometry", "magma"),
)
_PIXELS = 900  # across the cell


class Fields:
    """Of the states at ``time``, which rank 0 alone has, it keeps FRAMES at even intervals."""

    def __init__(
        self, averages: Averages, time: Array, states: Sequence[Array], comm: MPI.Comm
    ) -> None:
        self.comm = comm
        kept = spread_evenly(time, FRAMES)
        self.averages, self.time, self.states = averages, time[kept], [states[i] for i in kept]
        self._stacks = [(p, p.layer.stack) for p in averages.numbering.placed if p.layer.stack]

    def figures(self) -> dict[str, Callable[[], "Figure"]]:
        """On rank 0, a section at a time under load, near the middle of the run."""
        if self.comm.rank > 0:
            return {}
        load = abs(np.array([state[CURRENT] for state in self.states]))
        loaded = np.flatnonzero(load >= load.max() / 2)
        frame = loaded[loaded.size // 2]
        caption = f"A section through the resolved cell at {self.time[frame]:.4g} s."
        return {caption: partial(self._figure, self.states[frame])}

    def file_names(self) -> list[str]:
        names = []
        for _, stack, _, stem in self._parts():
            names.append(f"{stem}.pvd")
            for frame in range(len(self.time)):
                names.append(_frame(stem, frame, stack))
                if not stack.block.periodic:
                    names.append(names[-1].replace(".pvti", "_piece0.vti"))
        return names

    def save(self, folder: str | Path) -> None:
        """Every rank calls this."""
        on_root(self.comm, lambda: self.write(Path(folder)))

    def write(self, folder: Path) -> None:
        (folder / "fields").mkdir(parents=True, exist_ok=True)
        for placed, stack, name, stem in self._parts():
            files = [_frame(stem, frame, stack) for frame in range(len(self.time))]
            for file, state in zip(files, self.states, strict=True):
                nodes = stack.block.layouts[name].nodes
                fields = self._nodal(placed, name, state).items()
                values = {label: _by_copy(stack, name, each)[:, nodes] for label, each in fields}
                write = _write_elements if stack.block.periodic else _write_voxels
                write(folder / file, placed.start, stack, name, values)
            write_collection(
                folder / f"{stem}.pvd", dict(zip(files, self.time.tolist(), strict=True))
            )

    def _figure(self, state: Array) -> "Figure":
        length = self.averages.numbering.x.max()
        height = max(length / 6, *(stack.scale * stack.block.size[1] for _, stack in self._stacks))
        pictures: dict[str, list] = {}
        for placed in self.averages.numbering.placed:
            for label, picture in self._pictures(placed, state, length, height):
                pictures.setdefault(label, []).append(picture)

        count, aspect = len(pictures), height / length
        if stacked := aspect < 0.45:
            figure = new_figure(9, 0.6 + count * (0.35 + 7.3 * aspect))
        else:
            figure = new_figure(9, 1.6 + min(7.6 / count * aspect, 6))
        panels = figure.subplots(*((count, 1) if stacked else (1, count)), sharex=True, sharey=True)
        for axes, (_, label, colours) in zip(panels, _DRAWN, strict=False):
            every = np.concatenate([values.ravel() for values, _ in pictures[label]])
            limits = {"vmin": np.nanmin(every), "vmax": np.nanmax(every)}
            for values, extent in pictures[label]:
                image = axes.imshow(values.T, colours, origin="lower", extent=extent, **limits)
            side = "right" if stacked else "bottom"
            bar = figure.colorbar(image, ax=axes, location=side, aspect=12, pad=0.015)
            bar.ax.locator_params(nbins=3)
            bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
            axes.set(xlim=(0, 1e6 * length), ylim=(0, 1e6 * height), facecolor="#e3e6eb")
            axes.set(xlabel="x [µm]", ylabel="y [µm]")
            axes.set_title(label, fontsize="medium")
            axes.label_outer()
        return figure

    def _parts(self) -> Iterator[tuple[Placed, Stack, str, str]]:
        for placed, stack in self._stacks:
            for name in stack.networks if placed.actives else [PORES]:
                yield placed, stack, name, f"{placed.layer.name}_{name}"

    def _nodal(self, placed: Placed, name: str, state: Array) -> dict[str, Array]:
        if name == SOLID:
            return {"Stoichiometry": state[placed.actives[0].lithium]}
        if name == CONDUCTOR:
            return {FIELDS["solid_potential"]: state[placed.electrons]}
        salt = self.averages.cell.electrolyte.concentration * state[placed.salt]
        return {_CONCENTRATION: salt, _POTENTIAL: self.averages.potential(placed, state)}

    def _pictures(self, placed: Placed, state: Array, length: float, height: float) -> Iterator:
        """Each field's label, with its pixels and their extent in µm."""
        layer, stack = placed.layer, placed.layer.stack
        span = [1e6 * placed.start, 1e6 * (placed.start + layer.slabs[-1])]
        if stack is None:
            x = np.linspace(0, layer.slabs[-1], 100)
            for label, values in self._nodal(placed, PORES, state).items():
                line = np.interp(x, layer.pores.points[:, 0], values)
                yield label, (line[:, None], [*span, 0, 1e6 * height])
            return
        size = stack.scale * stack.block.size
        section = Section(stack.block, int(np.clip(_PIXELS * size[:2].max() / length, 16, 300)))
        rows = int(np.ceil(height / size[1] - 1e-6)) if stack.block.periodic else 1
        for name, label, _ in _DRAWN if placed.actives else _DRAWN[:2]:
            values = _by_copy(stack, name, self._nodal(placed, name, state)[label])
            extent = [*span, 0, 1e6 * rows * size[1]]
            yield label, (_tiled(section.picture(name, values), rows), extent)


def spread_evenly(time: Array, count: int) -> Indices:
    """The places of up to ``count`` of these times, at nearly even intervals."""
    if not time.size:
        return np.arange(0)
    return np.unique(abs(time - np.linspace(time[0], time[-1], count)[:, None]).argmin(axis=1))


def _tiled(picture: Array, rows: int) -> Array:
    """Copies of it along y, with no more pixels than can be seen."""
    x, y = (
        np.linspace(0, n - 1, min(n, 2 * _PIXELS)).round().astype(int)
        for n in (len(picture), rows * picture.shape[1])
    )
    return picture[np.ix_(x, y % picture.shape[1])]


def _by_copy(stack: Stack, name: str, values: Array) -> Array:
    """As [copy, node of the block], with NaN at the nodes that were dropped."""
    return np.append(values, np.nan)[stack.numbers[name]]


def _frame(stem: str, frame: int, stack: Stack) -> str:
    return f"fields/{stem}_{frame}.{'vtu' if stack.block.periodic else 'pvti'}"


def _write_elements(path: Path, start: float, stack: Stack, name: str, fields: dict) -> None:
    source, layout = stack.block.source, stack.block.layouts[name]
    assert isinstance(source, CellMesh)
    mesh, copies = source.subset(layout.elements), np.arange(stack.count)[:, None, None]
    along = np.eye(mesh.dim)[0]
    points = stack.scale * (mesh.points - mesh.origin + copies * mesh.size[0] * along)
    stacked = replace(
        mesh,
        points=np.concatenate(points) + start * along,
        elements=np.concatenate(mesh.elements + copies * len(mesh.points)),
        labels=np.tile(mesh.labels, stack.count),
    )
    write_vtu(path, stacked, layout.degree, {k: np.concatenate(v) for k, v in fields.items()})


def _write_voxels(path: Path, start: float, stack: Stack, name: str, fields: dict) -> None:
    """Each voxel's mean, with x from the image's own first face."""
    labels, size = stack.block.source, stack.block.size
    assert isinstance(labels, np.ndarray)
    shape, spacing = (
        (*labels.shape, 1)[:3],
        np.append(size / labels.shape, size[0] / len(labels))[:3],
    )
    grids = {label: np.full(shape, np.nan, np.float32) for label in fields}
    for label, values in fields.items():
        grids[label].flat[stack.block.layouts[name].elements] = values[0].mean(axis=1)
    whole = Slab(MPI.COMM_SELF, labels.ndim, shape, spacing, False, 0, shape[0], (), labels)
    write_fields(path, whole, 1.0, grids)
