"""Choose a window through an image's whole thickness, and say if one is too narrow."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import HALO, Slab, with_slab
from fem_battery.geometry.images.thickness import squared_distances
from fem_battery.homogenisation.voxels.problem import conduct
from fem_battery.models.resolved.specimens import Voxels
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

PARTICLES_ACROSS = 3  # the width that is advised for a window
_BANDS = 4  # through the thickness, in each of which a window should be like the whole
_CANDIDATES, _TRIES = 4, 24  # windows with a path through them, and those tried to find them
_LARGEST_SOLVED = 400**3  # voxels


class Window(NamedTuple):
    """Its ``image``, and a sentence on how like the whole it is."""

    image: Image
    note: str


def choose_window(
    name: str,
    shape: Voxels,
    sides: Sequence[int],
    comm: MPI.Intracomm,
    materials: Mapping[str, Sequence[int]] = {},
) -> Window:
    """One with these ``sides`` across x, in voxels. ``materials`` are a blend's labels. Collective.

    A few that are nearest the whole in porosity, surface and active volumes, band by band, are
    solved for B, and the nearest in all is taken. One that has no path through it is passed over.
    """
    image, phases = shape.image, shape.phases

    def transport(part: Image) -> float:
        def solve(slab: Slab) -> float:
            return float(conduct(slab, phases.transport, [0], label=None).tensor[0, 0])

        return with_slab(part, comm, solve, periodic=False, named=phases.named)

    # With no inert solid, the porosity tells the active volume.
    volumes = materials or ({"active volume": phases.active} if phases.active else {})
    maps = with_slab(
        image, comm, lambda slab: _maps(slab, shape, volumes), periodic=False, named=phases.named
    )
    means, whole = _window_means(maps, (*sides, 1)[:2]), maps.mean(axis=(2, 3))
    scale = np.maximum(whole.mean(axis=1), 1e-300)[:, None, None, None]
    misfit = (((means - whole[..., None, None]) / scale) ** 2).mean(axis=1).sum(axis=0)
    found: list[tuple] = []
    for _ in range(_TRIES):
        if len(found) == _CANDIDATES or not np.isfinite(misfit).any():
            break
        corner = i, k = divmod(int(misfit.argmin()), misfit.shape[1])
        part = image.cropped(
            [slice(None), *(slice(c, c + n) for c, n in zip(corner, sides, strict=False))]
        )
        if (own := transport(part)) > 0:
            found.append((part, misfit[corner], own, means[:, :, i, k].mean(axis=1)))
        # The next overlaps this one by half at most.
        near = zip(corner, sides, strict=False)
        misfit[*(slice(max(c - n // 2, 0), c + n // 2 + 1) for c, n in near)] = np.inf
    widths = " × ".join(f"{1e6 * n * h:.3g}" for n, h in zip(sides, shape.spacing[1:], strict=True))
    if not found:
        raise InputError(
            f"{name}: the budget allows a window {widths} µm wide, and none that was tried has "
            "pores from end to end. Allow more time, or use a shorter load."
        )
    solved = math.prod(image.shape) <= _LARGEST_SOLVED
    aim = transport(image) if solved else float(np.median([each[2] for each in found]))
    part, _, own, amounts = min(found, key=lambda each: each[1] + (each[2] / (aim or 1) - 1) ** 2)
    measures = zip(("porosity", "surface", *volumes), amounts, scale.flat, strict=True)
    excess = {key: amount / usual - 1 for key, amount, usual in measures if usual > 1e-300}
    excess |= {"B": own / aim - 1} if solved and aim else {}
    differences = ", ".join(f"{value:+.1%} in {key}" for key, value in excess.items())
    note = (
        f'To fit the budget, the {name} is the window crop = "{part.crop}", {widths} µm wide. It '
        f"differs from the whole image by {differences}."
    )
    return Window(part, note)


def narrowness(name: str, shape: Voxels, comm: MPI.Intracomm) -> str | None:
    """A caution, if the image is narrower than its thickest particle along a side that varies."""

    def survey(slab: Slab) -> tuple[float, list[bool]]:
        squares = squared_distances(slab, slab.select(shape.active)).max()
        varies = [(slab.own != slab.padded[HALO + 1 : 1 - HALO]).any()]
        varies += [np.diff(slab.own, axis=axis).any() for axis in range(1, slab.dimension)]
        return slab.comm.allreduce(squares, MPI.MAX), list(
            slab.comm.allreduce(np.array(varies, int)) > 0
        )

    squares, varies = with_slab(shape.image, comm, survey, periodic=False)
    diameter = 2 * math.sqrt(squares) * shape.spacing.min()
    # Slots and straight channels are the same at any width.
    sides = [axis for axis in range(1, len(varies)) if varies[0] and varies[axis]]
    axis = min(sides, key=lambda axis: shape.size[axis], default=None)
    if axis is None or shape.size[axis] >= diameter:
        return None
    wanted = PARTICLES_ACROSS * diameter
    voxels = math.ceil(wanted / shape.spacing[axis])
    return (
        f"The {name}'s crop is {1e6 * shape.size[axis]:.3g} µm wide, which is narrower than a "
        f"particle ({1e6 * diameter:.3g} µm), so this says little of the microstructure. Take a "
        f"width of at least {1e6 * wanted:.3g} µm, or {voxels} voxels."
    )


def _maps(slab: Slab, shape: Voxels, volumes: Mapping[str, Sequence[int]]) -> Array:
    """[measure, band, y, z]: sums along x of the porosity, the reacting faces and ``volumes``."""
    phases = shape.phases
    maps = np.zeros((2 + len(volumes), min(_BANDS, slab.shape[0]), *slab.shape[1:]))
    kinds = np.array([np.isin(slab.labels, each) for each in volumes.values()], bool)
    kinds = kinds.reshape(len(volumes), len(slab.labels))
    porosity = np.array([phases.porosity.get(label, 0.0) for label in slab.labels])
    active = kinds.any(axis=0) if volumes else ~np.isin(slab.labels, phases.named)
    for i, layer in enumerate(slab.own):
        band, around = (slab.start + i) * maps.shape[1] // slab.shape[0], np.pad(layer, 1, "edge")
        beside = around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2]
        neighbours = *slab.padded[[HALO + i - 1, HALO + i + 1]], *beside
        maps[0, band] += porosity[layer]
        maps[2:, band] += kinds[:, layer]
        maps[1, band] += active[layer] * sum(
            (porosity > 0)[each].astype(float) for each in neighbours
        )
    return slab.comm.allreduce(maps)


def _window_means(maps: Array, sides: Sequence[int]) -> Array:
    """The maps' means over a window with these sides, for each place of its first corner."""
    for axis, side in zip((2, 3), sides, strict=True):
        sums = np.moveaxis(np.insert(maps.cumsum(axis), 0, 0, axis), axis, 0)
        maps = np.moveaxis(sums[side:] - sums[:-side], 0, axis) / side
    return maps
