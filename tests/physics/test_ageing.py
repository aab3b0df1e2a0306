"""SEI, plating and mechanics against references, closed forms and the balances."""

import math
import signal
from dataclasses import replace

import ageing_cases
import numpy as np
import pytest
from ageing_cases import EVERYTHING, GRAPHITE, aged

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.results import columns
from fem_battery.stepping import march
from fem_battery.studies.checkpoints import Checkpoints

pytestmark = pytest.mark.filterwarnings("ignore:The anode potential fell")

COARSE = fb.Resolution(elements=(1, 1, 1), degree=3, radial_elements=2)
SOLVENT = fb.SEI(law="solvent", solvent_diffusivity=3e-21, lithium_per_molecule=2)
# Every mechanism, fast enough to show within one cycle.
WORN = replace(aged("lgm50", **EVERYTHING), soc=0.8)
CYCLE = ["Discharge at 2C for 900 s", "Charge at 1C for 900 s"]
RESERVOIRS = columns.IN_PARTICLES, columns.IN_ELECTROLYTE, *columns.LITHIUM_LOSSES


@pytest.mark.filterwarnings("ignore:.*not modelled")
@pytest.mark.parametrize("name", ageing_cases.CASES)
def test_the_references_are_met_at_default_settings(name, data):
    solution = ageing_cases.run(name, data)
    errors = ageing_cases.errors(name, solution)
    assert {
        column: error for column, (error, allowed) in errors.items() if not error < allowed
    } == {}
    assert solution.lithium_drift < 1e-12


def test_solvent_limited_sei_meets_its_closed_form():
    solution = fb.simulate(aged("lgm50", sei=SOLVENT), "Rest for 300 days", temperature=310)
    warmer = math.exp(38000 / GAS_CONSTANT * (1 / 298.15 - 1 / 310))
    exact = np.sqrt(25e-18 + 2 * warmer * 9.585e-5 * 3e-21 * 2636 * solution.time / 2)
    assert exact[-1] > 30e-9
    # A hundred steps' tolerance.
    assert solution["Negative SEI thickness [m]"] == pytest.approx(exact, rel=2e-3, abs=0)


def test_plated_lithium_comes_to_equilibrium_with_the_salt():
    cell = aged("lgm50", plating=fb.Plating(rate_constant=1e-7, fills_pores=False))
    solution = fb.simulate(cell, "Rest for 10 hours")
    f_eta = solution["Anode potential [V]"][-1] * FARADAY / (GAS_CONSTANT * 298.15)
    moles = 1000 * math.exp(-f_eta) * cell.negative.thickness * cell.total_area
    assert solution[columns.PLATED][-1] == pytest.approx(moles * FARADAY / 3600, rel=1e-3)


@pytest.fixture(scope="module")
def worn():
    return fb.simulate(WORN, CYCLE, resolution=COARSE)


def test_the_reservoirs_add_up_to_the_lithium_at_the_start(worn):
    assert all(worn[name][-1] > 1e-4 for name in RESERVOIRS)
    total = sum(worn[name] for name in RESERVOIRS) * 3600 / FARADAY
    # The film that the cracks start with is in the total, but was not lost in the run.
    kind, volume = WORN.negative.particles[0], WORN.negative.thickness * WORN.total_area
    total += volume * kind.surface_area * 5e-10 / 9.585e-5
    assert total == pytest.approx(worn["Total lithium [mol]"][0], rel=1e-12)


def test_the_particles_hold_their_stoichiometry_times_what_is_left_of_them():
    """With transport so fast that all particles are alike, the product is that of two columns."""
    cell = aged("lgm50", mechanics=replace(GRAPHITE, loss_rate=5e-3))
    fast = replace(cell.electrolyte, conductivity=1e4, diffusivity=1e-5)
    solution = fb.simulate(replace(cell, electrolyte=fast), CYCLE, resolution=COARSE)
    n, p = (e.sites(e.particles[0]) * cell.total_area for e in cell.electrodes.values())
    left = 1 - solution["Negative LAM [%]"] / 100
    held = n * left * solution["Negative electrode SOC"] + p * solution["Positive electrode SOC"]
    lost = solution[columns.LOST_WITH_MATERIAL][-1]
    assert left[-1] < 0.95
    assert solution[columns.IN_PARTICLES] == pytest.approx(held * FARADAY / 3600, abs=1e-3 * lost)


