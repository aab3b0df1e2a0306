"""Cells with a double layer, and a model's response at a real frequency."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np

import fem_battery as fb
from fem_battery.models.request import Request
from fem_battery.physics.kinetics import Kinetics


def layered(cell, capacitance=0.2, **changes):
    """Every kind of particle has this capacitance, and any other ``changes``."""
    cell, changes = fb.load_cell(cell), {"double_layer_capacitance": capacitance, **changes}
    electrodes = {
        name: replace(each, particles=[replace(kind, **changes) for kind in each.particles])
        for name, each in cell.electrodes.items()
    }
    return replace(cell, **electrodes)


def request_for(cell, resolution, **geometries):
    options = {"kinetics": Kinetics(), "lumped": False, "comm": MPI.COMM_SELF, "compiled": True}
    return Request(cell=cell, geometries=geometries, resolution=resolution, **options)


def solve_exactly(dae):
    """Tighten the resolved model's GMRES, which is as loose as Newton's method allows."""
    if hasattr(dae.solver, "_tolerance"):
        dae.solver._tolerance = 1e-10
    return dae


def laplace_impedance(dae, rates):
    """In Ω m², at rest, for a current that goes as exp(rate t). Z is analytic, so that fixes it."""
    found, u = [], solve_exactly(dae).initial_state()
    dae.weigh(u, np.empty(u.size))
    for rate in rates:
        dae.linearise(0.0, u, float(rate))
        response = np.zeros(u.size)
        response[dae.load_row] = 1.0
        dae.solve(response)
        found.append(-response[dae.outputs["Voltage [V]"].indices].item())
    return dae.cell.total_area * np.array(found)
