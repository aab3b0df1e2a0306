"""Accuracy against time for the P2D model, beside PyBaMM's DFN with IDAKLU.

    python benchmarks/speed.py PYBAMM_PYTHON -o out-speed

Each side tries a range of settings on each curve. Those results are kept in the output folder, and
plotted. Then each side's cheapest settings within 0.25 mV RMS are timed in turn, in one run. PyBaMM
may grade its radial mesh and compile its functions. Its time is a repeat solve of a built model;
ours is a whole call of ``simulate``, which sets up the model each time. Both use one thread, and
the times are CPU times.
"""

import argparse
import itertools
import json
import time
import warnings
from pathlib import Path

import numpy as np
from peer import DATA, ROOT, PyBaMM, peer_case

import fem_battery as fb
from fem_battery.output.page import new_figure
from fem_battery.protocol.phrases import parse_step

TARGET = 0.25e-3  # V RMS
CURVES = {  # cell, current in A
    "kokam_fast": ("kokam", 1.3),
    "kokam_slow": ("kokam", 0.13),
    "nmc_pouch_1C": (DATA / "bpx/nmc_pouch_v0.json", 12.5),
    "lfp_18650_1C": (DATA / "bpx/lfp_18650.json", 2.0),
    "chen2020_0.5C": (DATA / "bpx/chen2020.json", 2.5),
    "nmc_pouch_2C_lumped": (DATA / "bpx/nmc_pouch_v1.json", 25.0),
    "drive_cycle": (DATA / "bpx/nmc_pouch_v0.json", None),
}


class Curve:
    """One load on one cell, for both sides, with its right answer."""

    def __init__(self, name, folder):
        source, current = CURVES[name]
        self.name, self.cell = name, fb.load_cell(source)
        self.thermal = "lumped" if "lumped" in name else "isothermal"
        if current:
            path = ROOT / "tests/data/reference" / f"{name}.csv"
            self.times, self.voltage = np.loadtxt(path, delimiter=",", skiprows=1).T[:2]
            self.step = parse_step(f"Discharge at {current} A for {self.times[-1]} s")
        else:
            path = DATA / "measured/NMC_25degC_DriveCycle.csv"
            self.step = parse_step(f'Follow "{path}" with discharge negative')
            self.times, current = self.step.load.time, self.step.load.values.tolist()
            # Both sides converge to this: PyBaMM's finest settings below say by how much.
            self.voltage = self.ours({"tolerance": 1e-6})["voltage"]
        options = {"thermal": self.thermal}
        self.case = peer_case(self.cell, folder, name, self.times, current, options=options)

    def ours(self, settings, repeats=1):
        seconds = []
        for _ in range(repeats):
            start = time.process_time()
            solution = fb.simulate(
                self.cell,
                self.step,
                min_voltage=1,
                max_voltage=5,
                thermal=self.thermal,
                period=self.times[1],
                resolution=fb.Resolution(**settings),
            )
            voltage = np.interp(self.times, solution.time, solution.voltage)
            seconds.append(time.process_time() - start)
        return {"voltage": voltage, "seconds": seconds, "unknowns": solution.statistics["unknowns"]}

    def score(self, settings, answer):
        error = np.sqrt(np.mean((answer.get("voltage", np.nan) - self.voltage) ** 2))
        seconds = min(answer.get("seconds", [np.inf]))
        error = float(np.nan_to_num(error, nan=np.inf))
        return {"settings": settings, "error": error, "seconds": seconds}


def our_settings(name):
    meshes = [((1, 1, 1), 2), ((1, 1, 1), 3), ((1, 1, 1), 4), ((2, 1, 2), 3)]
    radial = [(2, 4), (3, 4), (4, 6), (6, 4), (7, 4)]
    tolerances = [1e-2, 5e-3, 3e-3, 2e-3, 1e-3, 5e-4]
    if name == "drive_cycle":
        meshes, radial, tolerances = meshes[:1], radial[:2], tolerances[:3]
    keys = "elements", "degree", "radial_elements", "radial_degree", "tolerance"
    grid = itertools.product(meshes, radial, tolerances)
    return [{}, *(dict(zip(keys, (*x, *r, tol), strict=True)) for x, r, tol in grid)]


