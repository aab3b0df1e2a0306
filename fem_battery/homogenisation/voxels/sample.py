"""What to know of an image before it is solved: where the sample lies, and what was assumed."""

from collections.abc import Sequence
from typing import Any

from fem_battery.support.parallel import MPI, on_root

import numpy as np

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import HALO, Slab
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.support.errors import InputError, warn

# Along an axis that is solved, this share of a masked sample must lie on whole lines of voxels.
_STRAIGHT = 0.9
# A seam is a cut if more voxels differ across it than this many times the most between two slices.
_SEAM = 1.5
_ROLES = {"active": "active material", "inert": "inert solid", "porous": "a porous phase"}


def sample_axes(name: str, slab: Slab, axes: list[int], notes: list[str]) -> list[int]:
    """Those of ``axes`` along which a masked sample is a prism, so that it has a B."""
    if not slab.outside:
        return axes
    inside = ~slab.select(slab.outside)
    shares = {}
    for axis in axes:
        whole = inside.all(axis=axis)
        if axis == 0:
            slab.comm.Allreduce(MPI.IN_PLACE, whole, MPI.LAND)
        shares[axis] = slab.fraction(np.broadcast_to(np.expand_dims(whole, axis), inside.shape))
    straight = [axis for axis in axes if shares[axis] >= _STRAIGHT]
    if not straight:
        best = max(axes, key=lambda axis: shares[axis])
        raise InputError(
            f"{name}: only {shares[best]:.0%} of the masked sample runs straight from face to face "
            f"along axis {best}, and B needs {_STRAIGHT:.0%}. Take a part with --crop."
        )
    notes.append(f"The sample fills {slab.inside:.1%} of the image. All figures are the sample's.")
    for axis in axes:
        if axis not in straight:
            notes.append(
                f"Along axis {axis} the sample does not run straight from face to face, so B is "
                "not solved. For it, crop a box inside the sample."
            )
        elif shares[axis] < 0.999:
            notes.append(
                f"The sample's outline changes along axis {axis}, which may lower B by up to "
                f"about {1 - shares[axis]:.1%}."
            )
    return straight


def unmatched_axes(slab: Slab) -> list[int]:
    """Those across which a periodic image's faces differ far more than neighbouring slices do."""
    found = []
    for axis in range(slab.dimension if slab.periodic else 0):
        after = slab.padded[HALO + 1 : 1 - HALO] if axis == 0 else np.roll(slab.own, -1, axis)
        changes = np.zeros(slab.shape[axis])
        ours = changes[slab.start : slab.stop] if axis == 0 else changes
        ours[:] = (slab.own != after).sum(axis=tuple({0, 1, 2} - {axis}))
        slab.comm.Allreduce(MPI.IN_PLACE, changes)
        if changes[-1] > _SEAM * changes[:-1].max(initial=0):
            found.append(axis)
    return found


def label_notes(slab: Slab, phases: Phases, fractions: dict[int, float]) -> list[str]:
    """Which labels were taken as what. The first note lists them all."""
    parts = [
        f"{label} as {_ROLES.get(role := phases.role(label), role)} ({share:.1%})"
        for label, share in fractions.items()
    ]
    parts += [f"{label} as outside the sample" for label in slab.outside]
    notes = [f"Labels were taken as follows: {', '.join(parts)}."]
    if slab.particles:
        (merged,) = set(slab.labels) - set(phases.named)
        notes.append(
            f"The image has {slab.particles:,} particles, each with a label of its own. Together "
            f"they are label {merged} here. A binder is among them, unless --porous names it."
        )
    solids = phases.active_among(fractions)
    if phases.active is None and len(solids) > 1:
        notes.append(
            f"Labels {', '.join(map(str, solids))} are all taken as active material. If one is "
            "binder, name the others with --active."
        )
    return notes


def reading_notes(image: Image) -> list[str]:
    """How the file became a sample of some size and orientation."""
    notes = []
    if image.thresholds:
        levels = ", ".join(f"{level:g}" for level in image.thresholds)
        notes.append(f"Grey values were split at {levels}; those up to the first are label 0.")
    if image.order != tuple(sorted(image.order)) or image.window[0].step < 0:
        axes = ", ".join(map(str, image.order))
        reverse = ", and the first runs backwards" if image.window[0].step < 0 else ""
        notes.append(f"The results are in the cell's axes, which are the file's {axes}{reverse}.")
    if not image.voxel_size:
        notes.append("The voxel size is unknown: give --voxel-size for area and particle sizes.")
    elif image.size_from_file:
        sides = " × ".join(f"{1e6 * side:.4g}" for side in image.voxel_size)
        notes.append(f"The voxel size is {sides} µm, as the file says. --voxel-size replaces it.")
    if len(image.shape) == 2 and not image.cautions:
        notes.append("The image is 2D. If it is a section, its B is not the electrode's.")
    return [*notes, *image.cautions]


def sample_cautions(
    image: Image, slab: Slab, pore: Any, fractions: dict[int, float], unmatched: Sequence[int]
) -> list[str]:
    """Warn of what is most likely not meant. ``pore`` is the option as it was given."""
    cautions = []
    if pore is None and slab.labels == (0, 1) and on_root(slab.comm, image.is_boolean):
        cautions.append(
            f"False is taken as pore, for a porosity of {fractions[0]:.3g}. PoreSpy and TauFactor "
            f"mean pore by True, which gives {1 - fractions[0]:.3g}. Give --pore 0 or --pore 1."
        )
    if unmatched:
        axes = " or ".join(map(str, unmatched))
        cautions.append(
            f"The image's opposite faces do not match across axis {axes}, so wrapping it cuts "
            "pores off. The cuts change B, but are not counted as surface. Mirror boundaries, the "
            "default, suit an image that is not periodic."
        )
    for caution in cautions:
        warn(caution)
    return cautions