def test_a_kind_that_is_divided_in_two_ages_as_it_did(worn):
    (kind,) = WORN.negative.particles
    parts = [replace(kind, surface_area=share * kind.surface_area) for share in (0.3, 0.7)]
    blend = replace(WORN, negative=replace(WORN.negative, particles=parts))
    solution = fb.simulate(blend, CYCLE, resolution=COARSE)
    for name in (*RESERVOIRS, "Negative LAM [%]", "Negative porosity", "Voltage [V]"):
        assert solution[name][-1] == pytest.approx(worn[name][-1], rel=1e-3)  # other time steps


def test_the_heat_at_rest_is_the_energy_that_the_film_takes_from_the_particles():
    solution = fb.simulate(aged("lgm50", sei=SOLVENT), "Rest for 1000 s", period=100)
    amperes = 3600 * np.gradient(solution[columns.LOST_TO_SEI], solution.time)
    heat = amperes * (0.4 - solution["Anode potential [V]"])
    assert solution["Total heating [W]"][1:-1] == pytest.approx(heat[1:-1], rel=1e-3)


def test_a_half_cell_ages_and_conserves_lithium():
    foil = fb.LithiumMetal(exchange_current_density=10)
    half = replace(WORN, negative=foil, positive=WORN.negative, min_voltage=-0.2, max_voltage=1.5)
    solution = fb.simulate(half, CYCLE, resolution=COARSE)
    assert all(solution[name][-1] > 1e-4 for name in RESERVOIRS)
    assert solution.lithium_drift < 1e-12


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize(
    ("mechanism", "end"),
    [
        ({"sei": replace(SOLVENT, solvent_diffusivity=1e-17, molar_volume=1e-3)}, "pores closed"),
        ({"mechanics": replace(GRAPHITE, loss_rate=1.0)}, "active material lost"),
        (
            {"mechanics": replace(GRAPHITE, cracks=fb.Cracks(rate_constant=1e-11))},
            "particles cracked through",
        ),
    ],
)
def test_a_cell_that_wears_out_ends_the_run_normally(mechanism, end):
    steps = ["Discharge at 1C for 1000 s", "Rest for 10 days", "Rest for 1 s"]
    solution = fb.simulate(aged("lgm50", **mechanism), steps, resolution=COARSE)
    assert solution.steps[-1].ended_by == f"negative {end}" and len(solution.steps) < 3
    assert any(end in note for note in solution.notes) and solution.lithium_drift < 1e-10
    if "pores" in end:
        assert solution["Negative porosity"][-1] == pytest.approx(0.0025, rel=0.02)
        assert solution.ranges["Electrolyte concentration [mol/m3]"][0] > 300  # not its amount


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_a_film_that_takes_all_the_anodes_lithium_ends_the_run_normally():
    """On the way the anode passes 1.5 V, where stripping is stiff."""
    sei = replace(SOLVENT, solvent_diffusivity=1e-18, fills_pores=False)
    cell = aged("lgm50", sei=sei, plating=fb.Plating(alpha_cathodic=0.35))
    solution = fb.simulate(cell, ["Rest for 100 days", "Rest for 1 s"], soc=0.1)
    assert [step.ended_by for step in solution.steps] == ["negative lithium used up"]
    held = cell.negative.sites(cell.negative.particles[0]) * cell.total_area * FARADAY / 3600
    lost = held * solution["Negative electrode SOC"][0]
    assert solution[columns.LOST_TO_SEI][-1] == pytest.approx(lost, rel=1e-3)


