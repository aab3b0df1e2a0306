"""The ageing models at their default settings, on cases too long for the tests.

python benchmarks/ageing.py references
python benchmarks/ageing.py random --count 500
python benchmarks/ageing.py lattice
python benchmarks/ageing.py killed
python benchmarks/ageing.py compiling
"""

import argparse
import collections
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from peer import DATA, ROOT
from smaller_particles import for_smaller_particles

import fem_battery as fb
from fem_battery.results.columns import LITHIUM_LOSSES, PLATED
from fem_battery.support.progress import progress_bar

sys.path.insert(0, str(ROOT / "tests"))
import ageing_cases
import random_cases


def references(arguments):
    print("Reference: the greatest error in a potential [mV RMS], a charge [%] and a loss [%]")
    for name in ageing_cases.CASES:
        worst = collections.defaultdict(float)
        for error, allowed in ageing_cases.errors(name, ageing_cases.run(name, DATA)).values():
            worst[allowed] = max(worst[allowed], error)
        print(
            f"{name}: {1e3 * worst[0.25e-3]:.3f}, {100 * worst[5e-4]:.4f}, {100 * worst[5e-3]:.3f}"
        )


def lattice(arguments):
    """The rate constants fall with the radius, so that P2D is the same for every count of cells.

    This graphite's diffusivity is constant. Kokam's has a front, whose mesh error hides the rest.
    """
    lgm50, plating = fb.load_cell("lgm50"), fb.Plating(decay_rate=1e-4, fills_pores=False)
    side = lgm50.negative.thickness / 4
    circles = fb.Lattice("square", solid_fraction=0.6, radius=side * np.sqrt(0.6 / np.pi))
    charge = {"steps": "Charge at 1.5C for 600 s", "soc": 0.1}
    charge["resolution"] = fb.Resolution(tolerance=2e-5)
    cell = fb.with_microstructure(ageing_cases.aged(lgm50, plating=plating), negative=circles)
    line, before = fb.simulate(cell, **charge), np.nan
    print(f"P2D's anode potential falls to {1e3 * line.min_anode_potential:.1f} mV")
    for count in (1, 2, 4, 8, 16):
        slower = replace(plating, rate_constant=plating.rate_constant * 4 / count)
        cell = for_smaller_particles(lgm50, ["negative"], 4 / count)
        model = fb.Resolved(cells=count)
        run = fb.simulate(
            ageing_cases.aged(cell, plating=slower), **charge, negative=circles, model=model
        )
        error = run[PLATED][-1] / line[PLATED][-1] - 1
        print(f"{count} cells: {error:+.3%}, order {np.log2(abs(before / error)):.2f}", flush=True)
        before = error


def killed(arguments):
    """The command is sent SIGKILL three times, each after some checkpoints, and resumed."""
    with tempfile.TemporaryDirectory() as folder:
        case, out = Path(folder, "case.toml"), Path(folder, "out")
        steps = json.dumps(ageing_cases.CYCLE)
        case.write_text(f'cell = "lgm50-ageing"\nrepeat = 40\nsteps = {steps}')
        command = ["fem-battery", "simulate", case, "-o", out, "--resume"]
        command += ["--checkpoint-interval", "0.1"]
        index = out / "checkpoint" / "checkpoint.json"
        for serial in (2, 4, 6):
            process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
            while not index.exists() or json.loads(index.read_text())["serial"] < serial:
                assert process.poll() is None, "it ended before it could be killed"
                time.sleep(0.02)
            process.kill()
            print("Killed:", process.wait(), flush=True)
        subprocess.run(command, check=True, capture_output=True)
        resumed, unbroken = fb.load_solution(out), fb.read_case(case).run()
    print(f"{resumed.time.size} rows against {unbroken.time.size}. The greatest differences:")
    for name in ("Voltage [V]", *LITHIUM_LOSSES):
        print(f"{name}: {abs(resumed[name] - unbroken[name]).max():.1e}")


_COMPILING = """
import sys, time, warnings
import fem_battery as fb
from ageing_cases import EVERYTHING, aged
warnings.simplefilter("ignore")
ec = fb.SEI(law="ec", rate_constant=1e-15, solvent_diffusivity=1e-19, resistivity=0)
cases = {
    "no mechanism": {},
    "every mechanism": EVERYTHING,
    "another combination": {"sei": ec, "plating": fb.Plating(irreversible=True)},
    "every mechanism again": EVERYTHING,
}
if sys.argv[1] != "no mechanism":
    fb.simulate("lgm50", "Rest for 1 s")
start = time.process_time()
fb.simulate(aged("lgm50", **cases[sys.argv[1]]), "Discharge at 1C for 10 s")
print(f"{sys.argv[1]}: {time.process_time() - start:.1f} s of CPU")
"""


