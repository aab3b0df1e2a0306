"""How well and how fast ``fit`` finds parameters, from synthetic and from measured data.

    python benchmarks/fitting.py recover            six keys from 1 mV of noise, and the time
    python benchmarks/fitting.py coverage [TRIALS]  how often the intervals hold the truth
    python benchmarks/fitting.py twins              two keys that no data can tell apart
    python benchmarks/fitting.py pybop PYBOP_PYTHON the first again, beside PyBOP with the DFN
    python benchmarks/fitting.py nmc [FOLDER]       About:Energy's NMC pouch
    python benchmarks/fitting.py lgm50 [FOLDER]     the LG M50 at 0, 10 and 25 °C

The synthetic tests are two discharges of the LG M50, solved to a microvolt. Times are CPU times in
one process, after its imports and a first run. A FOLDER gets the fit's results and report.
"""

import argparse
import json
import os
import subprocess
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from peer import DATA, ONE_THREAD
from scipy.signal import lfilter

import fem_battery as fb
from fem_battery.studies.keys import Keys

NEGATIVE, POSITIVE = "cell.negative.particles", "cell.positive.particles"
TRANSPORT = [
    *(f"{NEGATIVE}.diffusivity", f"{POSITIVE}.diffusivity"),
    *(f"{NEGATIVE}.rate_constant", f"{POSITIVE}.rate_constant"),
    *("cell.electrolyte.diffusivity", "cell.electrolyte.conductivity"),
]
# Over the true values. One search from the second ends with the electrodes' kinetics exchanged.
STARTS = {"plain": (1 / 3, 5, 1 / 5, 5, 3, 1 / 2), "trap": (1 / 3, 5, 5, 1 / 5, 3, 1 / 2)}
DISCHARGES = (2.5, 6000), (7.5, 1500)  # A, s
ROWS, NOISE = 601, 1e-3
# A mesh and a tolerance that are PyBaMM's cheapest for 0.25 mV at C/2, from speed.py.
_PEER = {"mesh": [10, 2, 10, 3, 4], "voltage_only": True, "cost": "RootMeanSquaredError"}
PEER_SETTINGS = [
    _PEER | {"optimiser": optimiser, "tolerance": tolerance, "compile": compiled, "patience": 30}
    for optimiser, tolerance, compiled in [
        *(
            ("SLSQP", tolerance, compiled)
            for tolerance in (1e-3, 1e-4)
            for compiled in (True, False)
        ),
        *((name, 1e-4, True) for name in ("L-BFGS-B", "trust-constr", "COBYQA", "IRPropPlus")),
        *((name, 1e-4, True) for name in ("NelderMead", "CMAES")),
    ]
]


@cache
def true_curves(temperature):
    curves = []
    for current, duration in DISCHARGES:
        step, period = f"Discharge at {current} A for {duration} s", duration / (ROWS - 1)
        run = fb.simulate("lgm50", step, period=period, temperature=temperature, accuracy=1e-6)
        curves.append((run.time, run.current, run.voltage))
    return curves


def noises(random, correlation=0.0):
    white = random.normal(0, NOISE, (len(DISCHARGES), 2 * ROWS))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], white)[:, ROWS:]


def synthetic(start, noise, keys=TRANSPORT, **settings):
    """The fit of a cell that is ``start`` times the truth, and its CPU time."""
    cell, _ = Keys(fb.load_cell("lgm50"), {}, keys).scaled(dict(zip(keys, start, strict=True)))
    curves = true_curves(settings.get("options", {}).get("temperature"))
    began = time.process_time()
    tests = [
        {"steps": fb.follow((t, i, v + e))} for (t, i, v), e in zip(curves, noise, strict=True)
    ]
    return fb.fit(cell, keys, tests, **{"workers": 1} | settings), time.process_time() - began


def recover(arguments):
    start = STARTS[arguments.start]
    noise, seconds = noises(np.random.default_rng(0)), {}
    synthetic(start, noise, starts=1)
    for starts in (1, 3):
        result, seconds[starts] = min(
            (synthetic(start, noise, starts=starts) for _ in range(2)), key=lambda each: each[1]
        )
        over_truth = np.multiply(list(result.factors.values()), start)
        print(
            f"{starts} starts: {seconds[starts]:.2f} s, {result.statistics['trials']} trials, "
            f"{1e3 * result.rms_error:.3f} mV; fitted over true values {over_truth.round(3)}"
        )
    print(result)
    return noise, seconds


