"""Compile the kernels before the tests, half on each of two cores.

Otherwise every test process, and every MPI rank that a test starts, would compile them all.
"""

import gc
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

import fem_battery as fb

STEP = "Discharge at 1C for 1 s"


def blobs():
    return (np.sin(np.indices((16, 16, 16)) / 2).sum(axis=0) > -0.5).astype(np.uint8)


def compiled_loop_and_images():
    cell = fb.load_cell("kokam")
    fb.simulate(cell, STEP)
    fb.impedance(cell, 1.0, double_layer_capacitance=0.2)
    regular = fb.CahnHilliard(plateau=3.4, interaction_energy=2e-20, gradient_energy=5e-10)
    small = fb.Particles(material=fb.load_material("lfp"), radius=1e-8, model=regular)
    fb.simulate(replace(cell, positive=replace(cell.positive, particles=[small])), STEP)
    fb.homogenise(blobs(), voxel_size=1e-6, bounds=True)


def models_that_snes_steps():
    coarse = fb.Resolution(elements=(1, 1, 1), degree=1)
    circles = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
    meshed = {"mesh_resolution": 10, "particle_degree": 1}
    for options in (
        {"model": fb.P3D(fb.Pouch(elements=2), solver="columns")},
        {"time_loop": "snes"},
        {"model": fb.Resolved(**meshed), "positive": circles},
        {"model": fb.TwoScale(**meshed), "positive": circles},
    ):
        fb.simulate("kokam", STEP, resolution=coarse, **options)
    heated = fb.P3D(heat=fb.Heat(conductivity=1, heat_capacity=2e6, cooling=[]))
    fb.simulate("kokam", STEP, model=heated, thermal="field", resolution=coarse)
    fb.simulate("kokam", STEP, model=fb.Resolved(image={"voxel_size": 3e-6}), positive=blobs())


def prepare():
    warnings.simplefilter("ignore")
    gc.set_threshold(200_000)  # sweeping the compiler's objects would take a tenth of the time


if __name__ == "__main__":
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, spawn, prepare) as pool:
        for job in [pool.submit(compiled_loop_and_images), pool.submit(models_that_snes_steps)]:
            job.result()
