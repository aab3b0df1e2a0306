"""The impedance spectrum: its cost beside PyBaMM's, and its error on random cells.

    python benchmarks/impedance.py speed PYBAMM_PYTHON [--search]
    python benchmarks/impedance.py random COUNT

The speed is that of a repeat solve of the reference spectrum's 71 frequencies. PyBaMM is timed on
its default mesh, and on the cheapest that is within 0.2%, which ``--search`` finds again.

A random cell's spectrum is compared with a complex solve at each frequency, on a far finer mesh.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle threads spin, and that would count as CPU time

import sys
import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, ROOT, PyBaMM, peer_case

import fem_battery as fb
from fem_battery.studies.added_layer import with_double_layer

sys.path.insert(0, str(ROOT / "tests"))
from dense_spectrum import dense_impedance
from random_cases import base_cells, random_cell

TARGET, CAPACITANCE = 2e-3, 0.2
BEST = {"x": [24, 3, 24], "r": [3, 7], "face_stretch": 1.8, "spectral": True, "rust": True}


def speed(python, search):
    table = np.loadtxt(ROOT / "tests/data/reference/impedance.csv", delimiter=",", skiprows=1)
    hertz, reference = table[:, 0], 1e-3 * (table[:, 1] + 1j * table[:, 2])
    cell, peer = replace(fb.load_cell(DATA / "bpx/nmc_pouch_v0.json"), soc=0.5), PyBaMM(python)
    names = (f"{side} electrode double-layer capacity [F.m-2]" for side in ("Negative", "Positive"))
    more = {"parameters": dict.fromkeys(names, CAPACITANCE), "frequencies": hertz.tolist()}

    with tempfile.TemporaryDirectory() as folder:
        options = {"surface form": "differential"}
        case = peer_case(cell, folder, "cell", [0], 0.0, options=options, **more)

        def theirs(settings, repeats=1):
            found = peer.solve(case, settings, repeats)
            z = np.array(found["real"]) + 1j * np.array(found["imaginary"])
            return min(found["seconds"], default=0), np.abs(z / reference - 1).max()

        def ours(**options):
            start = time.process_time()
            z = simulation.impedance(hertz, **options).z
            return time.process_time() - start, np.abs(z / reference - 1).max()

        best = cheapest(theirs) if search else BEST
        simulation = fb.Simulation(with_double_layer(cell, CAPACITANCE))
        runs = {
            "fem_battery, default, with its estimate": ours,
            f"PyBaMM {peer.release}, default": lambda: theirs({}),
            f"PyBaMM {peer.release}, within 0.2%": lambda: theirs(best),
        }
        turns = [[run() for run in runs.values()] for _ in range(12)]
    found = np.min(turns, axis=0)
    print(f"{'':42}{'CPU [ms]':>10}{'error':>10}{'ours / it':>11}")
    for name, (seconds, error) in zip(runs, found, strict=True):
        print(f"{name:42}{1e3 * seconds:10.1f}{error:10.3%}{found[0, 0] / seconds:11.2f}")


def cheapest(solve):
    """Lower each count in turn while the target holds, at the best grading for a modest mesh."""

    def error(settings):
        print(settings, f"{(found := solve(settings, 0)[1]):.3%}", flush=True)
        return found

    best = {"x": [40, 6, 40], "r": [12, 12], "spectral": True}
    gradings = [{"face_stretch": s} for s in (1, 1.4, 1.8, 2.2, 2.6)] + [{"x_stretch": 1.5}]
    best = min((best | each for each in gradings), key=error)
    for share in (0.6, 0.85):
        for name, place in [("r", 0), ("r", 1), ("x", 1), ("x", 2), ("x", 0)]:
            while best[name][place] > 3:
                counts = list(best[name])
                counts[place] = max(int(share * counts[place]), 3)
                if error(best | {name: counts}) > TARGET:
                    break
                best[name] = counts
    best = min(({**best, "rust": each} for each in (False, True)), key=lambda s: solve(s, 10)[0])
    print("Cheapest:", best)
    return best


def random_spectrum(seed, bases):
    """Its true and estimated errors, and whether it was said to miss its aim."""
    random = np.random.default_rng(seed)
    cell = replace(random_cell(random, bases), soc=random.uniform(0.02, 0.98))
    cell = with_double_layer(cell, random.choice([0, *10 ** random.uniform(-2, 0.5, 5)]))
    if random.random() < 0.2:
        cell = replace(cell, negative=fb.LithiumMetal(exchange_current_density=10))
    hertz = np.geomspace(10 ** random.uniform(-5, 0), 10 ** random.uniform(0.5, 5.5), 9)
    start = time.process_time()
    found = fb.impedance(cell, hertz)
    seconds, near = time.process_time() - start, 3.0 ** -np.arange(7, 0, -1)
    cuts = [*near, *(1 - near[::-1])]
    fine = fb.Resolution(degree=4, spacing=[cuts] * 3, radial_elements=12, radial_grading=12)
    error = np.abs(found.z / dense_impedance(cell, hertz, fine) - 1).max()
    return error, found.error, any("over the aim" in note for note in found.notes), seconds


def random_cells(count):
    # A blend's materials start at different potentials, so it is not at rest.
    bases = [c for c in base_cells(DATA) if len(c.positive.particles) == 1]
    rows = []
    for seed in range(count):
        rows.append(random_spectrum(seed, bases))
        print(
            seed,
            "error {:.1e}, estimated {:.1e}, warned {}, {:.2f} s".format(*rows[-1]),
            flush=True,
        )
    error, estimate, warned, seconds = np.array(rows).T
    print(f"Error: median {np.median(error):.4%}, greatest {error.max():.4%}")
    print(f"Error over its estimate: median {np.median(error / estimate):.2f},", end=" ")
    print(f"greatest {max(error / estimate):.2f}. Warned of: {warned.sum():.0f}")
    print(f"CPU seconds: median {np.median(seconds):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.ModelWarning)
    match sys.argv[1:]:
        case ["speed", python, *flags] if flags in ([], ["--search"]):
            speed(python, bool(flags))
        case ["random", count]:
            random_cells(int(count))
        case _:
            sys.exit(__doc__)