def coverage(arguments):
    """Each trial has its own noise, and its own start of up to five times out in every key."""
    random, held, scaled, widths, seconds = np.random.default_rng(1), [], [], [], []
    options = {"accuracy": arguments.accuracy}
    for _ in range(arguments.trials):
        start = 5 ** random.uniform(-1, 1, len(TRANSPORT))
        result, took = synthetic(start, noises(random, arguments.correlation), options=options)
        low, high = np.log(np.array(list(result.intervals.values())).T * start)
        held.append((low <= 0) & (high >= 0))
        scaled.append(np.log(np.multiply(list(result.factors.values()), start)))
        widths.append((high - low) / 2)
        seconds.append(took)
        if result.rms_error > 1.3 * NOISE:
            print(f"From {start.round(2)}, it ended at {1e3 * result.rms_error:.2f} mV.")
    print(f"{'Key':42}Held  RMS error  Median half-width")
    rows = np.mean(held, 0), np.sqrt(np.mean(np.square(scaled), 0)), np.median(widths, 0)
    for key, share, error, width in zip(TRANSPORT, *rows, strict=True):
        print(f"{key:42}{share:4.0%}  {error:9.1%}  {width:.1%}")
    print(f"All six at once: {np.all(held, 1).mean():.0%} of {len(held)} trials.")
    print(f"A fit took {np.median(seconds):.2f} s, and at most {max(seconds):.2f} s.")


def twins(_):
    """At one temperature, a rate and its activation energy are one number. A particle's radius R,
    its diffusivity D and its rate constant k appear only as D/R² and k/R."""
    noise, other = noises(np.random.default_rng(0)), f"{POSITIVE}.diffusivity"
    pair = [other, f"{NEGATIVE}.rate_constant", f"{NEGATIVE}.rate_activation_energy"]
    print(synthetic((2, 2, 1), noise, pair, options={"temperature": 308.15})[0], end="\n\n")
    three = [other, *(f"{NEGATIVE}.{name}" for name in ("radius", "diffusivity", "rate_constant"))]
    print(synthetic((2, 1.5, 1, 1), noise, three)[0])


def pybop(arguments):
    noise, ours = recover(arguments)
    tests = [
        {"current": current, "time": np.linspace(0, duration, ROWS).tolist(), "noise": e.tolist()}
        for (current, duration), e in zip(DISCHARGES, noise, strict=True)
    ]
    settings = PEER_SETTINGS[: arguments.settings]
    # The first is run twice, so that its compilation to C is not counted.
    request = {
        "tests": tests,
        "start": STARTS[arguments.start],
        "settings": [settings[0] | {"patience": 0}, *settings],
    }
    worker = [arguments.python, Path(__file__).with_name("pybop_worker.py")]
    given = {"input": json.dumps(request), "text": True, "env": os.environ | ONE_THREAD}
    lines = subprocess.run(worker, stdout=subprocess.PIPE, check=True, **given).stdout.splitlines()
    versions, _, *found = (json.loads(line) for line in lines if line.startswith("{"))
    print(versions)
    for each, result in zip(settings, found, strict=True):
        print(
            f"{each['optimiser']:13} tolerance {each['tolerance']:g}, in C {each['compile']!s:5}:"
            f" {result['seconds']:5.1f} s, of which {result['build']:.1f} to build;"
            f" {result['trials']:4} trials, {1e3 * result['best']:.3f} mV"
            f"{'' if result['reached'] else ', which is not the fit'} {result.get('error', '')}"
        )
    if best := min((each["seconds"] for each in found if each["reached"]), default=0):
        for starts, seconds in ours.items():
            print(f"With {starts} starts, we are {best / seconds:.1f} times as fast as its best.")


def nmc(arguments):
    """C/20, C/2 and 2C are fitted. 1C and the drive cycle are kept out."""
    cell, kept_out = fb.load_cell(DATA / "bpx/nmc_pouch_v1.json"), ("1C", "DriveCycle")
    tests = [
        {
            "name": name,
            "steps": f'Follow "{DATA}/measured/NMC_25degC_{name}.csv" with discharge negative',
            "keep_out": name in kept_out,
        }
        for name in ("Co20", "Co2", "2C", *kept_out)
    ]
    measured(cell, [], tests, arguments)


