"""Run the cases of ``test_pouch_mpi.py`` on this job's ranks, and print the results as JSON."""

import gc
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np

import fem_battery as fb
from fem_battery.models.porous.columns import ColumnPreconditioner

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
warnings.simplefilter("ignore", fb.ModelWarning)
foils = {
    "negative_collector": fb.Collector(thickness=2e-6, tabs=fb.Tab(centre=0.01, width=0.02)),
    "positive_collector": fb.Collector(thickness=3e-6, tabs=fb.Tab(edge="left")),
}
# A light cell, or a jump at the held surface, would take six times as many time steps.
held = fb.Cooling(on="top", temperature=298.15)
along = fb.Heat(conductivity=np.diag([0.2, 1e4]), heat_capacity=2e6, cooling=held)
across = replace(along, conductivity=0.2, cooling=replace(held, on="front", coefficient=1e3))
models = {
    "heated": fb.P3D(fb.Pouch(elements=2), heat=along),
    "tabs": fb.P4D(fb.Pouch(elements=2, **foils)),
    "multigrid": fb.P3D(fb.Pouch(height=0.01, elements=(20, 1)), solver="multigrid", heat=across),
    "half": fb.P3D(fb.Pouch(elements=2, positive_collector=fb.Collector(thickness=3e-6))),
    "one column": fb.P3D(),
    "long separator": fb.P3D(fb.MeshFile(folder / "cell.msh", unit=1e-6)),
}
# With many ranks on few cores each message is slow, so the runs are as short as can be.
steps = ["Discharge at 4C for 0.2 s", "Hold at 4 V for 0.1 s"]
coarse = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, tolerance=1e-3)
light = fb.Thermal(
    density=20, specific_heat=1000, volume=1e-6, surface_area=1e-3, heat_transfer_coefficient=10
)
metal = fb.LithiumMetal(exchange_current_density=10)
cell, results = replace(fb.load_cell("kokam"), thermal=light), {}
for name, model in models.items():
    thermal = "field" if model.heat else "lumped"
    own = replace(cell, negative=metal) if name == "half" else cell
    solution = fb.simulate(own, steps, model=model, resolution=coarse, period=0.1, thermal=thermal)
    soc = solution.fields.at("Electrode SOC", -1)
    results[name] = {
        "voltage": solution.voltage.tolist(),
        "current": solution.current.tolist(),
        "warming": solution["Temperature [K]"][-1] - cell.temperature,
        "salt": solution.profiles.electrolyte_concentration[-1].tolist(),
        "last row": {
            name: float(column[-1]) - cell.temperature * name.endswith("[K]")
            for name, column in solution.series.items()
        },
        "drift": solution.lithium_drift,
        "unknowns": solution.statistics["unknowns"],
        "points": comm.allgather(soc.size),
        "reacting": comm.allgather(int(np.isfinite(soc).sum())),
    }
    solution.fields.save(folder / f"{name} on {comm.size}")
    gc.collect()
# PETSc holds each for as long as its solver lives, and the last run has none.
results["left over"] = sum(isinstance(each, ColumnPreconditioner) for each in gc.get_objects())


def broken_at_the_top(points):
    return np.where(points[:, 1] > 0.08, np.nan, 0.1)


try:
    zone = fb.Zone(region="negative", transport=broken_at_the_top)
    fb.simulate("kokam", steps, model=fb.P3D(fb.Pouch(elements=3), zone), resolution=coarse)
except fb.InputError as error:
    results["errors"] = comm.allgather(str(error))
if comm.rank == 0:
    print(json.dumps(results))
