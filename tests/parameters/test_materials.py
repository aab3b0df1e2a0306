"""The conversions between descriptions of an electrolyte, and the library of materials."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.laws import evaluate
from fem_battery.parameters.library.materials import MATERIALS, VALOEN_CONCENTRATION, VALOEN_KELVIN

C = np.array([3.0, 400.0, 1000.0, 2500.0])
diffusivities = st.floats(-12, -8.5).map(lambda power: 10**power)
volumes = st.fixed_dictionaries(
    {"solvent_molar_volume": st.floats(2e-5, 3e-4), "salt_molar_volume": st.floats(0, 2e-4)}
)
stefan_maxwell = st.builds(
    lambda p, n, pn, bend, kelvin, sizes: fb.StefanMaxwell(
        concentration=1000,
        cation_solvent=lambda c: p * np.exp(bend * c / 1000),
        anion_solvent=n,
        cation_anion=f"{pn!r} * sqrt(x / 1000)",
        thermodynamic_factor=lambda c: 1 + (bend * c / 1000) ** 2,
        temperature=kelvin,
        **sizes,
    ),
    *[diffusivities] * 3,
    st.floats(-1, 1),
    st.floats(250, 350),
    volumes,
)


@given(stefan_maxwell)
def test_stefan_maxwell_diffusivities_survive_a_round_trip(first):
    sizes = {name: getattr(first, name) for name in ("solvent_molar_volume", "salt_molar_volume")}
    second = fb.StefanMaxwell.from_electrolyte(first.to_electrolyte(), **sizes)
    for name in ("cation_solvent", "anion_solvent", "cation_anion", "thermodynamic_factor"):
        before, after = (evaluate(getattr(each, name), C) for each in (first, second))
        assert after == pytest.approx(before, rel=1e-7, abs=0)  # 1/D_pn is a small difference


@given(diffusivities, st.floats(0.01, 3), st.floats(0.05, 0.95), st.floats(0.3, 5), volumes)
def test_measured_properties_survive_a_round_trip(d, kappa, t_plus, factor, sizes):
    first = fb.Electrolyte(
        concentration=1000,
        diffusivity=d,
        conductivity=f"{kappa!r} * x / 1000",
        transference_number=t_plus,
        thermodynamic_factor=factor,
    )
    second = fb.StefanMaxwell.from_electrolyte(first, **sizes).to_electrolyte()
    for name in ("diffusivity", "conductivity", "transference_number"):
        before, after = (evaluate(getattr(each, name), C) for each in (first, second))
        assert after == pytest.approx(before, rel=1e-9, abs=0)  # rounding


@given(stefan_maxwell)
def test_conversion_agrees_with_solving_the_force_balances(given):
    """Solve the ions' Stefan-Maxwell equations for their velocities, with the solvent at rest."""
    c, rt = 1300.0, GAS_CONSTANT * given.temperature
    c_0 = (1 - given.salt_molar_volume * c) / given.solvent_molar_volume
    laws = given.cation_solvent, given.anion_solvent, given.cation_anion
    d_p, d_n, d_pn = (evaluate(law, c) for law in laws)
    k_p, k_n, k_pn = rt * c / (c_0 + 2 * c) * np.array([c_0 / d_p, c_0 / d_n, c / d_pn])
    drag = np.array([[k_p + k_pn, -k_pn], [-k_pn, k_n + k_pn]])
    v_p, v_n = np.linalg.solve(drag, c * FARADAY * np.array([1, -1]))  # in a unit field
    # With no current the ions move together, here down a unit gradient of c.
    together = 2 * rt * evaluate(given.thermodynamic_factor, c) / (k_p + k_n)
    electrolyte = given.to_electrolyte()
    laws = electrolyte.conductivity, electrolyte.transference_number, electrolyte.diffusivity
    expected = FARADAY * c * (v_p - v_n), v_p / (v_p - v_n), c * together
    assert [float(evaluate(law, c)) for law in laws] == pytest.approx(expected, rel=1e-9, abs=0)


@given(st.floats(0, 2), st.floats(-5, 5), st.floats(250, 350))
def test_the_two_potentials_differ_by_the_log_of_the_activity(slope, volts, kelvin):
    electrolyte = replace(
        fb.load_electrolyte("valoen-reimers"), thermodynamic_factor=f"1 + {slope!r} * x / 1000"
    )
    true = fb.true_potential(electrolyte, C, volts, kelvin)
    log_activity = np.log(C / 1000) + slope * (C / 1000 - 1)
    # The splines have nine digits.
    assert true == pytest.approx(volts - GAS_CONSTANT * kelvin / FARADAY * log_activity, abs=1e-9)
    assert fb.lithium_potential(electrolyte, C, true, kelvin) == pytest.approx(volts, abs=1e-12)


