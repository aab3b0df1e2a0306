"""Each feature of the cell model, against an equivalent cell or a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import fem_battery as fb
from fem_battery.homogenisation.properties import EffectiveProperties, SizeClass
from fem_battery.models.porous.domain import through_thickness
from fem_battery.models.porous.model import MacroModel
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.bdf import BDF, STEPPED
from fem_battery.stepping.load import UNITS

KOKAM = fb.load_cell("kokam")
(LNC,) = KOKAM.positive.particles
HALF_CELL = replace(KOKAM, negative=fb.LithiumMetal(exchange_current_density=12), max_voltage=4.4)
FINE = fb.Resolution(tolerance=1e-7)
SAME = 2e-6  # V: the time steps of two runs at that tolerance may differ


def voltage(cell, step="Discharge at 4C for 400 s", resolution=FINE, **options):
    return fb.simulate(cell, step, period=20, resolution=resolution, **options).voltage


def with_positive(cell=KOKAM, **changes):
    return replace(cell, positive=replace(cell.positive, **changes))


def test_a_blend_of_two_identical_halves_is_the_plain_electrode():
    half = replace(LNC, surface_area=LNC.surface_area / 2)
    assert voltage(with_positive(particles=[half, half])) == pytest.approx(voltage(KOKAM), abs=SAME)


def test_two_pairs_share_the_current():
    double = replace(KOKAM, pairs=2, capacity=2 * KOKAM.capacity)
    assert voltage(double) == pytest.approx(voltage(KOKAM), abs=SAME)


def test_the_film_resistance_takes_its_ohmic_drop():
    drop = 3e-4 * 4 * KOKAM.capacity / KOKAM.area
    assert voltage(replace(KOKAM, resistance=3e-4)) == pytest.approx(
        voltage(KOKAM) - drop, abs=SAME
    )


def test_bruggeman_stands_in_for_a_missing_b_and_only_b_xx_counts_in_1d():
    estimate = 0.296**1.5
    expected = voltage(with_positive(transport=estimate))
    assert voltage(with_positive(transport=None)) == pytest.approx(expected, abs=SAME)
    tensor = [[estimate, 0.05, 0], [0.05, 0.2, 0], [0, 0, 0.01]]
    assert voltage(with_positive(transport=tensor)) == pytest.approx(expected, abs=SAME)


def test_bounded_kinetics_is_the_usual_form_in_mid_range():
    assert voltage(KOKAM, kinetics="bounded") == pytest.approx(voltage(KOKAM), abs=SAME)


@pytest.mark.parametrize(
    ("transport", "harmonic_mean"),
    [
        (fb.Layers([0.1, 0.4], [1, 2]), 0.2),
        ("0.2 / (0.5 + x)", 0.2),
        (fb.Table([0, 1], [0.1, 0.4]), 0.3 / np.log(4)),
    ],
)
def test_a_graded_separator_has_the_resistance_of_its_harmonic_mean(transport, harmonic_mean):
    def first_voltage(transport):
        cell = replace(KOKAM, separator=replace(KOKAM.separator, transport=transport))
        return voltage(cell, "Discharge at 8C for 1 s")[0]

    assert first_voltage(transport) == pytest.approx(first_voltage(harmonic_mean), abs=SAME)


def test_many_layers_tend_to_the_function_that_they_sample():
    laws = {
        "porosity": lambda x: 0.4 - 0.2 * x,
        "transport": lambda x: 0.25 - 0.2 * x,
        "radius": lambda x: 3e-6 + 5e-6 * x,
        "surface_area": lambda x: 3e5 - 1.5e5 * x,
    }

    def graded(form):
        porosity, transport, radius, area = map(form, laws.values())
        particles = replace(LNC, radius=radius, surface_area=area)
        return voltage(with_positive(porosity=porosity, transport=transport, particles=particles))

    smooth = graded(lambda law: law)
    errors = [
        np.abs(graded(lambda law, n=n: fb.Layers(law((np.arange(n) + 0.5) / n))) - smooth).max()
        for n in (4, 8)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)  # the midpoint rule's order


def test_entropic_change_moves_the_open_circuit_voltage():
    material = replace(LNC.material, entropic_coefficient="-2e-4 * x")
    cell = with_positive(particles=replace(LNC, material=material))
    shift = voltage(cell, "Rest for 1 s", temperature=316.15) - voltage(KOKAM, "Rest for 1 s")
    assert shift == pytest.approx(20 * -2e-4 * 12631 / 48580, abs=1e-9)


def test_a_half_cell_meets_its_closed_form():
    """A thin, fast electrode with a flat potential leaves the foil and a steady separator."""
    material = replace(LNC.material, ocp=3.5, rate_constant=1e7, max_concentration=1e12)
    particles = replace(LNC, material=material)
    diffusivity, conductivity, t_plus, length, b = 2e-10, 0.8, 0.3, 1e-4, 0.3
    cell = replace(
        with_positive(HALF_CELL, thickness=1e-10, particles=particles),
        separator=fb.Separator(thickness=length, porosity=0.5, transport=b),
        electrolyte=fb.Electrolyte(
            concentration=1000,
            diffusivity=diffusivity,
            conductivity=conductivity,
            transference_number=t_plus,
        ),
    )
    j, thermal = 0.5 / cell.area, 2 * GAS_CONSTANT * cell.temperature / FARADAY
    swing = (1 - t_plus) * j * length / (2 * FARADAY * diffusivity * b * 1000)
    foil = thermal * np.arcsinh(j / (2 * 12 * np.sqrt(1 + swing)))
    junction = thermal * (1 - t_plus) * np.log((1 + swing) / (1 - swing))
    solution = fb.simulate(cell, "Discharge at 0.5 A for 1000 s")
    expected = 3.5 - foil - junction - j * length / (conductivity * b)
    assert solution.voltage[-1] == pytest.approx(expected, abs=1e-5)  # the electrode's own loss
    assert solution.lithium_drift < 1e-10


def test_a_sphere_under_constant_flux_follows_the_exact_series():
    """Carslaw and Jaeger's surface value; a thin electrode reacts uniformly."""
    material = replace(LNC.material, diffusivity=1e-14, diffusivity_activation_energy=0)
    cell = with_positive(HALF_CELL, thickness=1e-8, particles=replace(LNC, material=material))
    solution = fb.simulate(
        cell, "Discharge at 2e-5 A for 900 s", profile_period=30, resolution=FINE
    )
    flux = 2e-5 / (cell.area * 1e-8 * LNC.surface_area * FARADAY * material.max_concentration)
    roots = np.array(
        [
            brentq(lambda a: np.sin(a) - a * np.cos(a), n * np.pi, (n + 0.5) * np.pi)
            for n in range(1, 60)
        ]
    )
    tau = 1e-14 * solution.profiles.time[1:, None] / LNC.radius**2
    shape = 3 * tau[:, 0] + 0.2 - 2 * (np.exp(-(roots**2) * tau) / roots**2).sum(axis=1)
    surface = solution.profiles.particles[0].stoichiometry[:, 0, -1]
    assert surface[1:] - surface[0] == pytest.approx(flux * LNC.radius / 1e-14 * shape, rel=1e-4)


