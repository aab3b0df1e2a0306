"""The voltage's losses and the heats meet closed forms, and the balance of energy."""

from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.results.columns import HEATS, LOSSES

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

# No two values are alike, and none is 1.
KELVIN, SALT, T_PLUS, D, KAPPA, AREA, CONTACT = 303.0, 1200.0, 0.35, 3e-10, 0.9, 0.02, 7e-4
THICKNESS, B = np.array([60e-6, 25e-6, 80e-6]), np.array([0.15, 0.3, 0.2])
SIGMA, SURFACE, RADIUS = np.array([[0.7, 0.4], [3e5, 4e5], [5e-6, 4e-6]])
SITES, D_S, RATE = np.array([[3e4, 5e4], [4e-14, 2e-14], [2e-5, 3e-5]])
TOP, SLOPE, ENTROPIC = np.array([[0.7, 4.4], [0.6, 0.9], [2e-4, -1e-4]])
FOIL = fb.LithiumMetal(exchange_current_density=30)


def electrode(k):
    """With a straight OCP all its particles must keep in step, so the reaction ends up even."""
    material = fb.Material(
        max_concentration=SITES[k],
        ocp=f"{TOP[k]} - {SLOPE[k]} * x",
        entropic_coefficient=ENTROPIC[k],
        diffusivity=D_S[k],
        rate_constant=RATE[k],
        min_stoichiometry=0.2,
        max_stoichiometry=0.8,
        reference_temperature=KELVIN,
    )
    particles = fb.Particles(material=material, radius=RADIUS[k], surface_area=SURFACE[k])
    layer = {"thickness": THICKNESS[2 * k], "porosity": 0.35, "transport": B[2 * k]}
    return fb.Electrode(**layer, conductivity=SIGMA[k], particles=particles)


CELL = fb.Cell(
    negative=electrode(0),
    separator=fb.Separator(thickness=THICKNESS[1], porosity=0.45, transport=B[1]),
    positive=electrode(1),
    electrolyte=fb.Electrolyte(
        concentration=SALT, diffusivity=D, conductivity=KAPPA, transference_number=T_PLUS
    ),
    area=AREA,
    pairs=3,
    capacity=0.9,
    min_voltage=2,
    max_voltage=5,
    resistance=CONTACT,
    temperature=KELVIN,
)


def total(solution, names):
    return sum(solution[name] for name in names if name in solution.series)


@pytest.mark.parametrize("half", [False, True])
def test_each_loss_and_heat_of_a_steady_discharge_has_its_closed_form(half):
    cell, i = replace(CELL, negative=FOIL) if half else CELL, 2.0
    amperes = i * cell.total_area
    solution = fb.simulate(cell, f"Discharge at {amperes} A for 3 hours", accuracy=1e-5)
    last = {name: column[-1] for name, column in solution.series.items()}

    porous, two_rt_f = np.array([not half, True]), 2 * GAS_CONSTANT * KELVIN / FARADAY
    y = np.array([last.get(f"{name} electrode SOC", 0.5) for name in ("Negative", "Positive")])
    j, path = i / (SURFACE * THICKNESS[::2]), (THICKNESS / B) @ [porous[0] / 3, 1, 1 / 3]
    lag = j * RADIUS / (5 * FARADAY * SITES * D_S)  # of a sphere's mean behind its surface
    surface = y + [-1, 1] * lag
    currents = j / (FARADAY * RATE * np.sqrt(surface * (1 - surface)))
    currents[0] = i / FOIL.exchange_current_density if half else currents[0]
    expected = [
        *(porous * SLOPE * lag),
        *(two_rt_f * np.arcsinh(currents / 2)),
        two_rt_f * (1 - T_PLUS) ** 2 * i * path / (FARADAY * D * SALT),
        i * path / KAPPA,
        i * (THICKNESS[::2] / (3 * SIGMA)) @ porous,
        i * CONTACT,
    ]
    # The forms leave out that the salt varies by 1%, and so the exchange current by half that.
    assert [last[name] for name in LOSSES] == pytest.approx(expected, rel=5e-3, abs=1e-12)
    heats = sum(expected[4:]), sum(expected[2:4]), KELVIN * (porous * ENTROPIC) @ [1, -1]
    assert [last[name] / amperes for name in HEATS[:3]] == pytest.approx(heats, rel=5e-3)

    ocp = porous * (TOP - SLOPE * y)
    assert last["Open-circuit voltage [V]"] == pytest.approx(ocp[1] - ocp[0], abs=1e-9)
    # The reference electrode is in the middle of the separator.
    to_middle = (THICKNESS / B) @ [porous[0] / 3, 1 / 2, 0] / path * sum(expected[4:6])
    own = expected[0] + expected[2] + porous[0] * i * THICKNESS[0] / (3 * SIGMA[0])
    negative = last["Negative electrode potential [V]"]
    assert negative - ocp[0] == pytest.approx(own + to_middle, rel=5e-3)
    assert last["Positive electrode potential [V]"] == pytest.approx(negative + last["Voltage [V]"])


def test_the_losses_and_the_heats_of_a_blend_add_up_in_every_row():
    (kind,), other = CELL.positive.particles, fb.load_material("nmc")
    kinds = [replace(kind, surface_area=2e5), replace(kind, surface_area=1e5, material=other)]
    cell = replace(CELL, positive=replace(CELL.positive, particles=kinds), soc=0.7)
    steps = ["Discharge at 2C for 5 minutes", "Rest for 5 minutes", "Hold at 3.9 V for 5 minutes"]
    solution = fb.simulate(cell, steps, period=7)
    whole = solution["Open-circuit voltage [V]"] - solution.voltage
    assert np.ptp(whole) > 0.1
    assert total(solution, LOSSES) == pytest.approx(whole, abs=1e-12)
    assert total(solution, HEATS) == pytest.approx(solution["Total heating [W]"], abs=1e-12)
