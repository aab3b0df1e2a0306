"""The compiled time loop and PETSc's SNES take the same steps, and a built model runs again."""

import pickle
from dataclasses import replace

from fem_battery.support.parallel import PETSc

import numpy as np
import pytest
from numba.core import event

import fem_battery as fb
from fem_battery.models.budget import READINGS
from fem_battery.protocol.steps import Samples, Step
from fem_battery.stepping.snes import Snes

KOKAM = fb.load_cell("kokam")
WARM = replace(
    KOKAM,
    thermal=fb.Thermal(
        density=2000, specific_heat=900, volume=2e-6, surface_area=1e-2, heat_transfer_coefficient=3
    ),
)
HALF = replace(KOKAM, negative=fb.LithiumMetal(exchange_current_density=17), min_voltage=3.0)
COARSE = fb.Resolution(elements=(2, 1, 1), degree=2, radial_elements=3, tolerance=3e-4)
TIMES = np.array([0, 7, 20, 20, 31, 50.0])
WAVE = Step("wave", "A", Samples(TIMES, np.array([0, 0.3, 0.1, -0.2, 0.1, 0.4]), 3.9 + 0 * TIMES))
STEPS = [
    "Discharge at 1.5 W until 3.7 V",
    WAVE,
    "Charge at 1C until 4.1 V",
    "Hold at 4.1 V until C/4",
]


@pytest.fixture
def snes_solves(monkeypatch):
    calls, iterate = [], Snes.iterate
    monkeypatch.setattr(Snes, "iterate", lambda *given: calls.append(1) or iterate(*given))
    return calls


@pytest.mark.parametrize(
    ("cell", "thermal"), [(KOKAM, "isothermal"), (WARM, "lumped"), (HALF, "isothermal")]
)
def test_both_loops_take_the_same_steps_to_the_same_answer(cell, thermal, snes_solves):
    options = {"resolution": COARSE, "thermal": thermal, "profile_period": 400}
    compiled = fb.simulate(cell, STEPS, **options)
    assert not snes_solves
    stepped = fb.simulate(cell, STEPS, time_loop="snes", **options)
    assert len(snes_solves) >= stepped.statistics["time_steps"]
    for count in ("time_steps", "rejected_steps", "newton_iterations", "jacobians"):
        assert compiled.statistics[count] == stepped.statistics[count]
    # Rounding differs, and the choice of steps passes that on. This is 1% of the tolerance.
    # A reading is a parabola in a compiled time step, and is good to a few tolerances.
    for name, column in compiled.series.items():
        within = 1e-3 if name in READINGS else 3e-6
        assert column == pytest.approx(stepped[name], abs=within * abs(column).max()), name
    assert compiled.profiles.reaction == pytest.approx(
        stepped.profiles.reaction, rel=1e-5, abs=1e-2
    )
    assert compiled.measurements[0].simulated == pytest.approx(stepped.measurements[0].simulated)


def test_an_option_for_snes_is_a_request_for_it(snes_solves):
    PETSc.Options()["fem_battery_snes_max_it"] = 900
    try:
        fb.simulate(KOKAM, "Rest for 1 s")
    finally:
        del PETSc.Options()["fem_battery_snes_max_it"]
    assert snes_solves


def test_a_new_cell_compiles_nothing():
    fb.simulate(KOKAM, STEPS)
    (kind,) = KOKAM.positive.particles
    blend = [replace(kind, surface_area=1e5, radius=radius) for radius in (2e-6, 7e-6)]
    blend[0] = replace(blend[0], shape="slab", material=replace(kind.material, diffusivity=1e-13))
    graded = replace(KOKAM.positive, porosity=fb.Layers([0.35, 0.25]), particles=blend)
    whole_numbers = replace(WARM, area=1, pairs=2, temperature=300, resistance=0, capacity=18)
    with event.install_recorder("numba:compile") as compiled:
        fb.simulate(replace(HALF, positive=graded), "Discharge at 1C", kinetics="bounded")
        fb.simulate(whole_numbers, "Discharge at 1 A for 9 s", thermal="lumped", period=1)
    assert not compiled.buffer


@pytest.mark.parametrize("options", [{"resolution": COARSE}, {}])
def test_a_built_model_gives_what_simulate_does_however_it_was_run_before(options):
    built, thick = (
        fb.Simulation(KOKAM, **options),
        replace(KOKAM, separator=replace(KOKAM.separator, thickness=4e-5)),
    )
    first = built.run(STEPS)
    changes = [
        {"soc": 0.6, "repeat": 2},
        {"temperature": 285},
        {"min_voltage": 3.8},
        {"cell": thick},
        {},
    ]
    for change in changes:
        again = built.run(STEPS, **change)
        fresh = fb.simulate(steps=STEPS, **{"cell": KOKAM} | options | change)
        assert again.voltage.tolist() == fresh.voltage.tolist()
        assert again.voltage_error == fresh.voltage_error
    # Each solution is its own run's, and not the model's latest.
    assert first.profiles.reaction.tolist() == fresh.profiles.reaction.tolist()
    assert first.voltage_error == fresh.voltage_error


def test_a_built_model_names_an_unknown_option():
    with pytest.raises(fb.InputError, match="Did you mean 'temperature'"):
        fb.Simulation(KOKAM).run("Rest for 1 s", temprature=300)


def test_a_pickled_solution_has_what_was_put_off():
    solution = fb.simulate(KOKAM, "Discharge at 1C for 60 s", resolution=COARSE)
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.voltage_error == solution.voltage_error > 0
    assert copy.profiles.time.tolist() == solution.profiles.time.tolist()
