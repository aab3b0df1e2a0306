"""A pouch with a temperature field at 3C, against PyBaMM's 2+1D model.

    python benchmarks/heat.py BPX_FILE [ELEMENTS ...]

The file is About:Energy's NMC pouch cell. tests/data/reference/README.md describes the reference.
Each row has the greatest differences from it, and the CPU time with and without the field. Then
comes the balance of energy in nine more discharges, by default and with longer time steps.
"""

import sys
import time
import warnings
from itertools import product
from pathlib import Path

import fem_battery as fb

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from heated_pouch import STEP, differences, imbalance, pouch

warnings.simplefilter("ignore", fb.ModelWarning)
cell = fb.load_cell(sys.argv[1])
for elements in map(int, sys.argv[2:] or (4, 8)):
    seconds = {}
    for thermal in ("isothermal", "field"):
        options = {"model": pouch(elements), "thermal": thermal, "period": 2, "profile_period": 100}
        started = time.process_time()
        solution = fb.simulate(cell, STEP, **options)
        seconds[thermal] = round(time.process_time() - started, 1)
    volts, mean, probes = differences(solution)
    print(
        f"{elements} elements, {solution.statistics['unknowns']:,} unknowns: {1e3 * volts:.2f} mV, "
        f"mean {mean:.3f} K, probes {probes:.3f} K, energy {imbalance(solution):.1e}, {seconds} s",
        flush=True,
    )


def looser(solution):
    return fb.Resolution(**solution.inputs["resolution"] | {"tolerance": 5e-4})


for each, (rate, h) in product(("kokam", "lgm50", cell), ((1, 0.1), (3, 0.1), (2, 10))):
    heat = fb.Heat(conductivity=1, heat_capacity=2e6, cooling=fb.Cooling(on="faces", coefficient=h))
    options = {"model": fb.P3D(fb.Pouch(elements=1), heat=heat), "thermal": "field", "period": 0.2}
    step = f"Discharge at {rate}C for {3000 / rate} s"
    usual = fb.simulate(each, step, **options)
    rough = fb.simulate(each, step, resolution=looser(usual), **options)
    work = rough.statistics["newton_iterations"] / usual.statistics["newton_iterations"]
    print(
        f"{usual.inputs['cell'][:20]}, {rate}C, h = {h}: energy {imbalance(usual):.1e}, and "
        f"{imbalance(rough):.1e} for {work:.2f} times the iterations"
    )
