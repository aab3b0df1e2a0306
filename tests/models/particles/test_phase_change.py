"""Cahn-Hilliard and shrinking-core particles: alone against theory, and in a cell.

With ``pytest -s``, these print the figures in docs/validation.md.
"""

from dataclasses import replace

import numpy as np
import pytest
from lone_particle import Alone
from scipy.optimize import brentq
from scipy.special import erf, xlogy

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.library.materials import REGULAR_SOLUTIONS

T = 298.15
LFP = fb.load_material("lfp")
CLOSED = replace(LFP, rate_constant=1e-40)
REGULAR = fb.CahnHilliard(**REGULAR_SOLUTIONS["lfp"])
# Omega/kT and kappa/(n kT), from the published constants.
W, K = 1.856e-20 / (1.380649e-23 * T), 5.0148e-10 / (1.3793e28 * 1.380649e-23 * T)
CORE = fb.ShrinkingCore(poor=0.04, rich=0.8)
COARSE = fb.Resolution(elements=(1, 1, 1), degree=2)


def half_cell(model, material=LFP, radius=3e-8, thickness=40e-6):
    particles = fb.Particles(material=material, radius=radius, model=model)
    positive = fb.Electrode(
        thickness=thickness, porosity=0.4, conductivity=9, particles=[particles]
    )
    return fb.Cell(
        negative=fb.LithiumMetal(exchange_current_density=20),
        separator=fb.Separator(thickness=25e-6, porosity=0.5),
        positive=positive,
        electrolyte=fb.load_electrolyte("valoen-reimers"),
        area=1e-4,
        capacity=1e-4 * positive.areal_capacity(),
        min_voltage=2.8,
        max_voltage=3.9,
    )


@pytest.mark.parametrize(
    ("shape", "mode", "wavenumber"),
    [
        ("slab", np.cos, 3 * np.pi),
        ("slab", np.cos, 6 * np.pi),  # too short a wave to grow
        ("sphere", lambda z: np.sinc(z / np.pi), 10.904121659428899),  # tan z = z
    ],
)
def test_small_waves_grow_at_the_linear_rate_with_second_order_error(shape, mode, wavenumber):
    radius, y = 2e-8, 0.4
    k = wavenumber / radius
    exact = -5.9e-18 * y * (1 - y) * k**2 * (1 / (y * (1 - y)) - 2 * W + K * k**2)
    errors = []
    for elements in (50, 100, 200):
        alone = Alone(replace(REGULAR, spacing=radius / elements), CLOSED, radius, shape)
        mesh = alone.particle
        wave = mode(wavenumber * mesh.r)
        wave -= mesh.volumes @ wave
        states = alone.history(y + 1e-5 * wave, 1 / abs(exact), tolerance=1e-11)
        first, last = (states[[0, -1]] - y) @ (mesh.volumes * wave)
        errors.append(np.log(last / first) * np.sign(exact) - 1)
    print("\ngrowth rate:", errors)
    assert abs(errors[2]) < 3e-3  # a few times (k h)²/12
    # On the finest mesh, the time steps and the wave's own size add errors of 1e-5.
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("shape", ["slab", "sphere"])
def test_closed_particle_loses_free_energy_and_separates_to_the_common_tangent(shape):
    radius = 3e-8
    alone = Alone(REGULAR, CLOSED, radius, shape)
    mesh = alone.particle
    y = alone.history(0.45 + 0.01 * np.cos(np.pi * mesh.r), 2e4)
    assert np.ptp(y @ mesh.volumes) < 1e-12  # rounding

    bulk = xlogy(y, y) + xlogy(1 - y, 1 - y) + W * y * (1 - y)
    shells = np.diff(mesh.r ** (1 if shape == "slab" else 3))
    energy = bulk @ mesh.volumes + K / 2 * (np.diff(y) / np.diff(radius * mesh.r)) ** 2 @ shells
    assert np.diff(energy).max() < 1e-10  # a square of the stepper's tolerance
    assert energy[-1] < energy[0] - 0.1

    def mu(y):
        return np.log(y / (1 - y)) + W * (1 - 2 * y)

    poor, rich = y[-1].min(), y[-1].max()
    if shape == "slab":
        binodal = brentq(mu, 1e-4, 0.1)
        print("\ncommon tangent:", poor - binodal, "energy:", np.diff(energy).max())
        assert (poor, 1 - rich) == pytest.approx(
            (binodal, binodal), abs=1e-5
        )  # the barrier's shift
    else:  # a curved front shifts the potential of both phases alike
        assert mu(poor) == pytest.approx(mu(rich), abs=1e-3)
        assert mu(rich) > 0.05


def test_fast_diffusion_does_not_step_over_the_instability():
    alone = Alone(REGULAR, replace(CLOSED, diffusivity=1e-14), 2e-8, "sphere")
    assert np.ptp(alone.history(alone.at_rest(0.5), 3600, 1e-4)[-1]) > 0.95


