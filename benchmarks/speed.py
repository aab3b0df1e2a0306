"""Time at equal accuracy for the P2D model, beside PyBaMM's DFN with IDAKLU.

    python benchmarks/speed.py PYBAMM_PYTHON [CURVE ...] [--search SIDE]

speed_settings.json holds each side's cheapest few settings within 0.25 mV RMS of each converged
curve. They are timed in turn, in one run, and each side keeps its best. The times are CPU times of
repeat solves, on one thread. ``--search`` finds one side's settings again first, and stores them.

PyBaMM has spectral particles, may grade its mesh in x, tunes its solver, returns only the voltage,
and is compiled to C. It also drops its events and the barrier in its OCPs, which only cost time
here. It compiles for some seconds on each curve, once, and caches the result.
"""

import argparse
import json
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from peer import DATA, ROOT, PyBaMM, peer_case
from peer_search import TARGET, Trial, search

import fem_battery as fb

STORED = Path(__file__).with_name("speed_settings.json")
OURS, THEIRS = "fem_battery", "PyBaMM"
CURVES = {  # cell, current in A
    "kokam_fast": ("kokam", 1.3),
    "kokam_slow": ("kokam", 0.13),
    "nmc_pouch_1C": (DATA / "bpx/nmc_pouch_v0.json", 12.5),
    "lfp_18650_1C": (DATA / "bpx/lfp_18650.json", 2.0),
    "chen2020_0.5C": (DATA / "bpx/chen2020.json", 2.5),
    "nmc_pouch_2C_lumped": (DATA / "bpx/nmc_pouch_v1.json", 25.0),
    "drive_cycle": (DATA / "bpx/nmc_pouch_v0.json", None),
}
CONVERGED = {
    "elements": (4, 2, 4),
    "degree": 3,
    "radial_elements": 8,
    "radial_degree": 4,
    "tolerance": 1e-6,
}

_COUNTS = [1, 2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 34, 40, 48]
_TOLERANCES = [1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4, 3e-4, 1e-4, 3e-5, 1e-5]
LADDERS = {
    OURS: {
        **dict.fromkeys(("negative", "separator", "positive", "radial_elements"), _COUNTS),
        **dict.fromkeys(("degree", "radial_degree"), _COUNTS[:7]),
        "tolerance": _TOLERANCES,
    },
    THEIRS: {
        **dict.fromkeys(("x_n", "x_s", "x_p", "r_n", "r_p"), _COUNTS[1:]),
        "x_stretch": [0, 0.5, 1, 1.5, 2],
        "tolerance": [1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6],
        "absolute": [1, 0.01],
        "suppress_algebraic_error": [True, False],
        "dt_init": [0, 0.01, 1],
    },
}
# Where a search starts if nothing is stored, as values in the order of the ladders.
STARTS = {OURS: (1, 1, 1, 3, 3, 4, 2e-3), THEIRS: (8, 3, 8, 4, 4, 0, 3e-4, 0.01, False, 0)}


def our_solver(cell, steps, repeat=1, **options):
    """A function that solves again and again. What is done before it is called is not timed."""
    return partial(fb.Simulation(cell, repeat=repeat, **options).run, steps)


def timed(solve, repeats):
    """The last solution, and the CPU seconds of each solve."""
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        solution = solve()
        seconds.append(time.process_time() - start)
    return solution, seconds


def resolution_of(settings):
    rest = dict(settings)
    elements = [rest.pop(name) for name in ("negative", "separator", "positive")]
    return fb.Resolution(elements=elements, **rest)


def worker_settings(settings):
    """Ours are flat, so that each has a ladder; ``pybamm_worker.build`` describes these."""
    rest = dict(settings)
    return {
        "x": [rest.pop(name) for name in ("x_n", "x_s", "x_p")],
        "r": [rest.pop(name) for name in ("r_n", "r_p")],
        "solver": {name: rest.pop(name) for name in ("suppress_algebraic_error", "dt_init")},
        "spectral": True,
        "events": False,
        "barrier": False,
        "rust": not rest.get("compile"),
        **rest,
    }


