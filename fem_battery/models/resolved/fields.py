"""The resolved fields at a few times: a picture, and files for ParaView."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.stacks.block import CONDUCTOR, PORES, SOLID
from fem_battery.geometry.stacks.sections import Section
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.models.circuit import CURRENT
from fem_battery.models.resolved.averages import Averages
from fem_battery.models.resolved.numbering import Placed
from fem_battery.output.folder import staged
from fem_battery.output.image_fields import write_stacked_voxels
from fem_battery.output.maps import draw_section
from fem_battery.output.paraview import FIELDS
from fem_battery.output.vtk import time_series
from fem_battery.output.vtu import write_stacked_mesh
from fem_battery.support.arrays import Array, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FRAMES = 7
_CONCENTRATION, _POTENTIAL = FIELDS["electrolyte_concentration"], FIELDS["electrolyte_potential"]
_DRAWN = (PORES, _CONCENTRATION), (PORES, _POTENTIAL), (SOLID, "Stoichiometry")
_PIXELS = 900  # across the cell


class ResolvedFields:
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

    def save(self, folder: str | Path) -> None:
        """Write the files for ParaView. Every rank calls this."""
        with staged(Path(folder), self.comm, adding=True) as stage:
            on_root(self.comm, lambda: self.write(stage))

    def write(self, folder: Path) -> None:
        for placed, stack in self._stacks:
            write = write_stacked_mesh if stack.block.periodic else write_stacked_voxels
            for name in stack.networks if placed.actives else [PORES]:
                stem, nodes = f"{placed.layer.name}_{name}", stack.block.layouts[name].nodes
                pattern = f"fields/{stem}_{{}}.{'vtu' if stack.block.periodic else 'pvti'}"
                for i, path in time_series(folder / f"{stem}.pvd", self.time, pattern):
                    fields = self._nodal(placed, name, self.states[i]).items()
                    values = {key: _by_copy(stack, name, each)[:, nodes] for key, each in fields}
                    write(path, placed.start, stack, name, values)

    def _figure(self, state: Array) -> "Figure":
        length = self.averages.numbering.x.max()
        height = max(stack.scale * stack.block.size[1] for _, stack in self._stacks)
        if all(stack.block.periodic for _, stack in self._stacks):  # copies can fill more
            height = max(height, length / 6)
        pictures: dict[str, list] = {}
        for placed in self.averages.numbering.placed:
            for label, picture in self._pictures(placed, state, length, height):
                pictures.setdefault(label, []).append(picture)

        return draw_section(pictures, length, height)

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
        for name, label in _DRAWN if placed.actives else _DRAWN[:2]:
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
