"""The pouch of data/reference/pouch_3C.csv, whose y and z are our z and y."""

from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_simpson

import fem_battery as fb

HEIGHT, WIDTH, STEP = 0.1528, 0.11, "Discharge at 3C for 1100 s"
REFERENCE = Path(__file__).parent / "data/reference/pouch_3C.csv"
PROBES = np.array([[0.5, 0.5], [0.875, 0.25], [0.875, 0.75], [0.125, 0.5]]) * [HEIGHT, WIDTH]


def pouch(elements):
    def foil(thickness, conductivity, centre):
        tab = fb.Tab(centre=centre, width=0.0275)
        return fb.Collector(thickness=thickness, conductivity=conductivity, tabs=tab)

    geometry = fb.Pouch(
        height=HEIGHT,
        width=WIDTH,
        negative_collector=foil(6e-6, 5.8411e7, 0.0275),
        positive_collector=foil(8e-6, 3.6914e7, 0.0825),
        elements=elements,
    )
    capacity = dict.fromkeys(("negative", "separator", "positive"), 1847 * 913)
    heat = fb.Heat(
        heat_capacity={
            **capacity,
            "negative_collector": 8960 * 385,
            "positive_collector": 2700 * 897,
        },
        cooling=[fb.Cooling(on="faces", coefficient=0.1), fb.Cooling(on="edges", coefficient=500)],
    )
    return fb.P4D(geometry, heat=heat)


def differences(solution):
    """The greatest in the voltage, the mean temperature, and the probes every 100 s."""
    from dolfinx import geometry

    time, volts, mean, *probes = np.loadtxt(REFERENCE, delimiter=",", skiprows=1).T[:7]
    fields, points = solution.fields, np.insert(PROBES, 0, 6e-5, axis=1)
    near = geometry.compute_collisions_points(geometry.bb_tree(fields.mesh, 3), points)
    cells = geometry.compute_colliding_cells(fields.mesh, near, points)
    cells, worst = cells.array[cells.offsets[:-1]], 0.0
    for index, t in enumerate(fields.time):
        ours = fields.function("Temperature [K]", index).eval(points, cells).ravel()
        worst = max(worst, np.abs(ours - [np.interp(t, time, each) for each in probes]).max())
    return (
        np.abs(solution["Voltage [V]"](t=time) - volts).max(),
        np.abs(solution["Temperature [K]"](t=time) - mean).max(),
        worst,
    )


def imbalance(solution):
    """The heat stored and removed, against the integral of a heating that knows of no field.

    It is the greatest gap in a run of one step, over the whole heat. At the end they may cancel.
    """
    made = cumulative_simpson(solution["Total heating [W]"], x=solution.time, initial=0)
    return (
        np.abs(solution["Heat stored [J]"] + solution["Heat removed [J]"] - made).max() / made[-1]
    )
