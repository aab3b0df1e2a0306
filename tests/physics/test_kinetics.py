"""The main reactions have the paper's forms and limits, and their derived slopes are right."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.physics.kinetics import Kinetics
from fem_battery.physics.surface import CURRENT, DROP, POWER, SALT, STOICHIOMETRY, TEMPERATURE

MATERIAL = fb.Material(
    max_concentration=3e4,
    ocp="0.2 - 0.1 * x",
    diffusivity=1e-14,
    rate_constant=2e-5,
    alpha_anodic=0.3,
    alpha_cathodic=0.6,
)
F_OVER_RT = FARADAY / (GAS_CONSTANT * 298.15)
INPUTS = [STOICHIOMETRY, SALT, DROP]


def evaluated(y, u, drop, form="bounded", nernstian=False, material=MATERIAL, temperature=298.15):
    points = np.array(np.broadcast_arrays(y, u, drop, temperature)).reshape(4, -1)
    law = Kinetics(form, nernstian).law(fb.Particles(material=material, radius=1e-6))
    surface = law.at(points.shape[1])
    surface.given[[*INPUTS, TEMPERATURE]] = points
    surface.evaluate()
    return surface


def current(*arguments, **options):
    return evaluated(*arguments, **options).values[CURRENT].squeeze()


@given(st.floats(0.002, 0.998), st.floats(0.002, 4), st.floats(-0.2, 0.2))
def test_both_forms_are_butler_volmer_in_mid_range_each_with_its_own_orders(y, u, eta):
    for form, (a, b) in {"standard": (0.3, 0.6), "bounded": (1 / 3, 2 / 3)}.items():
        exchange = FARADAY * 2e-5 * (u * (1 - y)) ** a * y**b
        expected = exchange * (np.exp(0.3 * F_OVER_RT * eta) - np.exp(-0.6 * F_OVER_RT * eta))
        assert current(y, u, 0.2 - 0.1 * y + eta, form) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("alphas", [(0.3, 0.3), (0.3, 0.6), (0.5, 0.5), (0.9, 0.4)])
def test_with_the_nernstian_term_only_the_cathodic_rate_feels_the_salt_and_in_proportion(alphas):
    material = replace(MATERIAL, alpha_anodic=alphas[0], alpha_cathodic=alphas[1])
    salt, options = np.array([1e-5, 0.05, 0.4, 1, 2.5]), {"nernstian": True, "material": material}
    # At 2 V from equilibrium the reverse reaction is below 1e-15 of the forward one.
    anodic, cathodic = (current(0.4, salt, 0.16 + eta, **options) for eta in (2, -2))
    assert anodic == pytest.approx(anodic[3], rel=1e-12)
    assert cathodic == pytest.approx(cathodic[3] * salt, rel=1e-12)


def test_the_bounded_form_is_first_order_in_a_scarce_reactant_where_the_standard_one_is_not():
    flat = replace(MATERIAL, ocp=0.2, alpha_anodic=0.5, alpha_cathodic=0.5)
    for form, order in {"standard": 0.5, "bounded": 1}.items():
        scarce, scarcer = current([4e-5, 2e-5], 1, 1.2, form, material=flat)
        # Within the margin, the held stoichiometry is constant to (y/margin)².
        assert np.log2(scarce / scarcer) == pytest.approx(order, abs=2e-3)


@given(st.floats(-0.3, 0.6))
def test_an_absent_reactant_stops_its_own_reaction_and_not_the_other(drop):
    assert current(0.0, 1.0, drop) < 0
    assert current(1.0, 1.0, drop) > 0
    assert current(0.5, 0.0, drop) > 0


def test_the_nernstian_term_moves_the_equilibrium_by_the_papers_logarithm():
    shift = np.log(0.2) / (0.9 * F_OVER_RT)
    assert current(0.5, 0.2, 0.15 + shift, nernstian=True) == pytest.approx(0, abs=1e-10)


def test_each_point_reacts_at_its_own_temperature():
    material = replace(MATERIAL, rate_activation_energy=4e4, entropic_coefficient=-3e-4)
    kelvin = np.array([263.0, 298.15, 331.0])
    surface = evaluated(0.4, 0.7, 0.19, "standard", material=material, temperature=kelvin)
    f_eta = FARADAY / (GAS_CONSTANT * kelvin) * (0.03 + 3e-4 * (kelvin - 298.15))
    rate = 2e-5 * np.exp(4e4 / GAS_CONSTANT * (1 / 298.15 - 1 / kelvin))
    j = (
        FARADAY
        * rate
        * (0.7 * 0.6) ** 0.3
        * 0.4**0.6
        * (np.exp(0.3 * f_eta) - np.exp(-0.6 * f_eta))
    )
    assert surface.values[CURRENT] == pytest.approx(j, rel=1e-10)
    assert surface.values[POWER] == pytest.approx(j * (0.16 + 3e-4 * 298.15), rel=1e-10)


@pytest.mark.parametrize(
    "point", [(0.4, 0.7, 0.2), (4e-4, 0.7, 0.1), (0.9996, 3e-4, 0.2), (-1e-4, 1, 0.3)]
)
def test_the_derived_slopes_are_the_derivatives(point):
    surface = evaluated(*point, nernstian=True)
    surface.differentiate()
    for slope, step in zip(surface.slopes[CURRENT, INPUTS, 0], 1e-8 * np.eye(3), strict=True):
        above, below = (current(*(point + s * step), nernstian=True) for s in (1, -1))
        assert slope == pytest.approx((above - below) / 2e-8, rel=1e-5)