def test_a_run_that_is_stopped_resumes_to_the_same_losses(worn, tmp_path, monkeypatch):
    consider = Checkpoints.consider

    def signalling(self, driver):
        consider(self, driver)  # which starts to catch signals
        if driver.march.stepper.state.steps > worn.statistics["time_steps"] // 3:
            signal.raise_signal(signal.SIGTERM)
            consider(self, driver)

    with monkeypatch.context() as patch, pytest.raises(fb.SolverError, match="Stopped"):
        patch.setattr(march, "WORK", 0)  # a pause after every time step
        patch.setattr(Checkpoints, "consider", signalling)
        fb.simulate(WORN, CYCLE, resolution=COARSE, checkpoint=tmp_path)
    resumed = fb.simulate(WORN, CYCLE, resolution=COARSE, checkpoint=tmp_path, resume=True)
    for name in (*RESERVOIRS, "Voltage [V]"):
        assert resumed[name][-1] == pytest.approx(worn[name][-1], rel=1e-8)  # the same time steps
    assert resumed["Porosity"].values[-1] == pytest.approx(worn["Porosity"].values[-1])


def test_the_profiles_add_up_to_the_columns(worn):
    volume, x = WORN.negative.thickness * WORN.total_area, np.linspace(0, 85.2e-6, 201)
    at = {"t": worn.time[-1], "x": (x[1:] + x[:-1]) / 2}
    dead = worn["Dead lithium [mol/m3]"](**at).mean() * volume * FARADAY / 3600
    # The profile is drawn through four points.
    assert dead == pytest.approx(worn[columns.DEAD][-1], rel=1e-2)
    for name, column in (("Porosity", "Negative porosity"), ("LAM [%]", "Negative LAM [%]")):
        assert worn[name](**at).mean() == pytest.approx(worn[column][-1], rel=1e-2)


def coated(cell, coating):
    return replace(cell, negative=replace(cell.negative, coating=coating))


def test_a_coating_that_follows_the_power_law_changes_nothing(worn):
    porosity = np.array([0.5, 0.4, 0.1])
    table = fb.Coating(porosity=porosity, transport=porosity**1.5, surface_area=[7, 7, 7])
    solution = fb.simulate(coated(WORN, table), CYCLE, resolution=COARSE)
    assert solution.voltage[-1] == pytest.approx(worn.voltage[-1], abs=1e-6)
    steeper = replace(table, transport=porosity**4)
    assert (
        fb.simulate(coated(WORN, steeper), CYCLE, resolution=COARSE).voltage[-1]
        > worn.voltage[-1] + 1e-3
    )


@pytest.mark.filterwarnings("ignore:The estimated error leaves out")
def test_a_coatings_area_sets_how_fast_the_film_grows():
    """With a = a_0 eps/eps_0 and a constant current, the pores shrink exponentially."""
    sei = fb.SEI(law="reaction", exchange_current_density=1e-7, molar_volume=5e-3, resistivity=0)
    cell = aged("lgm50", sei=sei)
    (kind,) = cell.negative.particles
    flat = replace(kind.material, ocp=0.1)
    table = fb.Coating(porosity=[1, 0.1], transport=[1, 0.1], surface_area=[1, 0.1])
    solution = fb.simulate(coated(aged(cell, material=flat), table), "Rest for 400 days")
    current = 1e-7 * math.exp(0.15 * FARADAY / (GAS_CONSTANT * 298.15))
    rate = kind.surface_area * current / FARADAY * 5e-3 / 0.25
    assert solution["Negative porosity"] == pytest.approx(
        0.25 * np.exp(-rate * solution.time), rel=5e-3
    )
    assert solution.steps[-1].ended_by == "negative pores closed"
    assert solution.time[-1] == pytest.approx(math.log(10) / rate, rel=5e-3)


