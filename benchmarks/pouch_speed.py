"""P3D and P4D beside PyBaMM's BasicDFNUnstructured, at equal accuracy.

    python benchmarks/pouch_speed.py PYBAMM_PYTHON

The case is a 3C discharge of a patch whose porosity, and so B, ripples in the plane. PyBaMM draws a
uniform current from the positive face, where ours is at one potential, so the solid is made to
conduct well. For each target, each side has the fastest of its settings that is that close to a
refined run of ours. Times are CPU seconds: for PyBaMM, of a repeat solve of a built model; for us,
of a whole call of ``simulate``. Set OPENBLAS_NUM_THREADS=1, or idle threads will be counted.
"""

import argparse
import math
import tempfile
import time
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, PyBaMM, peer_case

import fem_battery as fb

TARGETS = 1e-3, 0.5e-3, 0.25e-3  # V RMS
SIDE, RIPPLE, RATE = 300e-6, 0.5, 3
TIMES = np.arange(0.0, 1101, 10)


def our_settings(plane, x, degree, radial=2, tolerance=1e-3):
    through = {"elements": (x, 1, x), "degree": degree}
    return plane, {**through, "radial_elements": radial, "tolerance": tolerance}


def their_settings(axes, plane, x, r):
    points = {"x": [x, x // 3, x], "plane": dict.fromkeys("yz"[3 - axes :], plane), "r": [r, r]}
    return {**points, "stretch": 1.5, "tolerance": 1e-4}


OURS = {
    2: [our_settings(*each) for each in [(2, 2, 1), (3, 2, 1), (2, 1, 2), (2, 2, 2), (4, 3, 1)]],
    3: [our_settings(*each) for each in [(2, 1, 1), (1, 1, 2), (2, 2, 1)]],
}
REFINED = {2: our_settings(4, 4, 3, 6, 1e-6), 3: our_settings(3, 2, 2, 5, 1e-5)}
THEIRS = {
    axes: [their_settings(axes, *each) for each in ladder]
    for axes, ladder in {
        2: [(4, 10, 10), (5, 15, 12), (6, 21, 16), (8, 27, 20), (10, 36, 24)],
        3: [(3, 10, 10), (4, 15, 12), (5, 21, 16), (6, 27, 20)],
    }.items()
}


def zones(cell):
    def zone(name, region):
        def porosity(points):
            return region.porosity * (
                1 + RIPPLE * np.cos(np.pi * points[:, 1:] / SIDE).prod(axis=1)
            )

        exponent = math.log(region.transport, region.porosity)
        return fb.Zone(region=name, porosity=porosity, transport=lambda p: porosity(p) ** exponent)

    return [zone(*each) for each in cell.electrodes.items()]


def ours(cell, axes, plane, resolution, repeats=1):
    pouch = fb.Pouch(height=SIDE, patch=True, elements=plane)
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        solution = fb.simulate(
            cell,
            f"Discharge at {RATE}C for {TIMES[-1]} s",
            model={2: fb.P3D, 3: fb.P4D}[axes](pouch, zones(cell)) if axes > 1 else "p2d",
            resolution=fb.Resolution(**resolution),
            period=TIMES[1],
            profile_period=TIMES[-1],  # PyBaMM, too, keeps only the voltage
        )
        seconds.append(time.process_time() - start)
    unknowns = solution.statistics["unknowns"]
    return {"voltage": solution.voltage, "seconds": seconds, "unknowns": unknowns}


def compare(cell, axes, peer, case, compiled):
    reference = ours(cell, axes, *REFINED[axes])["voltage"]

    def error(answer):
        return np.sqrt(np.mean((answer.get("voltage", np.inf) - reference) ** 2))

    def tried(name, settings, answer):
        seconds, size = min(answer.get("seconds", [math.inf])), answer.get("unknowns")
        print(
            f"  {name} {settings}: {size} unknowns, {1e3 * error(answer):.3f} mV, {seconds:.3f} s"
        )
        return error(answer), seconds

    print(f"{axes}D: P2D is {1e3 * error(ours(cell, 1, 1, {})):.2f} mV RMS away")
    mine = [tried("ours", each, ours(cell, axes, *each, repeats=3)) for each in OURS[axes]]
    case, ladder = {**case, "axes": axes}, [{**s, "compile": compiled} for s in THEIRS[axes]]
    theirs = [tried("PyBaMM", each, peer.solve(case, each, 3)) for each in ladder]
    for target in TARGETS:
        a, b = (
            min((t for e, t in side if e < target), default=math.nan) for side in (mine, theirs)
        )
        print(
            f"{axes}D, {1e3 * target:g} mV: {a:.3f} s against {b:.3f} s, {b / a:.1f}×", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("python", help="the Python of an environment with PyBaMM")
    parser.add_argument("--compile", action="store_true", help="let PyBaMM compile each model")
    arguments = parser.parse_args()
    peer = PyBaMM(arguments.python)
    warnings.simplefilter("ignore", fb.ModelWarning)
    cell = fb.load_cell(DATA / "bpx/nmc_pouch_v1.json")
    conducting = {name: replace(each, conductivity=1e3) for name, each in cell.electrodes.items()}
    capacity = cell.capacity * SIDE**2 / cell.total_area
    cell = replace(cell, area=SIDE**2, pairs=1, capacity=capacity, **conducting)
    with tempfile.TemporaryDirectory() as folder:
        case = peer_case(cell, folder, "patch", TIMES, RATE * capacity, ripple=RIPPLE, side=SIDE)
        for axes in (2, 3):
            compare(cell, axes, peer, case, arguments.compile)


if __name__ == "__main__":
    main()
