"""A pouch with a temperature field at 3C, against PyBaMM's 2+1D model.

    python benchmarks/heat.py BPX_FILE [ELEMENTS ...]

The file is About:Energy's NMC pouch cell. tests/data/reference/README.md describes the reference.
Each row has the greatest differences from it, and the CPU time with and without the field. The
last is the balance of energy with shorter time steps.
"""

import sys
import time
import warnings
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
fine = fb.Resolution(**solution.inputs["resolution"] | {"tolerance": 1e-5})
solution = fb.simulate(cell, STEP, resolution=fine, **options)
print(f"With a tolerance of 1e-5, energy {imbalance(solution):.1e}")