def test_lfp_half_cell_has_a_plateau_with_no_fitted_ocp_and_cycles():
    cell = half_cell(REGULAR, replace(LFP, ocp=0.0, diffusivity=1e-16), radius=2e-8)
    steps = ["Discharge at 0.5C", "Charge at 0.5C"]
    solution = fb.simulate(cell, steps, repeat=2, resolution=COARSE, period=20)
    assert [step.ended_by for step in solution.steps] == ["lower cut-off", "upper cut-off"] * 2
    assert [abs(step.charge) / cell.capacity for step in solution.steps] == pytest.approx(
        [1] * 4, abs=0.02
    )
    middle = np.abs(solution["SOC"] - 0.5) < 0.3
    down, up = (solution.voltage[middle & (solution["Step"] == n)] for n in (3, 4))
    # Nucleation needs 37 mV at most, and the kinetics takes about 10 more.
    assert np.append(down, up) == pytest.approx(3.422, abs=0.06)
    assert down.mean() < 3.422 < up.mean()
    assert solution.lithium_drift < 1e-10
    print("\ndrift:", solution.lithium_drift)
    low, high = solution.ranges["Positive stoichiometry"]
    assert 0 < low < high < 1


def test_either_electrode_may_change_phase():
    host = replace(LFP, min_stoichiometry=0.02, max_stoichiometry=0.98, diffusivity=1e-16)
    cell = half_cell(CORE, radius=2e-8)
    particles = fb.Particles(material=host, radius=2e-8, model=replace(REGULAR, plateau=0.1))
    cell = replace(cell, negative=replace(cell.positive, particles=[particles]))
    solution = fb.simulate(cell, "Discharge at 1C for 30 minutes", resolution=COARSE)
    assert solution.voltage[-1] == pytest.approx(3.39 - 0.1, abs=0.08)  # less the overpotentials
    assert solution.lithium_drift < 1e-10


@pytest.mark.parametrize("solver", ["direct", "columns"])
def test_a_section_goes_on_after_a_step_that_was_too_long_for_the_instability(solver):
    cell = half_cell(None)
    host = replace(LFP, min_stoichiometry=0.02, max_stoichiometry=0.98, diffusivity=1e-14)
    particles = fb.Particles(material=host, radius=1e-8, model=replace(REGULAR, plateau=0.1))
    cell = replace(cell, negative=replace(cell.positive, particles=[particles]), soc=0.7)
    pouch = fb.Pouch(elements=2, positive_collector=fb.Collector(thickness=1e-5))
    flat, section = (
        fb.simulate(cell, "Discharge at 2C for 20 s", model=m, resolution=replace(COARSE, degree=1))
        for m in ("p2d", fb.P3D(pouch, solver=solver))
    )
    assert np.ptp(section.profiles.particles[0].stoichiometry[-1]) > 0.5  # the phases have parted
    assert section.voltage[-1] == pytest.approx(flat.voltage[-1], abs=1e-4)  # time steps
    assert section.lithium_drift < 1e-10


@pytest.mark.parametrize(("shape", "soc"), [("sphere", 1), ("cylinder", 0), ("slab", 1)])
def test_shrinking_core_matches_the_quasi_steady_solution(shape, soc):
    m, radius, diffusivity = {"slab": 1, "cylinder": 2, "sphere": 3}[shape], 1e-7, 3e-15
    # So steep an OCP, and so thin an electrode, make every particle react alike.
    material = replace(LFP, ocp="3.43 - 0.06 * x", diffusivity=diffusivity, rate_constant=1e-6)
    material = replace(material, min_stoichiometry=0.04, max_stoichiometry=0.8)
    cell = half_cell(CORE, material, radius, thickness=1e-7)
    particles = replace(cell.positive.particles[0], shape=shape)
    cell = replace(cell, positive=replace(cell.positive, particles=[particles]), soc=soc)
    step = f"{'Discharge' if soc else 'Charge'} at 1C for 2700 s"
    fine = replace(COARSE, tolerance=1e-8)  # the excess is only 2e-5
    profiles = fb.simulate(cell, step, profile_period=900, resolution=fine).profiles

    y_shell, gap = (0.8, 0.76) if soc else (0.04, -0.76)
    for t, y in zip(profiles.time[1:], profiles.particles[0].stoichiometry[1:, 0], strict=True):
        front = (1 - t / 3600) ** (1 / m)
        resistance = (1 - front, -np.log(front), 1 / front - 1)[m - 1]
        excess = gap / 3600 * radius**2 / (m * diffusivity) * resistance
        # The quasi-steady solution leaves out the shell's own store: R²/(D t), or 1e-3.
        print("\nquasi-steady:", (y[-1] - y_shell) / excess - 1)
        assert y[-1] - y_shell == pytest.approx(excess, rel=2e-3)
        in_core = np.abs(y - (y_shell - gap)) < 1e-3
        assert profiles.particles[0].r[in_core].max() == pytest.approx(front, abs=1 / 64)


