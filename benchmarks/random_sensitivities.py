"""Sensitivities to every numeric key of random cells and protocols, beside central differences.

    python benchmarks/random_sensitivities.py COUNT [--first SEED] [--keys N]

Each case is a random cell, perhaps with lumped heat, ageing, hysteresis or a double layer, taken
through a random protocol. Two figures are printed for each key's worst result, over that result's
greatest value: the difference from central differences on one mesh at a tight tolerance, which
checks the derivative itself; and the error at default settings, against a far finer run.
"""

import argparse
import sys
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, ROOT

import fem_battery as fb
from fem_battery.protocol.experiment import Experiment
from fem_battery.studies.key_names import KeyNames
from fem_battery.studies.keys import Keys

sys.path.append(str(ROOT / "tests"))
from ageing_cases import EVERYTHING
from central_differences import misses
from random_cases import base_cells, random_cell, random_protocol

THERMAL = fb.load_cell("lgm50").thermal
TIGHT = fb.Resolution(elements=(2, 1, 2), degree=3, radial_elements=4, tolerance=1e-9)
# Added to each result's size: in V, or as a share of the run's time or of its greatest charge.
FLOOR = 1e-3


def random_case(random, bases):
    cell = replace(random_cell(random, bases), soc=random.uniform(0.2, 0.9), thermal=THERMAL)
    extras = [{}, EVERYTHING, {"double_layer_capacitance": 0.2}][
        random.choice(3, p=[0.5, 0.3, 0.2])
    ]
    particles = [replace(each, **extras) for each in cell.negative.particles]
    cell = replace(cell, negative=replace(cell.negative, particles=particles), resistance=1e-3)
    return cell, random_protocol(random, cell), {"thermal": random.choice(["isothermal", "lumped"])}


def every_key(cell, steps, options):
    """One name for each value that can have an effect."""
    named = {tuple(slots): name for name, slots in KeyNames(cell, None)._slots.items() if slots}
    idle = Keys(cell, options, list(named.values())[:200]).idle(Experiment.of(steps).distinct)
    return [name for name in list(named.values())[:200] if name not in idle]


def default_errors(cell, steps, keys, options):
    """For each key: of the voltage's, RMS over its own RMS; and of the durations', at worst."""
    ours = fb.simulate(cell, steps, sensitivities=keys, **options)
    used = ours.inputs["resolution"]
    finer = {"degree": 5, "radial_degree": 5, "tolerance": min(used["tolerance"] / 30, 1e-6)}
    finer["elements"] = [max(2 * n, 4) for n in used["elements"]]
    finer["radial_elements"] = min(max(2 * used["radial_elements"], 8), 200)
    resolution = fb.Resolution(**used | finer)
    right = fb.simulate(cell, steps, sensitivities=keys, resolution=resolution, **options)
    rows = [regular_rows(each, options["period"]) for each in (ours, right)]
    both = sorted(rows[0].keys() & rows[1].keys())
    a, b, found = ours.sensitivities, right.sensitivities, {}
    for key in keys:
        x, y = (s[key][[r[place] for place in both]] for s, r in zip((a, b), rows, strict=True))
        lasts = abs(a.duration[key] - b.duration[key]).max()
        found[key] = (
            np.sqrt(np.mean((x - y) ** 2)) / (np.sqrt(np.mean(y**2)) + FLOOR),
            lasts / (abs(b.duration[key]).max() + FLOOR * right.time[-1]),
        )
    return found


def regular_rows(solution, period):
    """By their step and their count of periods in it, leaving out each step's start and end."""
    starts = np.array([step.start for step in solution.steps])[solution["Step"] - 1]
    counts = (solution.time - starts) / period
    regular = np.flatnonzero((abs(counts - counts.round()) < 1e-6) & (counts > 0.5))
    return {(solution["Step"][i], round(counts[i])): i for i in regular}


def summary(name, values):
    values = 100 * np.array(values)
    unknown, values = np.isnan(values).sum(), values[~np.isnan(values)]
    quantiles = ", ".join(f"{q}%: {np.percentile(values, q):.2g}" for q in (50, 90, 99, 100))
    print(f"{name}, in per cent, of {values.size} keys. {quantiles}; {unknown} more are NaN")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--keys", type=int, help="so many of each case's, at random")
    arguments, bases = parser.parse_args(), base_cells(DATA if DATA.is_dir() else None)
    warnings.simplefilter("ignore")
    exact, usual, left_out = [], [], 0
    for seed in range(arguments.first, arguments.first + arguments.count):
        cell, steps, options = random_case(random := np.random.default_rng(seed), bases)
        keys = [str(k) for k in random.permutation(every_key(cell, steps, options))]
        keys = keys[: arguments.keys]
        try:
            plain = fb.simulate(cell, steps, **options)
            options["period"] = float(f"{max(plain.time[-1] / 2000, 0.01):.1g}")
            ours = misses(cell, steps, keys, options | {"resolution": TIGHT}, floor=FLOOR)
            default = default_errors(cell, steps, keys, options)
        except (fb.SolverError, AssertionError) as error:
            left_out += 1
            print(f"{seed}: left out: {error!r:.300}", flush=True)
            continue
        exact += map(max, ours.values())
        usual += default.values()
        worst = [max(each, key=lambda key: max(each[key])) for each in (ours, default)]
        print(
            f"{seed}: {len(keys)} keys; {max(ours[worst[0]]):.1e} from differences ({worst[0]}); "
            f"{max(default[worst[1]]):.1e} by default ({worst[1]})",
            flush=True,
        )
    print(f"{left_out} of {arguments.count} cases were left out.")
    summary("From central differences", exact)
    summary("Error of the voltage's by default", [each[0] for each in usual])
    summary("Error of the durations' by default", [each[1] for each in usual])


if __name__ == "__main__":
    main()