def their_settings(name):
    """Meshes from coarse to fine, in families; a family stops once it is well within the target."""
    stretches, tolerance = (0, 1), 1e-6 if name == "drive_cycle" else 1e-5
    if name == "kokam_fast":
        counts, radii = (20, 30, 40), [(n, 25) for n in (100, 150, 200, 280)]
    elif name == "drive_cycle":
        counts, radii, stretches = (6,), [(n, n) for n in (16, 24, 36)], (1,)
    else:
        counts, radii = (4, 6, 10, 16, 24), [(n, n) for n in (5, 8, 12, 20, 32)]
    for x, stretch in itertools.product(counts, stretches):
        common = {"x": (x, max(x // 3, 3), x), "stretch": stretch, "tolerance": tolerance}
        yield [{**common, "r": r} for r in radii]


def passing(trials):
    """Those within the target, cheapest first."""
    return sorted((t for t in trials if t["error"] <= TARGET), key=lambda t: t["seconds"])


def search(curve, peer):
    def attempt(settings):
        return curve.score(settings, peer.solve(curve.case, settings, 1))

    theirs = [attempt({"x": (20, 20, 20), "r": (20, 20), "tolerance": 1e-4})]
    for family in their_settings(curve.name):
        for settings in family:
            theirs.append(attempt(settings))
            if theirs[-1]["error"] < (1 if curve.name == "drive_cycle" else 0.8) * TARGET:
                break
    # The solver's own options, on the meshes that did best.
    best = 1 if curve.name == "drive_cycle" else 3
    for trial in passing(theirs)[:best]:
        for tolerance in trial["settings"]["tolerance"] * np.array([10, 100, 1000])[:best]:
            theirs.append(attempt({**trial["settings"], "tolerance": tolerance}))
    theirs += [attempt({**each["settings"], "compile": True}) for each in passing(theirs)[:best]]
    return theirs


def plot(results, path):
    figure = new_figure(12, 6)
    for axes, (name, sides) in zip(figure.subplots(2, 4).flat, results.items(), strict=False):
        for side, trials in sides.items():
            points = [(t["seconds"], 1e3 * t["error"]) for t in trials]
            (dots,) = axes.loglog(*zip(*points, strict=True), ".", alpha=0.6, label=side)
            axes.plot(*points[0], "*", color=dots.get_color(), markersize=13, label="its default")
        axes.tick_params(which="minor", labelbottom=False)
        axes.axhline(1e3 * TARGET, color="grey", linewidth=0.8)
        axes.set(title=name, xlabel="Time [s]", ylabel="RMS error [mV]")
    for axes in figure.axes[len(results) :]:
        axes.axis("off")
    figure.axes[-1].legend(*figure.axes[0].get_legend_handles_labels(), loc="center")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has PyBaMM")
    parser.add_argument("curves", nargs="*", default=list(CURVES))
    parser.add_argument("-o", "--output", type=Path, default=Path("out-speed"))
    parser.add_argument("--keep", action="store_true", help="reuse PyBaMM's search")
    arguments = parser.parse_args()
    arguments.output.mkdir(exist_ok=True)
    warnings.simplefilter("ignore")
    peer, results = PyBaMM(arguments.python), {}

    print("| Curve | fem_battery | RMS error | PyBaMM | RMS error | Ratio |\n" + "|---" * 6 + "|")
    for name in arguments.curves:
        curve, kept = Curve(name, arguments.output), arguments.output / f"{name}-pybamm.json"
        if not (arguments.keep and kept.exists()):
            kept.write_text(json.dumps(search(curve, peer)))
        theirs = json.loads(kept.read_text())
        ours = [
            curve.score(each, curve.ours(each, 1 if name == "drive_cycle" else 2))
            for each in our_settings(name)
        ]
        results[name] = {"fem_battery": ours, "PyBaMM": theirs}

        # One timing is noisy, so the best few of each side are timed again, in turn.
        finalists = [
            [trial["settings"] for trial in passing(side)[:n]]
            for side, n in ((ours, 6), (theirs, 3))
        ]
        (rounds, repeats), mine, others = (1, 1) if name == "drive_cycle" else (3, 5), [], []
        for _ in range(rounds):
            mine += [curve.score(each, curve.ours(each, repeats)) for each in finalists[0]]
            others += [curve.score(s, peer.solve(curve.case, s, repeats)) for s in finalists[1]]
        a, b = passing(mine)[0], passing(others)[0]
        cells = [f"{1e3 * t['seconds']:.1f} ms | {1e3 * t['error']:.2f} mV" for t in (a, b)]
        print(f"| {name} | {' | '.join(cells)} | {b['seconds'] / a['seconds']:.1f} |", flush=True)
        (arguments.output / f"{name}-best.json").write_text(json.dumps([a, b]))
    plot(results, arguments.output / "speed.png")


if __name__ == "__main__":
    main()