def compiling(arguments):
    """From an empty cache, each in a new process."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        for name in (
            "no mechanism",
            "every mechanism",
            "another combination",
            "every mechanism again",
        ):
            command = [sys.executable, "-c", _COMPILING, name]
            subprocess.run(command, cwd=ROOT / "tests", env=environment, check=True)


def random_mechanisms(random, usual):
    """Rates from those of real cells to about a thousand times as fast."""

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def often():
        return bool(random.uniform() < 0.7)

    laws = {
        "reaction": {"exchange_current_density": between(1e-9, 1e-5)},
        "solvent": {"solvent_diffusivity": between(1e-22, 1e-18)},
        "ec": {
            "rate_constant": between(1e-17, 1e-12),
            "solvent_diffusivity": between(1e-21, 1e-17),
        },
    }
    law = str(random.choice(list(laws)))
    sei = fb.SEI(law=law, **laws[law], resistivity=often() * between(1e4, 1e6), fills_pores=often())
    reversible = often()
    plating = fb.Plating(
        rate_constant=between(1e-11, 1e-8),
        alpha_cathodic=random.uniform(0.3, 0.7),
        decay_rate=reversible * often() * between(1e-6, 1e-3),
        irreversible=not reversible,
        fills_pores=often(),
    )
    mechanics = replace(
        usual,
        assists_diffusion=often(),
        loss_rate=often() * between(1e-7, 1e-4 if usual is ageing_cases.GRAPHITE else 1e-6),
        cracks=fb.Cracks(rate_constant=between(1e-20, 1e-17)) if often() else None,
    )
    chosen = {"sei": sei, "plating": plating, "mechanics": mechanics}
    return {name: each if often() else None for name, each in chosen.items()}


def with_hysteresis(random, particles):
    ocp, gap = particles.material.open_circuit_potential, random.uniform(0.002, 0.05)
    hysteresis = fb.Hysteresis(
        lithiation=lambda y: ocp(y) - gap,
        delithiation=lambda y: ocp(y) + gap,
        decay_constant=10 ** random.uniform(0, 3),
        initial_state=random.uniform(-1, 1),
    )
    return replace(particles, material=replace(particles.material, hysteresis=hysteresis))


def random_run(seed, bases):
    random = np.random.default_rng(seed)
    cell = replace(random_cases.random_cell(random, bases), soc=random.uniform())
    cell = ageing_cases.aged(cell, **random_mechanisms(random, ageing_cases.GRAPHITE))
    if random.uniform() < 0.3:
        mechanics = random_mechanisms(random, ageing_cases.NMC)["mechanics"]
        cell = ageing_cases.aged(cell, "positive", mechanics=mechanics)
    for name, electrode in cell.electrodes.items():
        if random.uniform() < 0.3:
            particles = [with_hysteresis(random, each) for each in electrode.particles]
            cell = replace(cell, **{name: replace(electrode, particles=particles)})
    if random.uniform() < 0.2:
        left = np.linspace(1, random.uniform(0.1, 0.9), 5)
        transport, area = left ** random.uniform(1, 5), left ** random.uniform(-0.3, 1)
        coating = fb.Coating(porosity=left, transport=transport, surface_area=area)
        cell = replace(cell, negative=replace(cell.negative, coating=coating))
    if random.uniform() < 0.1:
        half = {"negative": fb.LithiumMetal(exchange_current_density=10), "positive": cell.negative}
        cell = replace(cell, **half, min_voltage=0.005, max_voltage=1.5)
    steps = random_cases.random_protocol(random, cell)
    if "negative" not in cell.electrodes:  # those powers are a full cell's, at 3.5 V
        steps = [step for step in steps if " W" not in step] or ["Discharge at 1C"]
    if random.uniform() < 0.3:
        steps.insert(random.integers(len(steps)), f"Rest for {random.integers(1, 300)} days")
    return cell, steps


def random(arguments):
    bases, drifts, times, ends, failures = random_cases.base_cells(DATA), [], [], [], 0
    missed = 0
    with progress_bar("random", arguments.count, show=True) as show:
        for done in range(arguments.count):
            show(done)
            seed, start = arguments.first + done, time.process_time()
            try:
                solution = fb.simulate(*random_run(seed, bases), accuracy=arguments.accuracy)
            except fb.SolverError as error:
                failures += 1
                print(f"seed {seed}: {error}", flush=True)
                continue
            times.append(time.process_time() - start)
            drifts.append(solution.lithium_drift)
            ends += [step.ended_by for step in solution.steps]
            missed += any("estimated error" in note for note in solution.notes)
            if drifts[-1] > 1e-10 or times[-1] > 10:
                print(f"seed {seed}: drift {drifts[-1]:.1e}, {times[-1]:.0f} s", flush=True)
    print(f"{len(drifts)} finished and {failures} failed; the greatest drift is {max(drifts):.1e}")
    print(f"{missed} warned of their estimated error. Ends: {dict(collections.Counter(ends))}")
    print("CPU [s]: median, 90% and greatest", *np.percentile(times, [50, 90, 100]).round(2))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    studies = "references", "random", "lattice", "killed", "compiling"
    parser.add_argument("study", choices=studies)
    parser.add_argument("--count", type=int, default=500, help="of random cells")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--accuracy", type=float, help="the random runs' aim, in V")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    globals()[arguments.study](arguments)


if __name__ == "__main__":
    main()
