"""The cells and geometries that the resolved model's tests share."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np

import fem_battery as fb
from fem_battery.models.request import Request
from fem_battery.physics.kinetics import Kinetics

KOKAM = fb.load_cell("kokam")
HALF = replace(KOKAM, negative=fb.LithiumMetal(exchange_current_density=17), min_voltage=3.0)
COARSE = {"mesh_resolution": 10, "particle_degree": 2}
CIRCLES = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
SPHERES = fb.Lattice("sc", solid_fraction=0.39, radius=5e-6)


def build(cell, model, **geometries):
    options = {
        "resolution": fb.Resolution(elements=(4, 2, 12)),
        "kinetics": Kinetics(),
        "lumped": False,
    }
    return model.build(Request(cell=cell, geometries=geometries, comm=MPI.COMM_SELF, **options)).dae


def blobs(side=10):
    """A small image: overlapping balls of active material (1), with a fleck of binder (2)."""
    points = np.moveaxis(np.indices((side,) * 3) + 0.5, 0, -1) / side
    centres = [(0.2, 0.3, 0.3), (0.55, 0.4, 0.5), (0.9, 0.7, 0.6)]
    labels = sum(np.linalg.norm(points - centre, axis=-1) < 0.33 for centre in centres).clip(max=1)
    return np.where((labels == 0) & (points[..., 2] > 0.85), 2, labels).astype(np.uint8)
