"""The double layer, in time and in frequency, in every model."""

import json
import signal
from dataclasses import replace

import numpy as np
import pytest
from layer_cases import laplace_impedance, layered, request_for, solve_exactly
from small_models import MODELS

import fem_battery as fb
from fem_battery.models.porous.p2d import P2D
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.results import columns
from fem_battery.stepping import march
from fem_battery.studies.checkpoints import Checkpoints

KOKAM = replace(layered("kokam"), soc=0.6)
FOIL = fb.LithiumMetal(exchange_current_density=5, double_layer_capacitance=0.7)
HALF = replace(KOKAM, negative=FOIL, min_voltage=3.0)
SEI = fb.SEI(law="reaction", exchange_current_density=1e-3, resistivity=4e6, fills_pores=False)
THERMAL = fb.Thermal(
    density=2e3, specific_heat=1e3, volume=1.3e-6, surface_area=0.02, heat_transfer_coefficient=0
)
COARSE = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, tolerance=1e-4)
PULSE = ["Discharge at 3C for 0.02 s", "Rest for 0.02 s"]


def with_particles(cell, name, *changes):
    """A blend, with an equal share of the area for each dictionary of changes."""
    electrode = cell.electrodes[name]
    first = electrode.particles[0]
    area = electrode.surface_area_at(first, [0.5]).item()
    first = replace(first, surface_area=area / len(changes))
    kinds = [replace(first, **each) for each in changes]
    return replace(cell, **{name: replace(electrode, particles=kinds)})


def settled(run):
    """The voltage, but not at a jump. The current then flows in a skin that no mesh resolves."""
    return run.voltage[1:][np.diff(run.time) > 0]


def thin_half_cell():
    """Nothing resists but two surfaces, and each has a constant potential."""
    material = fb.Material(
        max_concentration=5e4, ocp=3.7, diffusivity=1e-6, rate_constant=2 * 1.3 / FARADAY
    )
    particles = fb.Particles(material=material, radius=1e-4, double_layer_capacitance=0.4)
    layer = {"thickness": 2e-4, "porosity": 0.5}
    return fb.Cell(
        negative=FOIL,
        separator=fb.Separator(**layer),
        positive=fb.Electrode(**layer, conductivity=1e7, particles=[particles]),
        electrolyte=fb.Electrolyte(
            concentration=1e3, diffusivity=1.0, conductivity=1e7, transference_number=0.3
        ),
        **{"area": 1.0, "capacity": 1.0, "min_voltage": 3.0, "max_voltage": 4.2, "soc": 0.5},
    )


def charged(time, current, exchange, capacitance):
    """C eta' = j - 2 j0 sinh(eta / volts) is a Riccati equation in exp(eta / volts)."""
    volts, ratio = 2 * GAS_CONSTANT * 298.15 / FARADAY, current / (2 * exchange)
    high, low = ratio + np.hypot(1, ratio), ratio - np.hypot(1, ratio)
    left = (1 - high) / (1 - low) * np.exp(-exchange * (high - low) * time / (volts * capacitance))
    return volts * np.log((high - low * left) / (1 - left))


def test_a_step_in_current_charges_both_surfaces_as_the_closed_form_does():
    errors = []
    for tolerance in (1e-4, 1e-6):
        resolution = replace(COARSE, tolerance=tolerance)
        run = fb.simulate(
            thin_half_cell(), "Discharge at 15 A for 0.04 s", resolution=resolution, period=2e-4
        )
        exact = 3.7 - charged(run.time, 15, 5, 0.7) - charged(run.time, 15 / 3, 1.3, 0.4)
        errors.append(abs(run.voltage - exact).max())
        assert errors[-1] < 3 * tolerance  # which is about one time step's error, in volts
    assert errors[1] < errors[0] / 20 and np.ptp(exact) > 0.1


def test_a_jump_in_voltage_is_followed_from_its_first_nanoseconds():
    steps, tight = "Hold at 3.1 V for 0.01 s", fb.Resolution(tolerance=1e-8)
    run, bare = (fb.simulate(layered(KOKAM, c), steps, resolution=tight) for c in (1e-3, 0.0))
    assert run.current[0] > 4 * bare.current[0]
    assert run.current[-1] == pytest.approx(bare.current[-1], rel=1e-4)


def test_the_layer_lies_outside_the_film():
    cell = thin_half_cell()
    film = replace(SEI, exchange_current_density=1e-30, potential=3.7)
    dae = P2D().build(request_for(with_particles(cell, "positive", {"sei": film}), COARSE)).dae
    rates, volts = np.geomspace(10, 1e4, 4), GAS_CONSTANT * 298.15 / FARADAY
    particles = 1 / (0.4 * rates + 1 / (volts / 1.3 + film.resistivity * film.thickness))
    foil = 1 / (0.7 * rates + 5 / volts)
    assert laplace_impedance(dae, rates) == pytest.approx(foil + particles / 3, rel=3e-5)  # the lag


