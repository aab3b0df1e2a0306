"""How far a run that is split in two by ``starting_solution`` is from the whole run.

    python benchmarks/splits.py [CASES]

Each case is a built-in cell in a discharge, a rest and a charge, at random rates and lengths. It is
split between two steps, and also in the middle of one. The figure is the RMS difference
over the second part, in the worst case.
"""

import sys
import warnings

import numpy as np

import fem_battery as fb

SETTINGS = {
    "Default": {},
    "`accuracy=1e-5`": {"accuracy": 1e-5},
    "A given `resolution`, with a tolerance of 1e-6": {"resolution": fb.Resolution(tolerance=1e-6)},
}


def phrases(loads):
    return [f"{words} for {seconds} s" for words, seconds in loads]


def difference(built, whole, first, second):
    earlier = built.run(phrases(first))
    split = built.run(phrases(second), starting_solution=earlier, soc=None)
    # The rows of each second, but for those at a jump, which differ in their order.
    times = np.arange(earlier.time[-1] + 1, min(whole.time[-1], split.time[-1]))
    times = np.setdiff1d(times, [step.start for step in split.steps])
    gap = split["Voltage [V]"](times) - whole["Voltage [V]"](times)
    return 1e3 * np.sqrt(np.mean(gap**2))


def case(seed, options):
    random = np.random.default_rng(seed)
    rates, seconds = random.uniform(0.2, [2, 1]), 2 * random.integers(20, 200, 3)
    words = f"Discharge at {rates[0]:.2f}C", "Rest", f"Charge at {rates[1]:.2f}C"
    loads, cut = list(zip(words, seconds, strict=True)), random.integers(1, 3)
    built = fb.Simulation(("kokam", "lgm50", "lfp")[seed % 3], soc=0.7, period=1, **options)
    whole, half = built.run(phrases(loads)), (words[0], seconds[0] // 2)
    between = difference(built, whole, loads[:cut], loads[cut:])
    return between, difference(built, whole, [half], [half, *loads[1:]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.ModelWarning)
    print("| Settings | Between steps | Within a step |\n|---|---|---|")
    for name, options in SETTINGS.items():
        found = [case(seed, options) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 30)]
        cells = (f"{worst:.2g} mV" for worst in np.max(found, axis=0))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