class Curve:
    """One load on one cell, for both sides, with its right answer."""

    def __init__(self, name, folder, peer):
        source, current = CURVES[name]
        self.cell, self.peer, self.long = fb.load_cell(source), peer, current is None
        self.thermal = "lumped" if "lumped" in name else "isothermal"
        self._solvers = {}
        if current:
            path = ROOT / "tests/data/reference" / f"{name}.csv"
            self.times, self.voltage = np.loadtxt(path, delimiter=",", skiprows=1).T[:2]
            self.step = fb.parse_step(f"Discharge at {current} A for {self.times[-1]} s")
        else:
            path = DATA / "measured/NMC_25degC_DriveCycle.csv"
            self.step = fb.parse_step(f'Follow "{path}" with discharge negative')
            self.times, current = self.step.load.time, self.step.load.values.tolist()
            # No other code's curve is stored, but PyBaMM must come within the target of this one.
            if not (kept := Path(folder, f"{name}.npy")).exists():
                np.save(kept, self.sampled(self.solver(fb.Resolution(**CONVERGED))()))
            self.voltage = np.load(kept)
        options = {"thermal": self.thermal}
        self.case = peer_case(self.cell, folder, name, self.times, current, options=options)

    def solver(self, resolution):
        if resolution not in self._solvers:
            options = {"min_voltage": 1, "max_voltage": 5, "thermal": self.thermal}
            options |= {"period": self.times[1], "resolution": resolution}
            self._solvers[resolution] = our_solver(self.cell, self.step, **options)
        return self._solvers[resolution]

    def sampled(self, solution):
        return np.interp(self.times, solution.time, solution.voltage)

    def ours(self, settings, repeats):
        """With no ``repeats``, the cost is a count of the solver's work, and not a time."""
        try:
            solution, seconds = timed(self.solver(resolution_of(settings)), repeats or 1)
        except fb.SolverError:
            return Trial(settings, np.nan * self.voltage, np.inf)
        counts = solution.statistics
        work = counts["unknowns"] * (counts["newton_iterations"] + 2 * counts["jacobians"])
        cost = min(seconds) if repeats else work
        return Trial(settings, self.sampled(solution) - self.voltage, cost)

    def theirs(self, settings, repeats):
        answer = self.peer.solve(self.case, worker_settings(settings), repeats)
        if "failure" in answer:
            return Trial(settings, np.nan * self.voltage, np.inf)
        cost = min(answer["seconds"], default=answer["work"])
        return Trial(settings, answer["voltage"] - self.voltage, cost)


def finalists(curve, side, stored):
    """Search, from the best stored settings if there are any, and give the best few."""
    ladders = LADDERS[side]
    start = dict(zip(ladders, STARTS[side], strict=True))
    start |= {name: value for each in stored[:1] for name, value in each.items() if name in ladders}
    # Times are too noisy to steer by, so they only choose among the finalists.
    attempt = partial(curve.ours if side == OURS else curve.theirs, repeats=0)
    trials = search(attempt, ladders, start, rounds=2 if curve.long else 8)
    best = [trial.settings for trial in trials if trial.error <= TARGET]
    if not best:
        raise SystemExit(f"{side} came no nearer than {1e3 * trials[0].error:.2f} mV.")
    if side == OURS:
        return best[: 2 if curve.long else 4]
    # The search uses the Rust backend, which needs no compiler and takes the same steps as C does.
    return [*({**each, "compile": True} for each in best[:2]), best[0]]


def race(curve, settings):
    """Each side's best trial. The sides take turns, so that a slow spell falls on both."""
    (rounds, repeats), ours, theirs = (3, 1) if curve.long else (16, 5), [], []
    for _ in range(rounds):
        ours += [curve.ours(each, repeats) for each in settings[OURS]]
        theirs += [curve.theirs(each, repeats) for each in settings[THEIRS]]
    return min(ours, key=Trial.rank), min(theirs, key=Trial.rank)


def store(stored):
    """Write the settings as JSON, one to a line."""

    def block(entries, indent):
        if isinstance(entries, list):
            lines, ends = map(json.dumps, entries), "[]"
        elif isinstance(entries, dict):
            lines, ends = (f'"{k}": {block(v, indent + "  ")}' for k, v in entries.items()), "{}"
        else:
            return json.dumps(entries)
        inside = ",\n".join(f"{indent}  {line}" for line in lines)
        return f"{ends[0]}\n{inside}\n{indent}{ends[1]}"

    STORED.write_text(block(stored, "") + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has PyBaMM")
    parser.add_argument("curves", nargs="*", default=list(CURVES), help=", ".join(CURVES))
    parser.add_argument("-o", "--output", type=Path, default=Path("out-speed"))
    parser.add_argument(
        "--search",
        nargs="?",
        const="both",
        choices=(OURS, THEIRS, "both"),
        help="search for settings again; PyBaMM's take about ten minutes",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.curves) - set(CURVES):
        parser.error(f"unknown curve {unknown.pop()!r}; expected one of {', '.join(CURVES)}")
    arguments.output.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    peer, stored, winners = PyBaMM(arguments.python), json.loads(STORED.read_text()), {}
    if arguments.search in (THEIRS, "both"):
        stored["release"] = peer.release
    elif stored["release"] != peer.release:
        print(f"The settings were found for PyBaMM {stored['release']}; use --search {THEIRS}.\n")

    print(f"| Curve | fem_battery | RMS error | PyBaMM {peer.release} | RMS error | Ratio |")
    print("|---" * 6 + "|")
    for name in arguments.curves:
        curve, settings = Curve(name, arguments.output, peer), stored.setdefault(name, {})
        for side in (THEIRS, OURS):
            if arguments.search in (side, "both"):
                settings[side] = finalists(curve, side, settings.get(side, []))
                store(stored)
        a, b = race(curve, settings)
        cells = [f"{1e3 * t.cost:.2f} ms | {1e3 * t.error:.3f} mV" for t in (a, b)]
        ratio = f"{b.cost / a.cost:.1f}" if max(a.error, b.error) <= TARGET else "missed: --search"
        print(f"| {name} | {' | '.join(cells)} | {ratio} |", flush=True)
        winners[name] = {OURS: a.settings, THEIRS: b.settings}
    (arguments.output / "winners.json").write_text(json.dumps(winners, indent=2))


if __name__ == "__main__":
    main()