def test_anions_carry_the_particles_layers_charge():
    cell = layered(with_particles(KOKAM, "negative", {"sei": SEI}), 10.0)
    run = fb.simulate(cell, "Discharge at 3C for 2 s", resolution=COARSE)
    stored, profiles = 0.0, run.profiles
    for name, electrode in cell.electrodes.items():
        first, last = profiles.regions[name]
        inside = (first < profiles.x) & (profiles.x < last)
        drop = (profiles.solid_potential - profiles.electrolyte_potential)[:, inside]
        area = electrode.particles[0].surface_area * electrode.thickness * cell.total_area
        stored += 10.0 * area * (drop[-1] - drop[0]) @ np.array([5, 8, 5]) / 18  # Gauss's rule
    salt = run[columns.IN_ELECTROLYTE]
    assert 3600 * (salt[-1] - salt[0]) == pytest.approx(-stored, rel=1e-5)
    assert run.lithium_drift < 1e-13


def built(name, cell):
    options = dict(MODELS[name], resolution=COARSE)
    model = options.pop("model", P2D())
    if name == "p4d":
        model = fb.P4D(fb.Pouch(elements=(2, 1)), solver="direct")
    return solve_exactly(model.build(request_for(cell, **options)).dae)


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_jacobian_is_exact_away_from_rest(name, half):
    """The layer is so large that its draw on the salt counts."""
    kinds = {"double_layer_capacitance": 3e3, "sei": SEI}, {"double_layer_capacitance": 0.0}, {}
    dae = built(name, HALF if half else with_particles(KOKAM, "negative", *kinds))
    u, shift, dae.load.value = dae.initial_state(), 3.0, 0.5

    def newton_step(at):
        dae.residual(0.0, at, shift * (at - start), step := np.empty(u.size))
        dae.solve(step)
        return step

    start, weights = u.copy(), np.empty(u.size)
    dae.weigh(u, weights)
    for _ in range(15):
        dae.linearise(0.0, u, shift)
        u -= newton_step(u)
    change = 1e-4 * (u - start)
    found = (newton_step(u + change) - newton_step(u - change)) / 2
    assert np.linalg.norm(weights * (found - change)) < 1e-6 * np.linalg.norm(weights * change)


@pytest.mark.parametrize("cell", [KOKAM, HALF], ids=["full", "half"])
def test_the_resolved_models_lines_agree_with_p2d(cell):
    """Only the separator is resolved, as straight channels, fine enough for the salt by a foil."""
    channels = np.ones((16, 2, 2), np.uint8)
    channels[:, 0] = 0
    cell = replace(cell, separator=fb.Separator(thickness=2e-5, porosity=0.5, transport=0.5))
    mesh = fb.Resolution(elements=(2, 4, 2), radial_elements=3, tolerance=2e-5)
    options = {"resolution": mesh, "period": 2e-3}
    model = fb.Resolved(image={"voxel_size": 1.25e-6})
    resolved = fb.simulate(cell, PULSE[0], model=model, separator=channels, **options)
    line = fb.simulate(cell, PULSE[0], **options)
    assert np.ptp(line.voltage) > 0.05 and resolved.lithium_drift < 1e-13
    assert settled(resolved) == pytest.approx(settled(line), abs=0.1e-3)  # both runs' time steps


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        (HALF, {"model": fb.P3D(fb.Pouch(elements=2)), "thermal": "lumped"}),
        (
            KOKAM,
            {"model": fb.P4D(fb.Pouch(elements=(2, 1)), solver="multigrid"), "thermal": "lumped"},
        ),
        (
            KOKAM,
            {
                "model": fb.P3D(heat=fb.Heat(conductivity=1, heat_capacity=2e6, cooling=[])),
                "thermal": "field",
            },
        ),
    ],
    ids=["half", "multigrid", "field"],
)
def test_a_uniform_patch_is_p2d_and_is_warmed_by_the_heats(cell, options):
    volume = cell.total_area * sum(each.thickness for each in cell.regions.values())
    cell = replace(cell, thermal=replace(THERMAL, volume=volume))
    given = {"resolution": replace(COARSE, tolerance=2e-5), "period": 1e-4}
    line = fb.simulate(cell, PULSE[0], thermal="lumped", **given)
    patch = fb.simulate(cell, PULSE[0], **options, **given)
    assert patch.voltage == pytest.approx(line.voltage, abs=0.02e-3) and patch.lithium_drift < 1e-12
    for run in (line, patch):
        warming = 2e6 * volume * (run[columns.TEMPERATURE][-1] - cell.temperature)
        heat = np.trapezoid(run[columns.TOTAL_HEAT], run.time)
        assert warming == pytest.approx(heat, rel=0.01)


