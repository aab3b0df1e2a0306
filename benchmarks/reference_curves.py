"""Make the curves of tests/data/reference again with PyBaMM, and compare them with those stored.

    python benchmarks/reference_curves.py PYBAMM_PYTHON FOLDER [CURVE ...]

Each curve is solved by finite volumes on three meshes in x, and on a second mesh in r. The errors
in x and r add up. PyBaMM's error in x has terms of the first and second order, which Richardson's
rule removes from the three meshes; that in r is of the second order. The sizes of the corrections
are printed, and what is left is a small part of them.

The cells go to PyBaMM as BPX files, with no heat of mixing and no barrier at the ends of the OCPs.
"""

import argparse
import tempfile
import warnings
from pathlib import Path

import numpy as np
from peer import ROOT, PyBaMM
from speed import CURVES, Curve

STORED = ROOT / "tests/data/reference"
HEADINGS = {"voltage": "Voltage [V]", "temperature": "Temperature [K]"}
SETTINGS = {"tolerance": 1e-7, "absolute": 0.1, "barrier": False, "events": False, "stretch": 2}
# The points in each electrode of the coarsest mesh, and in each particle. At 1.3 A, the Kokam
# cell's graphite has a steep front.
COARSEST = {"kokam_fast": (20, 160)}
USUALLY = 20, 40


def rms(values):
    return np.sqrt(np.mean(values**2))


def richardson(coarse, fine, order):
    return fine + (fine - coarse) / (2**order - 1)


def extrapolated(peer, case, x, r):
    """The columns of the case, and the voltage's corrections in x and in r."""

    def solved(x, r):
        answer = peer.solve(case, {**SETTINGS, "x": (x, x // 2, x), "r": (r, r)})
        if "failure" in answer:
            raise SystemExit(f"PyBaMM failed on {x} by {r} points: {answer['failure']}")
        return np.array([answer[name] for name in case["columns"]])

    coarse, middle, fine = (solved(n * x, r) for n in (1, 2, 4))
    in_x = richardson(richardson(coarse, middle, 1), richardson(middle, fine, 1), 2) - fine
    in_r = richardson(middle, solved(2 * x, 2 * r), 2) - middle
    return fine + in_x + in_r, in_x[0], in_r[0]


def main():
    names = [name for name, (_, current) in CURVES.items() if current]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("python", help="the Python of an environment that has PyBaMM")
    parser.add_argument("folder", type=Path, help="where to write the curves")
    parser.add_argument("curves", nargs="*", default=names, help=", ".join(names))
    arguments = parser.parse_args()
    if unknown := set(arguments.curves) - set(names):
        parser.error(f"unknown curve {unknown.pop()!r}; expected one of {', '.join(names)}")
    if arguments.folder.resolve() == STORED.resolve():
        parser.error("that would replace the stored curves; write elsewhere, and compare first")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    peer = PyBaMM(arguments.python)
    print(f"PyBaMM {peer.release}, minus the stored curves")
    for name in arguments.curves:
        times, *stored = np.loadtxt(STORED / f"{name}.csv", delimiter=",", skiprows=1).T
        columns = list(HEADINGS)[: len(stored)]
        with tempfile.TemporaryDirectory() as scratch:
            case = Curve(name, scratch, peer).case | {"columns": columns}
            made, in_x, in_r = extrapolated(peer, case, *COARSEST.get(name, USUALLY))
        header = ",".join(["Time [s]", *map(HEADINGS.get, columns)])
        path, table = arguments.folder / f"{name}.csv", np.column_stack([times, *made])
        np.savetxt(path, table, fmt="%.7f", delimiter=",", header=header, comments="")
        voltage, *temperature = made - stored
        words = [f"{1e3 * rms(voltage):.4f} mV RMS", f"{1e3 * abs(voltage).max():.4f} mV at worst"]
        words += [f"{abs(each).max():.4f} K at worst" for each in temperature]
        check = f"corrected by {1e3 * rms(in_x):.3f} mV RMS in x and {1e3 * rms(in_r):.3f} in r"
        print(f"{name}: {', '.join(words)}; {check}", flush=True)


if __name__ == "__main__":
    main()
