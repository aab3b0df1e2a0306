"""The electrode tortuosity factor, as a symmetric cell with a blocking electrolyte measures it.

At low frequency the double layer charges evenly, so a current I from the separator ends on the
surface in proportion to its area. The real part of the impedance is the power that this dissipates
over I², and is a third of the ionic resistance tau_e L / (epsilon kappa A) of a transmission line.
Dead-end pores carry this current, though they add nothing to B.
"""

import numpy as np

from fem_battery.geometry.images.clusters import SEEDED, through_axes
from fem_battery.geometry.images.slab import HALO, Slab
from fem_battery.homogenisation.voxels.multigrid import multigrid
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.problem import TOLERANCE
from fem_battery.homogenisation.voxels.stencil import build_stencil


def electrode_tortuosity(slab: Slab, phases: Phases, porosity: float, face: str) -> float | None:
    """``face`` meets the separator. None if no active surface is open to it."""
    assert not slab.periodic
    wet, total = slab.select(phases.transport), slab.comm.allreduce
    mouths = np.zeros_like(wet)
    holds_first, holds_last = slab.start == 0, slab.stop == slab.shape[0]
    end, ours = (0, holds_first) if face == "first" else (-1, holds_last)
    mouths[end] = wet[end] & ours
    chosen = through_axes(slab, wet, mouths) & SEEDED > 0
    del wet, mouths

    # Beyond a mirror face a pore meets its own image, so the image's faces are no surface.
    active = slab.select(phases.active_among(slab.labels), halo=True)[HALO - 1 : 1 - HALO]
    active = np.pad(active, [(0, 0), (1, 1), (1, 1)])
    areas = np.zeros(np.count_nonzero(chosen))
    for axis, shift in np.ndindex(3, 2):
        areas += np.roll(active, 2 * shift - 1, axis)[1:-1, 1:-1, 1:-1][chosen] / slab.spacing[axis]
    if not (area := total(areas.sum())):
        return None

    conductivity = np.array([phases.transport.get(label, 0.0) for label in slab.labels])
    stencil = build_stencil(slab, conductivity, chosen, 0)
    # Seal the current collector.
    if face == "first" and holds_last:
        stencil.codes[len(areas) - np.count_nonzero(chosen[-1]) :, 1] = 0
    if face == "last" and holds_first:
        stencil.codes[: np.count_nonzero(chosen[0]), 0] = 0
    with multigrid(stencil) as solver:
        power = total(areas @ solver.solve_for(areas.copy(), TOLERANCE)[stencil.own])
    # A straight line of n voxels has this in place of n / 3.
    slices = slab.shape[0]
    line = (slices / 3 + 1 / (6 * slices)) * slab.spacing[0] ** 2
    return float(power / area**2 * porosity * slab.voxels / slices / line)
