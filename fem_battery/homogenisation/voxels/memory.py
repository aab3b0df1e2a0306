"""Refuse an image that would not fit in memory, before it is read."""

import math
from collections.abc import Callable, Sequence

from fem_battery.support.parallel import MPI, collectively, on_root, ranks_on_machine

import numpy as np

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import HALO
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.numerics.aggregates import LONG
from fem_battery.numerics.petsc_matrices import MAX_INDEX
from fem_battery.support.errors import TooLarge
from fem_battery.support.memory import available_memory, require_memory

# Peak memory, fitted to what benchmarks/images.py measures.
_BYTES_PER_VOXEL, _BYTES_PER_CORNER = 12, 50
_BYTES_PER_UNKNOWN, _COARSE_BYTES_PER_UNKNOWN = 60, 40
_EXCESS = 1.1  # the solid's cell problems and the estimate's hold a little more for each unknown
_MOST_ON_A_RANK = 2**32 - 1  # a rank counts its own voxels in 32 bits


def check_image_size(
    image: Image,
    phases: Phases,
    comm: MPI.Intracomm,
    *,
    bounds: bool,
    solid: bool = False,
    estimate: bool = False,
    parts: int = 1,
) -> None:
    """A few slices give its porosity. Each voxel is cut into ``parts`` along each axis."""

    def conducting() -> float:
        picks = np.unique(np.linspace(0, image.shape[0] - 1, 7)[1:-1].astype(int)).tolist()
        values = image.read(picks)
        networks = (phases.transport, phases.conductivity)
        shares = [np.isin(values, [k for k, v in net.items() if v]).mean() for net in networks]
        if solid:
            active = np.isin(values, phases.active or phases.named, invert=not phases.active)
            shares.append(_EXCESS * active.mean())
        if estimate:  # the apertures join the voxels round each pore too
            from scipy.ndimage import maximum_filter

            wet = np.isin(values, list(phases.transport))
            shares.append(_EXCESS * maximum_filter(wet, 3, axes=range(1, wet.ndim)).mean())
        return max(shares)

    shape = [n * parts for n in image.shape]
    sides = image.voxel_size or [1.0] * len(shape)
    check_grid_size(image.name, shape, sides, conducting, comm, bounds=bounds, solid=solid)


def check_grid_size(
    name: str,
    shape: Sequence[int],
    sides: Sequence[float],
    conducting: Callable[[], float],
    comm: MPI.Intracomm,
    *,
    bounds: bool,
    solid: bool = False,
) -> None:
    """``conducting`` finds the share of the voxels that are unknowns, on rank 0. Collective."""
    ranks, voxels = ranks_on_machine(comm), math.prod(shape)
    halos = 2 * HALO * ranks * voxels / shape[0]
    here = voxels * ranks / comm.size
    fixed = (here + halos) * _BYTES_PER_VOXEL + here * bounds * _BYTES_PER_CORNER * (4 - len(shape))
    uncoarsened = 3 - sum(side < LONG * min(sides) for side in sides)
    if_all_conduct = here * (_BYTES_PER_UNKNOWN + _COARSE_BYTES_PER_UNKNOWN * 2**uncoarsened)
    what = f"{name}: {' × '.join(map(str, shape))} voxels"
    remedy = "Take a part with --crop, or spread the ranks over more machines."
    if solid:
        remedy += " With --particles classes, the solid is not solved."
    with collectively(comm):
        # Where even the labels do not fit, read nothing, and suppose that half of them conduct.
        if fixed > available_memory(ranks):
            require_memory(what, fixed + if_all_conduct / 2, ranks, remedy)
    share = on_root(comm, conducting)
    with collectively(comm):
        require_memory(what, fixed + share * if_all_conduct, ranks, remedy)
        if share * voxels > (limit := min(MAX_INDEX, comm.size * _MOST_ON_A_RANK)):
            raise TooLarge(
                f"{name}: about {share * voxels:.2g} voxels conduct; the limit is {limit:.2g}. "
                "Take a part with --crop, or use more ranks and a PETSc with 64-bit indices."
            )
