"""The effective conductivity tensor of a slab's image, from one cell problem for each axis."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.clusters import openings, through_axes
from fem_battery.geometry.images.slab import Slab
from fem_battery.homogenisation.voxels.bounds import Trilinear
from fem_battery.homogenisation.voxels.multigrid import multigrid
from fem_battery.homogenisation.voxels.stencil import VoxelStencil, build_stencil
from fem_battery.support.arrays import Array
from fem_battery.support.progress import progress_bar

TOLERANCE = 1e-6  # on the relative error of each B_ii
BOUNDS_TOLERANCE = 1e-10

type Observer = Callable[[VoxelStencil, Array, int], None]


@dataclass(frozen=True)
class VoxelConduction:
    """Tensors are in the conductivities' unit, with NaN for what was not solved.

    ``openings`` say where each of the slab's conducting voxels leads; see that function.
    ``iterations`` has an entry for each axis that was solved and is not blocked.
    """

    tensor: Array
    lower_bound: Array | None
    upper_bound: Array | None
    openings: NDArray[np.uint8]
    iterations: dict[int, int]

    @property
    def gap(self) -> float:
        """The largest distance between the bounds on a diagonal entry, as a share of that entry."""
        assert self.lower_bound is not None and self.upper_bound is not None
        widths = np.diag(self.upper_bound - self.lower_bound)
        return max((float(widths[i] / self.tensor[i, i]) for i in self.iterations), default=0.0)


def conduct(
    slab: Slab,
    conductivity: Mapping[int, float],
    axes: Sequence[int],
    *,
    bounds: bool = False,
    observer: Observer | None = None,
    label: str | None = "cell problem",
) -> VoxelConduction:
    """Solve along ``axes``. ``observer`` is shown each stencil, chi and axis as they are found.

    Voxels that carry no flux, such as closed pores, are left out of the problem. A blocked axis
    needs no solve, and its row and column are exactly zero.
    """
    comm, size = slab.comm, slab.dimension
    values = np.array([conductivity.get(name, 0.0) for name in slab.labels], float)
    conductors = np.compress(values > 0, slab.labels).tolist()
    through = through_axes(slab, slab.select(conductors))
    spanned = comm.allreduce(int(np.bitwise_or.reduce(through, axis=None)), MPI.BOR)
    leads = openings(through)

    tensor = np.full((size, size), np.nan)
    # Reflection leaves no off-diagonal terms, but they are reported only with both their axes.
    tensor[np.ix_(axes, axes)] = 0
    upper = tensor.copy()
    iterations: dict[int, int] = {}
    open_axes = [axis for axis in axes if spanned >> axis & 1]

    # Periodic axes share one stencil. Each group's voxels wait as bits, to keep the peak low.
    groups = [open_axes] if slab.periodic and open_axes else [[i] for i in open_axes]
    masks = [np.packbits(through & sum(1 << axis for axis in group)) for group in groups]
    del through

    def solve(group: list[int], mask: NDArray, report: Callable[[float], None]) -> None:
        chosen = np.unpackbits(mask, count=slab.own.size).view(bool).reshape(slab.own.shape)
        stencil = build_stencil(slab, values, chosen, None if slab.periodic else group[0])
        chi = {}
        with multigrid(stencil) as solver:
            for axis in group:
                tolerance = BOUNDS_TOLERANCE if bounds else TOLERANCE
                chi[axis] = solver.solve(axis, tolerance, lambda f: report(len(iterations) + f))
                iterations[axis] = solver.iterations
        del solver
        pairs = list(itertools.combinations_with_replacement(group, 2))
        for i, j in pairs:
            total = comm.allreduce(stencil.dissipation(chi[i], i, chi[j], j).sum())
            tensor[i, j] = tensor[j, i] = total / slab.voxels
        for axis in group if observer else ():
            observer(stencil, chi[axis], axis)  # type: ignore[misc]
        if bounds:
            space = Trilinear(slab, values, chosen)
            for i in group:
                chi[i] = space.minimise(stencil.on_grid(chi[i][stencil.own]), i, tensor[i, i])
            for i, j in pairs:
                upper[i, j] = upper[j, i] = space.energy(chi[i], i, chi[j], j)

    with progress_bar(label or "", len(open_axes), show=bool(label) and comm.rank == 0) as report:
        for group, mask in zip(groups, masks, strict=True):
            solve(group, mask, report)
    if not bounds:
        return VoxelConduction(tensor, None, None, leads, iterations)
    margin = 100 * BOUNDS_TOLERANCE * np.diag(np.diag(tensor))  # for the solver's error
    return VoxelConduction(tensor, tensor - margin, upper + margin, leads, iterations)