def test_shrinking_core_follows_neumanns_front_far_from_the_steady_limit():
    material = replace(LFP, ocp="3.4 - 0.05 * x", diffusivity=2e-16, rate_constant=1.0)
    model, surface, seconds = fb.ShrinkingCore(poor=0.1, rich=0.4), 0.85, 10.0
    stefan = (surface - 0.4) / 0.3
    root = brentq(lambda z: np.sqrt(np.pi) * z * np.exp(z * z) * erf(z) - stefan, 0.1, 2)
    taken = 2 * (surface - 0.4) * np.sqrt(2e-16 * seconds / np.pi) / erf(root) / 1e-7
    alone = Alone(model, material, 1e-7, "slab", drop=3.4 - 0.05 * surface)
    states = alone.history(alone.at_rest(0.101), seconds)
    shares = alone.particle.anatomy().volumes
    print("\nNeumann:", (states[-1] @ shares - 0.1) / taken - 1)
    assert states[-1] @ shares - 0.1 == pytest.approx(taken, rel=1e-3)  # 16 volumes, second order


def test_shrinking_core_rests_but_refuses_a_reversal():
    steps = ["Discharge at 1C for 20 minutes", "Rest for 1 hour", "Charge at 1C"]
    with pytest.raises(fb.SolverError, match="second front would form") as caught:
        fb.simulate(half_cell(CORE), steps, resolution=COARSE)
    solution = caught.value.solution
    assert [step.ended_by for step in solution.steps] == ["time", "time", "failure"]
    assert solution.lithium_drift < 1e-10


def test_a_reversal_that_soon_empties_the_surface_is_refused_too():
    """The cut-off would come long before REVERSAL of the gap had been taken back."""
    cell = replace(half_cell(CORE, radius=5e-6), soc=0.9)
    with pytest.raises(fb.SolverError, match="second front would form"):
        fb.simulate(cell, "Charge at 1C", resolution=COARSE)


def test_shrinking_core_goes_on_after_its_core_is_gone():
    cell = half_cell(CORE, replace(LFP, diffusivity=1e-13))
    solution = fb.simulate(cell, "Discharge at 0.1C", resolution=COARSE)
    mean = solution["Positive electrode SOC"][-1]
    # Slow and uniform, so the voltage is the OCP less a few millivolts of kinetics.
    assert solution.voltage[-1] == pytest.approx(LFP.open_circuit_potential(mean), abs=0.01)
    assert solution.lithium_drift < 1e-10


@pytest.mark.parametrize("model", [REGULAR, CORE], ids=["Cahn-Hilliard", "shrinking core"])
def test_eliminated_jacobian_is_the_residuals_slope(model):
    alone = Alone(model, replace(LFP, diffusivity="1e-16 * (1 + x)"), 1e-8, "sphere", drop=3.37)
    y = alone.history(alone.at_rest(0.05), 40.0)[-1]
    direction = 1e-7 * np.cos(np.arange(y.size)) * (np.arange(y.size) > 0)
    above, below, shift = np.zeros(y.size), np.zeros(y.size), 1e3
    alone.residual(0, y + direction, shift * direction, above)
    alone.residual(0, y - direction, -shift * direction, below)
    alone.linearise(0, y, shift)
    alone.solve(change := (above - below) / 2)
    assert change == pytest.approx(direction, abs=1e-12)  # the central difference's error


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [REGULAR, CORE], ids=["Cahn-Hilliard", "shrinking core"])
def test_a_rank_may_have_no_particles(model):
    alone = Alone(model, LFP, 1e-8, "sphere", count=0)
    y = alone.at_rest(0.3)
    alone.weigh(y, y)
    alone.linearise(0, y, 1.0)
    alone.residual(0, y, y, y)
    alone.solve(y)
    assert alone.law.rest_potential(alone.particle.at_rest(0.3)[1], T) == pytest.approx(
        3.4, abs=0.02
    )
    nobody = np.zeros((alone.particle.anatomy().volumes.size, 0))
    assert alone.particle.profile(nobody)[1].shape[0] == 0
    assert not alone.nodal.reaction.any()


def test_heat_uses_the_enthalpy_of_the_regular_solution():
    alone = Alone(REGULAR, LFP, 1e-8, "sphere")
    y = np.full_like(alone.at_rest(0.1), 0.1)
    alone.residual(0, y, 0 * y, np.zeros_like(y))
    thermoneutral = alone.nodal.power / alone.nodal.reaction
    assert thermoneutral == pytest.approx(3.422 - GAS_CONSTANT * T / FARADAY * W * 0.8, abs=1e-9)


def test_what_the_models_cannot_do_is_named():
    with pytest.raises(fb.InputError, match="Use smaller particles"):
        fb.simulate(half_cell(REGULAR, radius=5e-6), "Rest for 1 s")
    with pytest.raises(fb.InputError, match="start at stoichiometry 0,"):
        fb.simulate(half_cell(REGULAR, replace(LFP, min_stoichiometry=0)), "Rest for 1 s")
    with pytest.raises(fb.InputError, match="joules per site"):
        replace(REGULAR, interaction_energy=4.5)
    with pytest.warns(fb.ModelWarning, match="ends of its plateau"):
        fb.simulate(half_cell(replace(CORE, rich=0.95)), "Rest for 1 s", resolution=COARSE)