def test_the_layer_makes_no_heat_and_the_losses_add_up():
    run = fb.simulate(KOKAM, PULSE, resolution=COARSE, period=1e-3)
    losses = sum(run[name] for name in columns.LOSSES)
    assert run[columns.OPEN_CIRCUIT_VOLTAGE] - losses == pytest.approx(run.voltage, abs=1e-12)
    ohmic, reaction, current = run["Ohmic heat [W]"], run["Reaction heat [W]"], run.current[0]
    # At first the whole current goes into the layers, and the whole loss is ohmic.
    assert ohmic[0] == pytest.approx(current * losses[0], rel=1e-3)  # the layer's own resistance
    assert abs(reaction[0]) < 1e-4 * ohmic[0]
    resting = run["Step"] == 2
    assert (reaction[resting] > 0).all() and (ohmic[resting] > -1e-3 * ohmic[0]).all()


def test_a_blend_starts_at_the_voltage_that_it_has_with_no_layer():
    material = KOKAM.positive.particles[0].material
    other = replace(material, min_stoichiometry=0.4, rate_constant=3 * material.rate_constant)
    cell = with_particles(KOKAM, "positive", {}, {"material": other, "double_layer_capacitance": 1})
    runs = [fb.simulate(c, "Rest for 1 s", resolution=COARSE) for c in (cell, layered(cell, 0.0))]
    assert runs[0].voltage[0] == pytest.approx(runs[1].voltage[0], abs=1e-6)


def test_a_long_run_hardly_feels_the_layer_and_is_not_refined_for_it():
    steps = ["Discharge at 2C for 600 s", "Rest for 60 s", "Hold at 3.9 V for 60 s"]
    run, bare = (fb.simulate(c, steps, period=20) for c in (KOKAM, layered(KOKAM, 0.0)))
    assert settled(run) == pytest.approx(settled(bare), abs=0.25e-3)
    assert run.statistics["unknowns"] < 1.2 * bare.statistics["unknowns"]  # its own two states
    assert run.statistics["time_steps"] < bare.statistics["time_steps"] + 80 * len(steps)


@pytest.mark.parametrize("cell", [KOKAM, HALF], ids=["full", "half"])
def test_a_run_goes_on_with_its_layers_charged(cell, tmp_path, monkeypatch):
    options = {"resolution": COARSE, "period": 2e-3}
    whole, first = (fb.simulate(cell, steps, **options) for steps in (PULSE, PULSE[0]))
    finer = options | {"resolution": replace(COARSE, elements=(2, 1, 2))}
    for given, within in ((options, 1e-9), (finer, 0.1e-3)):
        continued = fb.simulate(cell, PULSE[1], starting_solution=first, **given)
        assert settled(continued) == pytest.approx(settled(whole), abs=within)

    consider = Checkpoints.consider

    def stopping(self, driver):
        consider(self, driver)
        if driver.march.stepper.state.steps == 20:
            signal.raise_signal(signal.SIGINT)
            consider(self, driver)

    with monkeypatch.context() as patch, pytest.raises(fb.SolverError, match="Stopped"):
        patch.setattr(march, "WORK", 0)
        patch.setattr(Checkpoints, "consider", stopping)
        fb.simulate(cell, PULSE, checkpoint=tmp_path, **options)
    with pytest.raises(fb.InputError, match=r"double_layer_capacitance was 0\.2"):
        fb.simulate(layered(cell, 0.3), PULSE, checkpoint=tmp_path, resume=True, **options)
    resumed = fb.simulate(cell, PULSE, checkpoint=tmp_path, resume=True, **options)
    assert resumed.voltage == pytest.approx(whole.voltage, abs=1e-9)


@pytest.mark.filterwarnings("ignore:BPX export")
def test_bpx_holds_a_blends_mean_capacitance(tmp_path):
    kinds = {"double_layer_capacitance": 0.1}, {"double_layer_capacitance": 0.5}
    with pytest.warns(match="capacitances become their mean"):
        fb.write_bpx(with_particles(KOKAM, "positive", *kinds), path := tmp_path / "cell.json")
    extra = json.loads(path.read_text())["Parameterisation"]["User-defined"]
    assert extra["Negative electrode double-layer capacity [F.m-2]"] == 0.2
    read = fb.load_cell(path).electrodes.values()
    found = [kind.double_layer_capacitance for each in read for kind in each.particles]
    assert found == pytest.approx([0.2, 0.3, 0.3])


def test_a_case_file_gives_it(tmp_path):
    (path := tmp_path / "case.toml").write_text(
        'steps = ["Rest for 1 s"]\n[cell]\nbase = "kokam"\nmin_voltage = 3\n'
        "[cell.lithium_metal]\nexchange_current_density = 5\ndouble_layer_capacitance = 0.7\n"
        "[cell.positive.particles]\ndouble_layer_capacitance = 0.2\n"
    )
    cell = fb.read_case(path).cell
    assert cell.negative == FOIL and cell.positive.particles[0].double_layer_capacitance == 0.2


@pytest.mark.parametrize("value", [-0.2, 1e-9, 1e5, float("nan"), "0.2", True, None])
def test_a_capacitance_that_no_surface_has_is_refused(value):
    with pytest.raises(fb.InputError, match="double_layer_capacitance"):
        layered("kokam", value)
    with pytest.raises(fb.InputError, match="double_layer_capacitance"):
        replace(FOIL, double_layer_capacitance=value)
