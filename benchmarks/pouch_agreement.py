"""A tabbed pouch at 2C, beside PyBaMM's 2+1D model, with both sides refined.

    python benchmarks/pouch_agreement.py PYBAMM_PYTHON

PyBaMM cannot be refined in the plane and through the thickness at once in this much memory. Its
converged voltage is that of a fine 1D run, plus what the collectors change on a coarser column,
extrapolated in the plane. It draws a uniform current from the positive tab, where ours is at one
potential, so it should lie a little lower.
"""

import argparse
import tempfile
import warnings
from dataclasses import replace

import numpy as np
from peer import DATA, PyBaMM, peer_case

import fem_battery as fb

HEIGHT, WIDTH, TAB = 0.3, 0.2, 0.04
FOILS = {"negative": (5e-6, 5.96e7, 0.06), "positive": (7.5e-6, 3.77e7, 0.14)}  # m, S/m, tab centre
TIMES = np.arange(0.0, 1701, 50)


def ours(cell, plane, **resolution):
    foils = {
        f"{side}_collector": fb.Collector(
            thickness=thickness, conductivity=sigma, tabs=[fb.Tab(centre=centre, width=TAB)]
        )
        for side, (thickness, sigma, centre) in FOILS.items()
    }
    pouch = fb.Pouch(height=HEIGHT, width=WIDTH, elements=plane or 1, **foils)
    return fb.simulate(
        cell,
        f"Discharge at 2C for {TIMES[-1]} s",
        model=fb.P4D(pouch) if plane else "p2d",
        resolution=fb.Resolution(**resolution),
        period=TIMES[1],
    ).voltage


def peer_parameters():
    """Its y is our z, and its z our y."""
    values = {"Electrode height [m]": HEIGHT, "Electrode width [m]": WIDTH}
    for side, (thickness, sigma, centre) in FOILS.items():
        given = {
            "current collector thickness [m]": thickness,
            "current collector conductivity [S.m-1]": sigma,
            "tab width [m]": TAB + 1e-9,  # so that rounding leaves its end nodes on it
            "tab centre y-coordinate [m]": centre,
            "tab centre z-coordinate [m]": HEIGHT,
        }
        values |= {f"{side.capitalize()} {name}": value for name, value in given.items()}
    return values


def peer_edges(level):
    """Even along the tabs' edge, and graded towards it, so that the error is first order."""
    z = HEIGHT * (1 - np.linspace(1, 0, 3 * level + 1) ** 2)
    return {"y": np.linspace(0, WIDTH, 5 * level + 1).tolist(), "z": z.tolist()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("python", help="the Python of an environment with PyBaMM and scikit-fem")
    peer = PyBaMM(parser.parse_args().python)
    warnings.simplefilter("ignore", fb.ModelWarning)
    cell = fb.load_cell(DATA / "bpx/nmc_pouch_v1.json")
    capacity = cell.capacity * HEIGHT * WIDTH / cell.total_area
    cell = replace(cell, area=HEIGHT * WIDTH, pairs=1, capacity=capacity)

    def show(name, difference):
        print(f"{name}: {1e3 * np.abs(difference).max():.3f} mV at most", flush=True)

    with tempfile.TemporaryDirectory() as folder:
        case = peer_case(cell, folder, "pouch", TIMES, 2 * capacity, parameters=peer_parameters())

        def theirs(**settings):
            return np.array(peer.solve(case, {"stretch": 2, **settings})["voltage"])

        fine = [theirs(x=[n, n // 2, n], r=[n, n], tolerance=1e-7) for n in (40, 80)]
        column = {"x": [4, 2, 4], "r": [6, 6], "tolerance": 1e-6}
        losses = [theirs(**column, edges=peer_edges(n)) - theirs(**column) for n in (2, 4, 8)]
    limits = [2 * losses[i + 1] - losses[i] for i in range(2)]
    converged = fine[1] + limits[1]
    show("PyBaMM, from 40 to 80 points in x and r", fine[1] - fine[0])
    show("PyBaMM, between its last two extrapolations in the plane", limits[1] - limits[0])
    show("PyBaMM, from its finest plane to the extrapolation", limits[1] - losses[2])

    coarse = ours(cell, 8, degree=1, elements=(3, 1, 3), radial_elements=4)
    refined = ours(cell, 12, degree=2, elements=(3, 1, 3), radial_elements=6, tolerance=1e-5)
    show("Ours, from 8 elements of degree 1 to 12 of degree 2", refined - coarse)
    show("What the collectors cost", refined - ours(cell, 0))
    show("Ours less PyBaMM's", refined - converged)
    print(f"PyBaMM at {TIMES[::10].tolist()} s: {converged[::10].round(6).tolist()} V")


if __name__ == "__main__":
    main()
