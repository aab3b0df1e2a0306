"""Mesh and solve seeded random packings, one after another, and check each result.

    python benchmarks/packings.py [--seeds FIRST STOP] [--kind spheres|aligned|tumbled]

Each seed fixes the count (20 to 50), the porosity (0.3 to 0.5) and the spread of sizes (0 to 0.3).
"aligned" and "tumbled" make the particles flat spheroids. The exit status is the number of
packings that failed.
"""

import argparse
import sys
import time

import numpy as np

import fem_battery

KINDS = {
    "spheres": {},
    "aligned": {"aspect_ratio": 0.4},
    "tumbled": {"aspect_ratio": 0.5, "alignment": 0.5},
}


def faults(result: fem_battery.EffectiveProperties, porosity: float) -> list[str]:
    tensor = result.transport_tensor
    checks = {
        "not symmetric": np.array_equal(tensor, tensor.T),
        # The two bounds come from separate solves, in different spaces.
        "below its lower bound": np.linalg.eigvalsh(tensor - result.lower_bound).min() >= 0,
        "above its upper bound": np.linalg.eigvalsh(result.upper_bound - tensor).min() >= 0,
        "not positive": np.linalg.eigvalsh(result.lower_bound).min() > 0,
        "above the porosity": np.linalg.eigvalsh(tensor).max() < result.porosity,
        "wrong porosity": abs(result.porosity - porosity) < 0.003,
    }
    return [fault for fault, passed in checks.items() if not passed]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 50), metavar=("FIRST", "STOP"))
    parser.add_argument("--kind", choices=KINDS, default="spheres")
    arguments = parser.parse_args()

    print("seed count spread porosity   meshed  mean B   gap   wall s")
    seeds, failures = range(*arguments.seeds), 0
    worst_porosity = worst_gap = 0.0
    for seed in seeds:
        random = np.random.default_rng(seed)
        count, spread = int(random.integers(20, 51)), round(random.uniform(0, 0.3), 2)
        porosity = (0.3, 0.35, 0.4, 0.45, 0.5)[seed % 5]
        print(f"{seed:4} {count:5} {spread:6.2f} {porosity:8.2f}", end=" ", flush=True)
        start = time.perf_counter()
        options = {"porosity": porosity, "spread": spread, "seed": seed, **KINDS[arguments.kind]}
        try:
            packing = fem_battery.Packing(count, radius=5e-6, **options)
            result = fem_battery.homogenise(packing, bounds=True)
        except fem_battery.SolverError as error:
            wrong = [str(error)]
        else:
            diagonal = np.diag(result.transport_tensor)
            gap = np.max(1 - np.diag(result.lower_bound) / diagonal)
            print(f"{result.porosity:8.4f} {diagonal.mean():7.4f} {gap:6.2%}", end=" ")
            wrong = faults(result, porosity)
            worst_porosity = max(worst_porosity, abs(result.porosity - porosity))
            worst_gap = max(worst_gap, gap)
        print(f"{time.perf_counter() - start:7.1f}", *wrong, flush=True)
        failures += bool(wrong)
    print(f"{len(seeds) - failures} of {len(seeds)} packings passed.")
    print(f"Porosity within {worst_porosity:.1e}; gap {worst_gap:.2%} at most.")
    return failures


if __name__ == "__main__":
    sys.exit(main())