def test_a_coating_on_circles_has_rayleighs_b_and_the_exact_area(tmp_path):
    (tmp_path / "circles.toml").write_text(
        'lattice = "square"\nsolid_fraction = 0.3\nradius = 5e-6'
    )
    text = 'negative.coating = { geometry = "circles.toml", steps = 3, resolution = 16 }'
    table = case_with(tmp_path, text).negative.coating
    solid = 1 - np.array(table.porosity[:2])
    assert solid[0] == pytest.approx(0.3, rel=1e-3) and solid[1] > 0.5
    # Rayleigh's series to the terms of Perrins, McKenzie and McPhedran (1979).
    series = 1 + solid - 0.305827 * solid**4 / (1 - 1.402958 * solid**8) - 0.013362 * solid**8
    assert table.transport[:2] == pytest.approx(1 - 2 * solid / series, rel=3e-3)
    assert table.surface_area[1] / table.surface_area[0] == pytest.approx(
        np.sqrt(solid[1] / 0.3), rel=1e-3
    )
    assert table.porosity[-1] > 1 - math.pi / 4  # where the circles touch


def test_the_built_in_set_ages_by_every_mechanism():
    solution = fb.simulate("okane2022", CYCLE, resolution=COARSE)
    assert all(solution[name][-1] > 0 for name in (*RESERVOIRS, "Positive LAM [%]"))


def case_with(tmp_path, text, base="lgm50"):
    path = tmp_path / "case.toml"
    path.write_text(f'steps = ["Rest for 1 s"]\n[cell]\nbase = "{base}"\n{text}\n')
    return fb.read_case(path).cell


def test_a_case_file_changes_replaces_and_removes_mechanisms(tmp_path):
    text = """[cell.negative.particles]
    plating = { irreversible = true }
    sei = { law = "reaction", exchange_current_density = 1e-8 }
    mechanics.cracks.width = 2e-8
    [cell.positive.particles]
    mechanics = false"""
    cell = case_with(tmp_path, text, "okane2022")
    (kind,) = cell.negative.particles
    assert kind.sei == fb.SEI(law="reaction", exchange_current_density=1e-8)
    assert kind.plating == fb.Plating(irreversible=True)
    assert kind.mechanics.cracks == fb.Cracks(
        rate_constant=3.9e-20, sei_thickness=5e-13, width=2e-8
    )
    assert cell.positive.particles[0].mechanics is None
    same = case_with(tmp_path, 'negative.particles.sei.law = "Solvent"', "okane2022")
    assert same.negative.particles[0].sei.solvent_diffusivity == 2.5e-22


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('negative.particles.sei.law = "tunnelling"', "law.*tunnelling"),
        ('negative.particles.sei.law = "reaction"', "exchange_current_density is missing"),
        ('negative.particles.sei = {law = "solvent", solvent_diffusivity = -1}', "solvent_diff"),
        ('negative.particles.sei = {law = "solvent", exchange_current_density = 1}', "no effect"),
        ("negative.particles.plating.rate_constant = -1e-9", "plating: rate_constant"),
        ("negative.particles.plating.decay = 1", "decay_rate"),
        ("negative.particles.plating = true", "plating"),
        (
            "negative.coating = {porosity = [0.2, 0.3], transport = [1, 1], surface_area = [1, 1]}",
            "must.*fall",
        ),
        ("positive.particles.plating = {}", "plating is for the negative"),
        ("negative.particles.mechanics.poisson_ratio = 0.3", "youngs_modulus is missing"),
    ],
)
def test_bad_mechanisms_are_refused_by_name(tmp_path, text, words):
    with pytest.raises(fb.InputError, match=words):
        case_with(tmp_path, text)


def test_stress_is_refused_for_particles_that_are_not_spheres():
    with pytest.raises(fb.InputError, match=r"mechanics is for spheres.*slab"):
        aged("lgm50", mechanics=GRAPHITE, shape="slab")


def test_an_export_says_that_bpx_holds_no_mechanism(tmp_path):
    with pytest.warns(fb.ModelWarning, match="sei is left out"):
        fb.write_bpx(aged("lgm50", sei=SOLVENT), tmp_path / "cell.json")
