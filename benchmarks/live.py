"""What one second of a controller's loop costs, on a P2D model that is already built.

    python benchmarks/live.py

Each figure is the median of five runs of 600 steps, in process time, at default settings. The
current is constant, or is drawn anew for each step, between a 1C charge and a 1C discharge.
"""

import time

import numpy as np

import fem_battery as fb

STEPS, RUNS = 600, 5
RANDOM = np.random.default_rng(0).uniform(-1, 1, STEPS)
SMOOTH = np.sin(np.arange(STEPS) / 20)
LOADS = {
    "constant": (np.ones(STEPS), False),
    "smooth, by jumps": (SMOOTH, False),
    "smooth, by ramps": (SMOOTH, True),
    "random, by jumps": (RANDOM, False),
    "random, by ramps": (RANDOM, True),
}


def milliseconds(built, currents, ramp):
    live, started = built.start(), time.process_time()
    for current in currents:
        live.step(1.0, current=current, ramp=ramp)
    seconds = time.process_time() - started
    assert live.outputs["Time [s]"] == STEPS
    return 1e3 * seconds / STEPS


if __name__ == "__main__":
    print(f"| Cell | {' | '.join(LOADS)} |\n|{'---|' * (len(LOADS) + 1)}")
    for name in ("kokam", "lgm50", "lfp"):
        built, capacity = fb.Simulation(name, soc=0.6), fb.load_cell(name).capacity
        times = [
            np.median([milliseconds(built, (capacity * rates).tolist(), ramp) for _ in range(RUNS)])
            for rates, ramp in LOADS.values()
        ]
        print(f"| `{name}` | {' | '.join(f'{each:.2f} ms' for each in times)} |")