def lgm50(arguments):
    """C/10 and C/2 are fitted at 0 and 25 °C. They are kept out at 10 °C, and so is 2C."""
    cell, tests = fb.load_cell("lgm50"), []
    for path in sorted(DATA.glob("measured/lgm50/Cell*.csv")):
        _, rate, celsius = path.stem.removesuffix("degC").split("_")
        tests.append(
            {
                "name": f"{rate.replace('p', '.')} at {celsius} °C",
                "steps": last_discharge(path),
                "temperature": 273.15 + float(celsius),
                "soc": "measured",
                "keep_out": celsius == "10" or rate == "2C",
            }
        )
    # The published set has no activation energy for diffusion, and a factor needs one.
    regions = {}
    for name, electrode in cell.electrodes.items():
        kind = electrode.particles[0]
        material = replace(kind.material, diffusivity_activation_energy=20e3)
        regions[name] = replace(electrode, particles=[replace(kind, material=material)])
    energies = "diffusivity_activation_energy", "rate_activation_energy"
    more = [f"{side}.{name}" for name in energies for side in (NEGATIVE, POSITIVE)]
    measured(replace(cell, **regions), more, tests, arguments, cell)


def last_discharge(path):
    """From the last row of the rest before it, to the end of the rest after it."""
    log = fb.follow(path).load
    discharging = np.flatnonzero(log.values > 0.1)
    first = discharging[np.flatnonzero(np.diff(discharging, prepend=-9) > 1)[-1]] - 1
    rows = slice(first, None)
    return fb.follow((log.time[rows] - log.time[first], log.values[rows], log.voltage[rows]))


def measured(cell, more, tests, arguments, published=None):
    """The keys are those of transport and kinetics, and of the electrodes' balance."""
    balance = {f"{side}.active_fraction": (0.8, 1.2) for side in (NEGATIVE, POSITIVE)}
    balance |= {f"{NEGATIVE}.max_stoichiometry": (0.8, 1.2)}
    balance |= {f"{POSITIVE}.min_stoichiometry": (0.8, 1.2)}
    bounds = dict.fromkeys(TRANSPORT, (0.1, 10)) | balance | dict.fromkeys(more, (0.2, 4))
    if arguments.hold_electrolyte:
        bounds = {key: ends for key, ends in bounds.items() if ".electrolyte." not in key}
    options, began = {"thermal": "lumped" if more else "isothermal"}, time.perf_counter()
    result = fb.fit(cell, list(bounds), tests, bounds=bounds, options=options, progress=True)
    print(f"{result}\n\n{time.perf_counter() - began:.0f} s of wall time; starts ended at", end=" ")
    print(", ".join(f"{1e3 * each.rms_error:.1f}" for each in result.starts), "mV.\n")
    print(
        "By simulate, with the published cell and its lower cut-off, in the rows that both reach:"
    )
    squares = {False: [], True: []}
    for test in tests:
        given = {name: test[name] for name in ("soc", "temperature") if name in test}
        given |= options | {"max_voltage": 4.5}
        runs = [fb.simulate(c, test["steps"], **given) for c in (published or cell, result.cell)]
        errors = [run.measurements[0].errors for run in runs]
        rows = min(map(len, errors))
        squares[test["keep_out"]].append([np.mean(each[:rows] ** 2) for each in errors])
        before, after = 1e3 * np.sqrt(squares[test["keep_out"]][-1])
        print(f"{test['name']:16}{before:6.1f} to {after:5.1f} mV")
    for name, rows in zip(("Fitted", "Kept out"), squares.values(), strict=True):
        print("{:16}{:6.1f} to {:5.1f} mV".format(name, *1e3 * np.sqrt(np.mean(rows, 0))))
    if arguments.folder:
        result.save(arguments.folder)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands, add = parser.add_subparsers(required=True), {}
    for run in (recover, coverage, twins, pybop, nmc, lgm50):
        (command := commands.add_parser(run.__name__)).set_defaults(run=run)
        add[run] = command.add_argument
    add[coverage]("trials", type=int, nargs="?", default=50)
    add[coverage]("--correlation", type=float, default=0.0, help="of the noise, from row to row")
    add[coverage]("--accuracy", type=float, help="of the fit's runs, in V")
    add[pybop]("python", help="of an environment that has PyBOP")
    add[pybop]("--settings", type=int, help="try only so many of PyBOP's")
    for run in (recover, pybop):
        add[run]("--start", choices=STARTS, default="plain")
    for run in (nmc, lgm50):
        add[run]("folder", type=Path, nargs="?")
        add[run]("--hold-electrolyte", action="store_true", help="keep its published laws")
    warnings.simplefilter("ignore", fb.ModelWarning)
    arguments = parser.parse_args()
    arguments.run(arguments)


if __name__ == "__main__":
    main()