def test_a_geometry_replaces_the_region_and_the_run_says_what_changed():
    properties = EffectiveProperties(
        porosity=0.4,
        connected_porosity=0.4,
        surface_area=3 * 0.6 / 5e-6,
        transport_tensor=np.diag([0.3, 0.1, 0.1]),
        active_fraction=0.6,
        particles=(SizeClass("sphere", 5e-6, 0.6),),
    )
    by_hand = with_positive(
        porosity=0.4, transport=0.3, particles=replace(LNC, radius=5e-6, surface_area=None)
    )
    assert voltage(KOKAM, positive=properties) == pytest.approx(voltage(by_hand), abs=SAME)
    (note, _) = fb.simulate(KOKAM, "Rest for 1 s", positive=properties).notes
    assert "B_00 0.1526 → 0.3" in note and "capacity" in note
    with pytest.raises(fb.InputError, match=r"positive: B_00 is 0.*blocked"):
        voltage(KOKAM, positive=replace(properties, transport_tensor=np.diag([0.0, 0.4, 0.4])))


@pytest.mark.parametrize("cell", [KOKAM, HALF_CELL], ids=["full", "half"])
@pytest.mark.parametrize(("unit", "value"), [("A", 1.0), ("W", 3.0), ("V", 3.8)])
def test_the_jacobian_is_the_residuals_derivative(cell, unit, value):
    electrolyte = replace(cell.electrolyte, transference_number="0.4 - 1e-4 * x")
    cell, resolution = replace(cell, electrolyte=electrolyte, resistance=2e-4), fb.Resolution()
    model = MacroModel(
        cell, through_thickness(cell, resolution), resolution, Kinetics(nernstian=True), False
    )
    model.load.unit, model.load.value = UNITS.index(unit), value
    stepper = BDF.of(model, model.initial_state(), 1e-4)
    assert stepper.start(0)
    while stepper.state.t < 20:
        assert stepper.advance(20.0) == STEPPED
    u, shift = stepper.u, 0.3
    change = 1e-6 * (np.abs(u) + 0.1) * np.random.default_rng(0).normal(size=u.size)
    change[: model.layout.size] *= model.layout.free
    change[model.layout.temperature] = 0
    above, below = np.zeros((2, u.size))
    model.residual(0, u + change, shift * change, above)
    model.residual(0, u - change, -shift * change, below)
    recovered = (above - below) / 2
    model.linearise(0, u, shift)
    model.solve(recovered)
    # Rounding in the difference is 1e-10 of each term, and the solve amplifies it.
    assert np.linalg.norm(recovered - change) < 1e-4 * np.linalg.norm(change)
