"""The P2D model's own direct solver, against a dense one."""

from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.models.porous.domain import through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.load import AMPERES, VOLTS, WATTS


@pytest.mark.parametrize("half", [False, True], ids=["full cell", "half cell"])
@pytest.mark.parametrize(
    ("elements", "degree", "shift", "unit"),
    [
        ((1, 1, 1), 1, 1e14, AMPERES),
        ((3, 2, 4), 4, 1.0, VOLTS),
        ((9, 3, 7), 2, 1e-5, WATTS),
        ((1, 2, 2), 8, 1e-2, AMPERES),
    ],
)
def test_every_equation_is_solved_to_rounding(half, elements, degree, shift, unit):
    cell, random = replace(fb.load_cell("kokam"), soc=0.6), np.random.default_rng(degree)
    if half:
        cell = replace(cell, negative=fb.LithiumMetal(exchange_current_density=10))
    resolution = fb.Resolution(elements=elements, degree=degree, radial_elements=2)
    domain = through_thickness(replace(cell, resistance=1e-3), resolution)
    model = MacroModel(replace(cell, resistance=1e-3), domain, resolution, Kinetics(), False)
    layout, u, model.load.unit = model.layout, model.initial_state(), unit
    u[layout.scalars[0]] *= random.uniform(0.5, 1.5, layout.scalars.shape[1])
    u[layout.fluxes], u[layout.current] = random.normal(size=layout.fluxes.shape), 0.1
    model.linearise(0.0, u, shift)
    matrix = np.zeros((layout.size, layout.size))
    np.add.at(matrix, tuple(layout.pattern()), model.equations.jacobian.entries)
    matrix = matrix[layout.free][:, layout.free]

    exact = random.normal(size=len(matrix))
    rhs = np.ones(layout.size)  # the rows of the unknowns that are not free must be ignored
    rhs[layout.free] = given = matrix @ exact
    model.solver.solve(rhs)
    assert not rhs[~layout.free].any()
    # Each row's rounding, times the cancellation among the terms that were eliminated into it.
    assert (abs(matrix @ rhs[layout.free] - given) < 1e-8 * (abs(matrix) @ abs(exact))).all()
