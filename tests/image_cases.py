"""Invented images, which stand for the ways that real ones come."""

import numpy as np
from scipy.ndimage import gaussian_filter

VOXEL = 0.4e-6
NOISE = gaussian_filter(np.random.default_rng(0).normal(size=(40, 40, 40)), 2.5)
BASE = (np.quantile(NOISE, 0.35) < NOISE).astype("u1")


def three_phase():
    return np.where((BASE == 1) & (np.roll(BASE, 2, 1) == 0), 2, BASE).astype("u1")


def cylinder():
    """Label 2 is outside it."""
    row, column = np.indices((40, 40))
    return np.where((row - 19.5) ** 2 + (column - 19.5) ** 2 > 400, 2, BASE).astype("u1")


def particle_ids():
    grid = np.indices((32, 32, 32))
    number = 1 + 16 * (grid[0] // 8) + 4 * (grid[1] // 8) + grid[2] // 8
    return np.where(((grid % 8 - 3.5) ** 2).sum(0) < 12, number, 0).astype("u2")


def blind_and_linked():
    """A wide pore opens on the first face. In the second image one voxel joins it to a channel."""
    blind = np.ones((24, 10, 10), "u1")
    blind[:, 1:3, 1:3] = blind[:21, 4:9, 2:9] = 0
    linked = blind.copy()
    linked[0, 3, 2] = 0
    return blind, linked
