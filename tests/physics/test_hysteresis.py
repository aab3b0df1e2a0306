"""One-state hysteresis: against its reference, its closed form, and the balance of energy."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb

REFERENCE = Path(__file__).parents[1] / "data" / "reference"
KOKAM = fb.load_cell("kokam")
COARSE = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=3, tolerance=1e-6)
CIRCLES = fb.Lattice("square", solid_fraction=0.4, radius=6.5e-6)
MESH = {"mesh_resolution": 10, "particle_degree": 2, "cells": 2}
GRADED = {"radius": fb.Layers([2e-6, 8e-6])}
MODELS = {
    "p2d": ({}, {}),
    "graded": (GRADED, {}),
    "slabs": ({"shape": "slab", "radius": 2e-6}, {}),
    "p4d": ({}, {"model": fb.P4D(fb.Pouch(elements=2))}),
    "two-scale": ({}, {"model": fb.TwoScale(**MESH), "positive": CIRCLES}),
    "resolved": ({}, {"model": fb.Resolved(**MESH), "positive": CIRCLES}),
}

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def with_gap(gap, decay=10.0, initial=1.0, **changes):
    """The Kokam cell with positive branches this far to either side of a straight OCP."""
    branches = {"lithiation": f"4.5 - x - {gap}", "delithiation": f"4.5 - x + {gap}"}
    hysteresis = fb.Hysteresis(**branches, decay_constant=decay, initial_state=initial)
    old = KOKAM.positive.particles[0]
    material = replace(old.material, ocp="4.5 - x", hysteresis=hysteresis)
    particles = replace(old, material=material, **changes)
    return replace(KOKAM, positive=replace(KOKAM.positive, particles=particles), soc=0.8)


def rms_gap(solution, name):
    table = np.genfromtxt(REFERENCE / name, delimiter=",", names=True)
    own = [solution["Step"] == step for step in table["Step"]]
    ours = [
        np.interp(t, solution.time[rows], solution.voltage[rows])
        for t, rows in zip(table["Time_s"], own, strict=True)
    ]
    return np.sqrt(np.mean((ours - table["Voltage_V"]) ** 2))


def test_the_hysteresis_reference_is_met(data):
    steps = ["Discharge at 1C for 1800 s", "Rest for 600 s", "Charge at C/2 for 1200 s"]
    steps += ["Rest for 600 s", "Discharge at 1C for 1200 s"]
    solution = fb.simulate(data / "bpx" / "nmc_hysteresis.json", steps, period=30)
    assert rms_gap(solution, "hysteresis.csv") < 0.25e-3
    assert solution.lithium_drift < 1e-10
    table = np.loadtxt(REFERENCE / "hysteresis.csv", delimiter=",", skiprows=1)
    profiles = solution.profiles
    for name, theirs in zip(("negative", "positive"), table[-1, 3:], strict=True):
        first, last = profiles.regions[name]
        inside = (profiles.x > first) & (profiles.x < last)
        states = profiles.others["Hysteresis state"][-1, inside]
        curve = np.polynomial.Legendre.fit(profiles.x[inside], states, 4, domain=[first, last])
        assert curve.coef[0] == pytest.approx(theirs, abs=5e-3)  # the mean; as for a loss
        mean = solution[f"{name.capitalize()} hysteresis state"][-1]
        assert mean == pytest.approx(theirs, abs=5e-3)


def test_the_degradation_reference_is_met_and_the_run_says_how_it_was_read(data):
    cell = fb.load_cell(data / "bpx" / "nmc_degradation.json")
    materials = [each.particles[0].material for each in cell.electrodes.values()]
    limits = [(each.min_stoichiometry, each.max_stoichiometry) for each in materials]
    expected = [(0.00458723, 0.70892170), (0.42362134, 0.91201342)]
    np.testing.assert_allclose(limits, expected, atol=1e-8)
    solution = fb.simulate(cell, "Discharge at 1C until 2.7 V", period=30)
    assert rms_gap(solution, "degradation.csv") < 0.25e-3
    assert solution.time[-1] == pytest.approx(3218.0, rel=5e-4)
    assert any("lost 10% of its particles' lithium" in note for note in solution.notes)


@pytest.mark.parametrize("model", MODELS)
def test_the_state_decays_with_the_change_of_stoichiometry(model):
    """h = -1 + 2 exp(-Gamma dy / 2), since a slow current fills every particle alike."""
    (changes, options), gap = MODELS[model], 2e-3
    apart, together = (
        fb.simulate(
            with_gap(g, **changes), "Discharge at C/50 for 8 h", resolution=COARSE, **options
        )
        for g in (gap, 0)
    )
    filled = np.ptp(apart["Positive electrode SOC"])
    state = (apart.voltage[-1] - together.voltage[-1]) / gap
    assert filled > 0.08
    assert state == pytest.approx(-1 + 2 * np.exp(-5 * filled), abs=0.01)  # 0.02 mV
    assert apart["Positive hysteresis state"][[0, -1]] == pytest.approx([1, state], abs=0.01)


def test_a_closed_cycle_turns_all_the_work_of_hysteresis_into_heat():
    steps = ["Discharge at C/5 for 1 hour", "Charge at C/5 for 1 hour", "Rest for 5 hours"]
    solution = fb.simulate(with_gap(0.03, decay=100), steps, period=2, heat_of_mixing=True)
    heat = np.trapezoid(solution["Total heating [W]"], solution.time) / 3600
    assert heat > 0.04 * solution.steps[0].charge  # most of the 60 mV between the branches
    assert heat == pytest.approx(-solution["Discharge energy [W.h]"][-1], rel=2e-3)
    assert not solution["Entropic heat [W]"].any()


def test_a_case_file_gives_changes_and_removes_hysteresis(tmp_path):
    fb.write_bpx(with_gap(0.01), tmp_path / "cell.json")
    start = 'steps = ["Rest for 1 s"]\n[cell]\nbase = "cell.json"\n[cell.positive.particles]\n'

    def read(text):
        (tmp_path / "case.toml").write_text(start + text)
        return fb.read_case(tmp_path / "case.toml").cell.positive.particles[0].material.hysteresis

    changed = read("hysteresis = {initial_state = -0.5, lithiation = '4.4 - x'}")
    assert (changed.decay_constant, changed.initial_state) == (10, -0.5)
    assert [changed.lithiation(0.5), changed.delithiation(0.5)] == pytest.approx([3.9, 4.01])
    assert read("hysteresis = false") is None
    with pytest.raises(fb.InputError, match="decay_constant is -1"):
        read("hysteresis = {decay_constant = -1}")
    with pytest.raises(fb.InputError, match=r"the lithiation branch: ocp .* not a percentage"):
        read("hysteresis = {lithiation = {x = [0, 100], y = [4, 3]}}")


def test_a_particle_with_its_own_potential_refuses_hysteresis():
    model = fb.CahnHilliard(plateau=3.8, interaction_energy=1e-20, gradient_energy=1e-10)
    with pytest.raises(fb.InputError, match=r"CahnHilliard .* take no hysteresis"):
        fb.simulate(with_gap(0.01, model=model, radius=5e-8), "Rest for 1 s")