def test_dilute_and_stefan_maxwell_electrolytes_run_in_a_cell():
    kokam, steps = fb.load_cell("kokam"), "Discharge at 5C for 100 s"
    converted = fb.StefanMaxwell.from_electrolyte(
        kokam.electrolyte, solvent_molar_volume=8e-5, salt_molar_volume=6e-5
    ).to_electrolyte()
    # The same initial D and t+, but Nernst-Einstein's conductivity, which is 2.7 times as great.
    dilute = fb.dilute_electrolyte(
        concentration=1000, cation_diffusivity=1.76e-10, anion_diffusivity=5.01e-10
    )
    usual, same, ideal = (
        fb.simulate(replace(kokam, electrolyte=each), steps).voltage[-1]
        for each in (kokam.electrolyte, converted, dilute)
    )
    assert same == pytest.approx(usual, abs=1e-6)  # the splines may be cut differently
    assert 0.005 < ideal - usual < 0.05


@pytest.mark.parametrize("name", MATERIALS)
def test_each_library_material_falls_over_its_range_and_delivers_it_in_a_half_cell(name):
    material, kokam = fb.load_material(name), fb.load_cell("kokam")
    y = np.linspace(material.min_stoichiometry, material.max_stoichiometry, 500)
    potential = material.open_circuit_potential(y)
    assert np.diff(potential).max() < 1e-4  # the published fits are not quite monotone
    radius = 5e-8 if name == "lfp" else 2e-6
    positive = replace(kokam.positive, particles=[fb.Particles(material=material, radius=radius)])
    cell = replace(
        kokam,
        negative=fb.LithiumMetal(exchange_current_density=100),
        positive=positive,
        capacity=kokam.area * positive.areal_capacity(),
        soc=1,
        min_voltage=-1,
    )
    solution = fb.simulate(cell, "Discharge at C/100 for 50 hours")
    assert -0.005 < solution.voltage[-1] - potential[249:251].mean() < 0  # a little polarisation


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("graphite", "graphite_ocp_Ecker2015"),
        ("lnc", "nco_ocp_Ecker2015"),
        ("nmc", "nmc_LGM50_ocp_Chen2020"),
    ],
)
def test_library_ocps_lie_on_their_measurements(data, name, table):
    y, measured = np.loadtxt(data / "measured" / f"{table}.csv", delimiter=",").T
    material = fb.load_material(name)
    inside = (y > max(material.min_stoichiometry, 0.05)) & (y < material.max_stoichiometry)
    errors = material.open_circuit_potential(y[inside]) - measured[inside]
    assert np.sqrt(np.mean(errors**2)) < 0.015  # the published fit to LNC is 11 mV off


def test_valoen_reimers_has_its_published_values_and_temperature_slopes():
    here = fb.load_electrolyte("valoen-reimers")
    # PyBaMM 26.10's functions for this electrolyte, at 1 M and 298.15 K.
    assert evaluate(here.diffusivity, 1000) == pytest.approx(3.222723e-10, rel=1e-6, abs=0)
    assert evaluate(here.conductivity, 1000) == pytest.approx(1.194326, rel=1e-6)
    warmer = fb.load_electrolyte("valoen-reimers", temperature=299.15)
    for name, factor in zip(("diffusivity", "conductivity"), here.factors(299.15), strict=True):
        ratio = evaluate(getattr(warmer, name), 1000) / evaluate(getattr(here, name), 1000)
        assert ratio == pytest.approx(factor, rel=1e-3)  # second order in the step of 1 K


def test_valoen_reimers_keeps_its_trends_over_its_range_and_warns_outside():
    c = np.linspace(10, VALOEN_CONCENTRATION, 60)
    each = [
        fb.load_electrolyte("valoen-reimers", temperature=t) for t in np.linspace(*VALOEN_KELVIN)
    ]
    for law in ([e.diffusivity(c) for e in each], [e.conductivity(c) / c for e in each]):
        assert (np.diff(law, axis=0) > 0).all()
        assert (np.diff(law, axis=1) < 0).all()
    with pytest.warns(fb.ModelWarning, match="not 350 K"):
        fb.load_electrolyte("valoen-reimers", temperature=350)
    with pytest.raises(fb.InputError, match="Did you mean 'graphite'"):
        fb.load_material("grafite")
