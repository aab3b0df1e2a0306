"""The resolved model reacts on the area that ``homogenise`` reports."""

from fem_battery.support.parallel import MPI

import numpy as np
import pytest

from fem_battery.geometry.stacks.share import HIGH, LOW
from fem_battery.models.resolved.specimens import Placement, read_shape, specimen


def test_closed_pores_walls_are_left_out_once():
    image = np.ones((16, 24), dtype=np.uint8)
    image[:, :6] = 0  # a channel along x
    image[4:12, 12:18] = 0  # a closed pore, with nearly as much wall
    reading = {"voxel_size": 1e-6}, MPI.COMM_SELF
    sample = specimen(image, read_shape(image, *reading), *reading)
    layer = sample.share(Placement(1, 1.0, (LOW, HIGH), None), MPI.COMM_SELF, reacting=True)
    assert layer.cut_off > 0.3
    assert layer.bodies[0].surface.areas.sum() / layer.thickness == pytest.approx(
        sample.properties.surface_area
    )
