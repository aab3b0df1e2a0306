"""The double layer on random cells and protocols, and what it costs.

    python benchmarks/double_layer.py random 40 [FIRST_SEED]
    python benchmarks/double_layer.py cost
    python benchmarks/double_layer.py picture docs/double_layer.png

Each random cell is that of ``random_runs.py``, with 0.001 to 10 F/m² on each kind of particle. One
in four is a half cell, and one in four has SEI and plating. Each is run with the default accuracy,
beside a far finer solve and beside the same cell with no layer.
"""

import os
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

import fem_battery as fb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from layer_cases import layered
from random_cases import base_cells, converged, errors, random_cell, random_protocol
from small_models import MODELS


def random_case(seed, bases):
    """The cell with no layer, the cell with one, and the steps."""
    random = np.random.default_rng(seed)
    bare = replace(random_cell(random, bases), soc=random.uniform(0.05, 1))
    if seed % 4 == 1:
        foil = fb.LithiumMetal(exchange_current_density=10 ** random.uniform(0, 2))
        bare = replace(bare, negative=foil, min_voltage=bare.min_voltage + 0.3)
    if seed % 4 == 2:
        films = {"sei": fb.SEI(law="reaction", exchange_current_density=1e-6)}
        kinds = [replace(p, **films, plating=fb.Plating()) for p in bare.negative.particles]
        bare = replace(bare, negative=replace(bare.negative, particles=kinds))

    def with_layer(surface):
        return replace(surface, double_layer_capacitance=10 ** random.uniform(-3, 1))

    changes = {"negative": with_layer(bare.negative)} if seed % 4 == 1 else {}
    for name, electrode in bare.electrodes.items():
        changes[name] = replace(electrode, particles=list(map(with_layer, electrode.particles)))
    return bare, replace(bare, **changes), random_protocol(random, bare)


def timed(cell, steps, **options):
    began = time.process_time()
    return fb.simulate(cell, steps, **options), time.process_time() - began


def random_runs(count, first=0):
    data = Path(os.environ.get("FEM_BATTERY_DATA", ""))
    bases, rows, failed = base_cells(data if (data / "bpx").is_dir() else None), [], []
    for seed in range(int(first), int(first) + int(count)):
        bare, cell, steps = random_case(seed, bases)
        try:
            (plain, before), (run, after) = timed(bare, steps), timed(cell, steps)
            error = errors(run, converged(cell, steps, run))[0]
        except fb.SolverError as failure:
            failed.append(seed)
            print(seed, steps, failure, flush=True)
            continue
        unknowns = run.statistics["unknowns"] / plain.statistics["unknowns"]
        rows.append((1e3 * error, run.lithium_drift, after / before, unknowns))
        if error > 0.25e-3 or after > 10 * before:
            estimate = f"estimated {1e3 * run.voltage_error:.2g} mV"
            print(seed, steps, np.round(rows[-1], 2), estimate, flush=True)
    print(f"{len(failed)} of {count} failed: {failed}")
    names = "Error [mV RMS]", "Lithium's drift", "CPU time, over no layer's", "Unknowns, likewise"
    for name, column in zip(names, np.transpose(rows), strict=True):
        median, most, greatest = np.quantile(column, [0.5, 0.9, 1])
        print(f"{name:26} median {median:.2g}, 90% under {most:.2g}, greatest {greatest:.2g}")


def cost():
    cycle = [
        "Discharge at 1C",
        "Rest for 600 s",
        "Charge at 1C until 4.2 V",
        "Hold at 4.2 V until C/20",
    ]
    pulses = ["Discharge at 2C for 10 s", "Rest for 40 s"] * 10
    for name, options in {"p2d": {}, "p4d": MODELS["p4d"], "resolved": MODELS["resolved"]}.items():
        for label, steps in {"cycle": cycle, "pulses": pulses}.items():
            found = []
            for capacitance in (0.0, 0.2):
                runs = [timed(layered("kokam", capacitance), steps, **options) for _ in range(2)]
                found.append((runs[0][0].statistics["time_steps"], min(t for _, t in runs)))
            (steps_0, time_0), (steps_1, time_1) = found
            print(
                name,
                label,
                f"{steps_0} → {steps_1} time steps, {time_1 / time_0:.1f}× the CPU time",
            )


def picture(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3), layout="constrained")
    axes, steps = figure.subplots(), ["Discharge at 3C for 0.05 s", "Rest for 0.05 s"]
    for capacitance, label in ((0.0, "No double layer"), (0.2, "0.2 F/m²")):
        run = fb.simulate(layered("kokam", capacitance), steps, period=2e-4)
        axes.plot(1e3 * run.time, run.voltage, label=label)
    axes.set(
        xlabel="Time [ms]", ylabel="Voltage [V]", title="Kokam's cell: 3C for 50 ms, then rest"
    )
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"random": random_runs, "cost": cost, "picture": picture}[sys.argv[1]](*sys.argv[2:])
