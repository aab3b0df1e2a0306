"""Lithium, charge and energy balance: in each element, and over long runs."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.models.porous.domain import through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.parameters.constants import FARADAY
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.bdf import BDF, STEPPED
from fem_battery.stepping.history import GAMMA

COARSE = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=3, tolerance=1e-3)
CYCLE = ["Discharge at 2C", "Rest for 1 minute", "Charge at 1C", "Hold at 4.2 V until C/2"]


@pytest.fixture(scope="module")
def cell():
    """Kokam's, with a transference number that depends on the concentration."""
    kokam = fb.load_cell("kokam")
    electrolyte = replace(kokam.electrolyte, transference_number="0.45 - 0.2 * tanh(x / 1000)")
    return replace(kokam, electrolyte=electrolyte)


def test_each_element_gains_the_lithium_that_flows_through_its_faces(cell):
    resolution = fb.Resolution()
    domain = through_thickness(cell, resolution)
    model = MacroModel(cell, domain, resolution, Kinetics(), lumped=False)
    model.load.value = 1.0
    stepper = BDF.of(model, model.initial_state(), resolution.tolerance)
    stepper.start(0)
    space, layout = domain.space, model.layout
    per_cell = space.weights.shape[1]
    # A flux unknown at an element's end is the flux there.
    ends = np.take_along_axis(
        space.dofs, np.argsort(space.flux_points[space.dofs, 0])[:, [0, -1]], axis=1
    )
    while stepper.state.t < 60:
        assert stepper.advance(60.0) == STEPPED
        k, u = stepper.state.degree, stepper.u
        rate = np.diff(GAMMA[: k + 1]) @ stepper.differences[1 : k + 1] / stepper.state.h
        gain = model.observer.salt * rate[layout.scalars[0]]
        for kind in model.kinds:
            held = kind.sites * (kind.anatomy.volumes @ kind.solid(rate))
            gain[kind.nodes] += model.observer.volumes[kind.nodes] * held
        anions, ionic, solid = (u[flux][ends] for flux in layout.fluxes)
        inflow = -np.diff(anions + ionic)[:, 0] * cell.area / FARADAY
        # Rounding only, beside the 1e-5 mol/s that the current carries.
        assert gain.reshape(-1, per_cell).sum(axis=1) == pytest.approx(inflow, rel=0, abs=1e-15)
        assert (ionic + solid) * cell.area == pytest.approx(1.0, rel=1e-10)
    assert np.abs(inflow).max() > 1e-6


def test_a_hundred_cycles_do_not_drift(cell):
    solution = fb.simulate(cell, CYCLE, repeat=100, resolution=COARSE, period=1e4)
    assert len(solution.steps) == 400
    assert min(step.charge for step in solution.steps[::4]) > 0.5 * cell.capacity
    assert solution.lithium_drift < 1e-9


def test_memory_grows_only_by_the_rows_that_are_kept(cell):
    def peak(cycles):
        tracemalloc.start()
        fb.simulate(cell, CYCLE, repeat=cycles, resolution=COARSE, period=1e4)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    # A cycle's eight rows and four step records take 6 kB; its 200 states would take 250 kB.
    assert (peak(36) - peak(12)) / 24 < 10_000


def test_the_charge_passed_is_the_lithium_moved(cell):
    solution = fb.simulate(cell, CYCLE)
    positive = cell.positive
    sites = positive.sites(positive.particles[0]) * cell.area
    moved = sites * (solution["Positive electrode SOC"] - solution["Positive electrode SOC"][0])
    assert FARADAY * moved / 3600 == pytest.approx(solution["Discharge capacity [A.h]"], abs=1e-12)


def test_an_insulated_cell_keeps_the_heat_that_the_terminals_did_not_deliver(cell):
    """With flat open-circuit potentials, the heat is exactly I (U - V)."""

    def flat(electrode, volts):
        (particles,) = electrode.particles
        material = replace(particles.material, ocp=volts)
        return replace(electrode, particles=replace(particles, material=material))

    thermal = fb.Thermal(
        density=2000, specific_heat=900, volume=2e-6, surface_area=1e-2, heat_transfer_coefficient=0
    )
    cell = replace(cell, negative=flat(cell.negative, 0.1), positive=flat(cell.positive, 3.9))
    cell = replace(cell, thermal=thermal, resistance=5e-4)
    fine = fb.Resolution(tolerance=1e-6)
    run = fb.simulate(
        cell, "Discharge at 3C for 600 s", thermal="lumped", resolution=fine, period=1
    )
    heat = np.trapezoid(run.current * (3.8 - run.voltage), run.time)
    stored = 2000 * 900 * 2e-6 * (run["Temperature [K]"][-1] - cell.temperature)
    assert stored == pytest.approx(heat, rel=1e-4)  # the trapezium rule's error
