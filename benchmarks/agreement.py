"""Agreement with converged PyBaMM where no stored curve covers it.

    python benchmarks/agreement.py PYBAMM_PYTHON

PyBaMM's error falls as the square of its spacing, so two meshes are extrapolated. Ours aims at
0.02 mV.
"""

import sys
import tempfile
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, PyBaMM, peer_case

import fem_battery as fb


def converged(peer, case, key="voltage"):
    coarse, fine = (
        np.array(
            peer.solve(case, {"x": (n, n // 2, n), "r": (2 * n, 2 * n), "tolerance": 1e-7})[key]
        )
        for n in (20, 40)
    )
    return fine + (fine - coarse) / 3


def compare(name, peer, case, cell):
    step = f"Discharge at {case['current']} A for {case['times'][-1]} s"
    ours = fb.simulate(
        cell, step, period=case["times"][1], min_voltage=1, max_voltage=5, accuracy=2e-5
    )
    error = 1e3 * (ours.voltage - converged(peer, case))
    print(f"{name}: {np.sqrt(np.mean(error**2)):.3f} mV RMS, {np.abs(error).max():.3f} mV at worst")


def main(python, folder):
    peer, times = PyBaMM(python), np.linspace(0, 3500, 101)
    blend = fb.load_cell(DATA / "bpx/nmc_blended.json")
    case = peer_case(blend, folder, "blend", times, 12.5, options={"particle phases": ["1", "2"]})
    compare("Blended NMC cell, 1C", peer, case, blend)

    full = fb.load_cell(DATA / "bpx/nmc_pouch_v0.json")
    options = {"working electrode": "positive"}
    case = peer_case(full, folder, "half", times, 12.5, options=options, foil=15.0)
    half = replace(full, negative=fb.LithiumMetal(exchange_current_density=15.0))
    compare("NMC against lithium, 1C", peer, case, half)

    steps = ["Discharge at 0.13 A for 4000 seconds", "Charge at 0.13 A until 4.2 V"]
    ours = fb.simulate("kokam", steps, accuracy=2e-5).steps[1].duration
    print(f"Kokam's slow recharge: {ours:.1f} s")
    for safeguards in (True, False):
        case = peer_case(fb.load_cell("kokam"), folder, "kokam", [], 0.13)
        seconds = converged(peer, case | {"steps": steps, "safeguards": safeguards}, "seconds")
        print(f"  PyBaMM with{'' if safeguards else 'out'} its safeguards: {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], scratch)
