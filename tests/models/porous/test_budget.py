"""The voltage's losses and the heats meet closed forms, and the balance of energy."""

from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.results.columns import HEATS, LOSSES

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

ENERGY, HEAT = "Discharge energy [W.h]", "Total heating [W]"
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
    assert total(solution, HEATS) == pytest.approx(solution[HEAT], abs=1e-12)


def integral(solution, column):
    return np.trapezoid(column, solution.time)


@pytest.mark.parametrize("shape", ["sphere", "slab"])
def test_the_free_energy_that_a_cell_loses_is_its_work_and_its_heat_with_that_of_mixing(shape):
    """From rest to rest, with no entropy. What the salt's gradient held has then come back."""
    cell = fb.load_cell("lgm50")
    (kind,) = cell.positive.particles
    kind = replace(kind, shape=shape, radius=2e-6, surface_area=3e5)
    cell = replace(cell, positive=replace(cell.positive, particles=[kind]))
    steps = ["Discharge at 1C for 600 s", "Rest for 10 minutes", "Rest for 30 hours"]
    options = {"heat_of_mixing": True, "soc": 0.9, "accuracy": 2e-5}
    solution = fb.simulate(cell, steps, **options)

    lost = 0.0
    for name, electrode in cell.electrodes.items():
        (own,) = electrode.particles
        y = np.linspace(*solution[f"{name.capitalize()} electrode SOC"][[0, -1]], 2001)
        charge = FARADAY * electrode.sites(own) * cell.total_area
        lost += charge * np.trapezoid(own.material.open_circuit_potential(y), y)
    heat = integral(solution, solution[HEAT])
    assert integral(solution, solution["Heat of mixing [W]"]) > 0.1 * heat
    assert lost - 3600 * solution[ENERGY][-1] == pytest.approx(heat, rel=2e-3)


@pytest.mark.parametrize("mixing", [False, True])
def test_the_total_heating_is_what_warms_an_insulated_cell(mixing):
    mass = {"density": 2000, "specific_heat": 900, "volume": 1e-5}
    thermal = fb.Thermal(**mass, surface_area=1, heat_transfer_coefficient=0)
    options = {"thermal": "lumped", "heat_of_mixing": mixing, "period": 0.5, "accuracy": 1e-5}
    solution = fb.simulate(replace(CELL, thermal=thermal), "Discharge at 3C for 300 s", **options)
    stored = np.prod(list(mass.values())) * (solution["Temperature [K]"][-1] - KELVIN)
    assert stored == pytest.approx(integral(solution, solution[HEAT]), rel=2e-4)


def test_particles_that_change_phase_have_no_heat_of_mixing():
    kind = replace(CELL.positive.particles[0], model=fb.ShrinkingCore(poor=0.3, rich=0.35))
    cell = replace(CELL, positive=replace(CELL.positive, particles=[kind]))
    with pytest.raises(fb.InputError, match="positive electrode's are ShrinkingCore"):
        fb.simulate(cell, "Rest for 1 s", heat_of_mixing=True)


def test_the_energy_is_the_integral_of_the_power_whatever_the_rows_and_across_runs():
    steps = [
        "Discharge at 0.9 W for 700 s",
        "Hold at 3.9 V for 300 s",
        "Discharge at 3C until 3.4 V",
    ]
    dense, sparse = (fb.simulate("kokam", steps, period=each) for each in (0.05, 1e4))
    assert sparse.time.size < 12
    assert sparse[ENERGY][-1] == dense[ENERGY][-1]
    first = dense["Step"] == 1
    assert dense[ENERGY][first] == pytest.approx(0.9 * dense.time[first] / 3600, rel=1e-4)
    power = dense.current * dense.voltage / 3600
    gains = np.diff(dense.time) * (power[1:] + power[:-1]) / 2
    assert dense[ENERGY][1:] == pytest.approx(gains.cumsum(), abs=1e-6)

    begun = fb.simulate("kokam", steps[:2], period=1e4)
    joined = fb.simulate("kokam", steps[2], period=1e4, starting_solution=begun)
    assert joined[ENERGY][-1] == pytest.approx(sparse[ENERGY][-1], rel=1e-3)


def test_the_losses_are_stacked_by_their_signs_in_the_report_and_in_matplotlib(tmp_path):
    solution = fb.simulate(CELL, ["Discharge at 2C for 300 s", "Charge at 1C for 20 s"])
    losses = 1e3 * np.array([solution[name] for name in LOSSES])
    _, axes = solution.plot_voltage_components(tmp_path / "losses.png").axes
    assert axes.lines[0].get_ydata() == pytest.approx(losses.sum(axis=0))
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert heights.max() == pytest.approx(losses.clip(min=0).sum(axis=0).max())
    assert heights.min() == pytest.approx(losses.clip(max=0).sum(axis=0).min())
    assert len(axes.collections) == len(LOSSES)

    solution.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert all(f">{name.removesuffix(' loss [V]')}<" in page for name in LOSSES)
