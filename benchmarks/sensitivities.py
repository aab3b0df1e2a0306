"""What sensitivities cost: beside plain runs, and at equal accuracy beside PyBaMM's.

    python benchmarks/sensitivities.py [PYBAMM_PYTHON] [--search SIDE]

The first table is of ten keys. The second is of the four in tests/data/reference/sensitivities.csv,
which each side must meet to 0.5% of each column's greatest value. sensitivities_settings.json holds
each side's cheapest few settings that do, and ``--search`` finds them again. PyBaMM has every
advantage that speed.py gives it. The times are CPU times on one thread, and the least of many.
"""

import argparse
import json
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from peer import DATA, ROOT, PyBaMM, peer_case
from peer_search import TARGET, Trial, search
from speed import LADDERS, OURS, THEIRS, resolution_of, timed, worker_settings

import fem_battery as fb

STORED = Path(__file__).with_name("sensitivities_settings.json")
STEP, ALLOWED = fb.parse_step("Discharge at 1C for 3600 s"), 0.005
FOUR = {  # each key, with PyBaMM's name for it
    "cell.negative.particles.diffusivity": "Negative particle diffusivity [m2.s-1]",
    "cell.positive.particles.rate_constant": "Positive electrode exchange-current density [A.m-2]",
    "cell.electrolyte.transference_number": "Cation transference number",
    "cell.negative.particles.surface_area": "Negative electrode active material volume fraction",
}
TEN = [*FOUR, "cell.positive.thickness", "cell.separator.porosity", "cell.negative.transport"]
TEN += ["cell.positive.particles.radius", "cell.electrolyte.conductivity", "soc"]
MESHES = {
    "default settings": None,
    "a coarse resolution": fb.Resolution(elements=(1, 1, 1), degree=4, radial_elements=2),
    "Resolution()": fb.Resolution(),
}
STARTS = {OURS: (1, 1, 1, 2, 3, 4, 3e-4), THEIRS: (12, 5, 12, 4, 3, 0.5, 1e-4, 1, False, 0)}
# The search steers by the RMS error, which is about this share of the greatest.
PEAKED = 0.3


class WorstTrial(Trial):
    """Its error is the greatest, scaled so that what is allowed is the search's target."""

    @property
    def error(self):
        return float(np.nan_to_num(abs(self.errors).max() * PEAKED, nan=np.inf))


class Race:
    def __init__(self, cell, folder, peer):
        self.cell, self.peer, self._solvers = cell, peer, {}
        path = ROOT / "tests/data/reference/sensitivities.csv"
        times, _, *self.right = np.loadtxt(path, delimiter=",", skiprows=1).T
        names = list(FOUR.values())
        self.case = peer_case(cell, folder, "cell", times, cell.capacity, sensitivities=names)

    def trial(self, settings, found, cost):
        shares = np.subtract(found, self.right) / np.abs(self.right).max(axis=1, keepdims=True)
        return WorstTrial(settings, shares.ravel() * TARGET / (ALLOWED * PEAKED), cost)

    def ours(self, settings, repeats):
        """With no ``repeats``, the cost is a count of the solver's work, and not a time."""
        resolution = resolution_of(settings) if settings else None
        if resolution not in self._solvers:
            options = {"period": 36, "resolution": resolution, "sensitivities": list(FOUR)}
            self._solvers[resolution] = partial(fb.Simulation(self.cell, **options).run, STEP)
        solution, seconds = timed(self._solvers[resolution], repeats or 1)
        work = solution.statistics["unknowns"] * solution.statistics["sensitivity_solves"]
        found = list(solution.sensitivities.values())
        if solution.steps[0].ended_by != "time":
            return self.trial(settings, np.nan, np.inf)
        return self.trial(settings, found, min(seconds) if repeats else work)

    def theirs(self, settings, repeats):
        answer = self.peer.solve(self.case, worker_settings(settings), repeats)
        if "failure" in answer:
            return self.trial(settings, np.nan, np.inf)
        cost = min(answer["seconds"], default=answer["work"])
        return self.trial(settings, answer["sensitivities"], cost)

    def finalists(self, side, stored, rounds):
        ladders = LADDERS[side]
        start = dict(zip(ladders, STARTS[side], strict=True))
        start |= {name: v for each in stored[:1] for name, v in each.items() if name in ladders}
        attempt = partial(self.ours if side == OURS else self.theirs, repeats=0)
        best = [t.settings for t in search(attempt, ladders, start, rounds) if t.error <= TARGET]
        if not best:
            raise SystemExit(f"{side} did not meet the reference.")
        return best[:4] if side == OURS else [*({**e, "compile": True} for e in best[:2]), best[0]]

    def run(self, stored):
        """The sides take turns, so that a slow spell falls on both."""
        rows = {"fem_battery, tuned": [], "fem_battery, by default": [], THEIRS: []}
        for _ in range(12):
            rows["fem_battery, tuned"] += [self.ours(each, 5) for each in stored[OURS]]
            rows["fem_battery, by default"].append(self.ours({}, 5))
            rows[THEIRS] += [self.theirs(each, 5) for each in stored[THEIRS]]
        best = {name: min(trials, key=Trial.rank) for name, trials in rows.items()}
        print(f"| Solver | Time | Greatest error | PyBaMM {self.peer.release}'s time over it |")
        print("|---" * 4 + "|")
        for name, trial in best.items():
            error, ratio = 100 * ALLOWED * trial.error / TARGET, best[THEIRS].cost / trial.cost
            print(f"| {name} | {1e3 * trial.cost:.2f} ms | {error:.2f}% | {ratio:.1f} |")


def beside_plain_runs(cell):
    print("| Load | Settings | Plain | With ten | Ratio | Ratio with the building |")
    print("|---" * 6 + "|")
    log = fb.parse_step(
        f'Follow "{DATA}/measured/NMC_25degC_DriveCycle.csv" with discharge negative'
    )
    for load, step, rounds in ("1C", STEP, 20), ("drive cycle", replace(log, duration=1000.0), 4):
        for name, resolution in MESHES.items():
            given = [{"resolution": resolution, "sensitivities": keys} for keys in (None, TEN)]
            solvers = [partial(fb.Simulation(cell, **each).run, step) for each in given]
            solvers += [partial(fb.simulate, cell, step, **each) for each in given]
            times = [[min(timed(each, 2)[1]) for each in solvers] for _ in range(rounds)]
            plain, ten, first, first_ten = 1e3 * np.min(times, axis=0)
            ratios = f"{ten / plain:.1f} | {first_ten / first:.1f}"
            print(f"| {load} | {name} | {plain:.1f} ms | {ten:.1f} ms | {ratios} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", nargs="?", help="the Python of an environment that has PyBaMM")
    parser.add_argument("--search", choices=(OURS, THEIRS), help="only find that side's settings")
    parser.add_argument("--rounds", type=int, default=8, help="of that search")
    parser.add_argument("--only-peer", action="store_true", help="leave out the first table")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cell = replace(fb.load_cell(DATA / "bpx/nmc_pouch_v0.json"), soc=1)
    if not arguments.search and not arguments.only_peer:
        beside_plain_runs(cell)
        print()
    if not arguments.python:
        return
    stored = json.loads(STORED.read_text())
    with tempfile.TemporaryDirectory() as folder:
        race = Race(cell, folder, PyBaMM(arguments.python))
        if side := arguments.search:
            stored[side] = race.finalists(side, stored[side], arguments.rounds)
            STORED.write_text(json.dumps(stored, indent=2) + "\n")
        else:
            race.run(stored)


if __name__ == "__main__":
    main()
