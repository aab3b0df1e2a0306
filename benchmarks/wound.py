"""Time a 2C discharge of a 21700 cell's section, with a temperature field and a tab on each foil.

mpiexec -n 2 python benchmarks/wound.py [STEP]
"""

import sys
import time

from fem_battery.support.parallel import MPI

import fem_battery as fb

roll = fb.Wound(
    inner_radius=2e-3,
    height=0.065,
    negative_collector=fb.Collector(thickness=12e-6, tabs=fb.Tab(edge="outer")),
    positive_collector=fb.Collector(thickness=16e-6, tabs=fb.Tab(edge="inner")),
)
# Typical values, in W/(m K).
heat = fb.Heat(conductivity={"negative": 1.7, "separator": 0.16, "positive": 2.1})
(step,) = sys.argv[1:] or ["Discharge at 2C"]
start, cpu = time.perf_counter(), time.process_time()
solution = fb.simulate("lgm50", step, model=fb.P3D(roll, heat=heat), thermal="field")
if MPI.COMM_WORLD.rank == 0:
    print(solution.notes[0], solution.statistics, solution.inputs["resolution"], sep="\n")
    print(f"{solution.time[-1]:.0f} s simulated, to {solution['Temperature [K]'][-1]:.1f} K.")
    print(f"{time.perf_counter() - start:.0f} s, and {time.process_time() - cpu:.0f} s of CPU.")
