"""Splines stand in for the laws faithfully."""

from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.numerics.splines import integrate, lookup, tabulate

KOKAM = fb.load_cell("kokam")
MATERIAL = fb.Material(
    max_concentration=3e4,
    ocp="0.2 - 0.1 * x",
    diffusivity=1e-14,
    rate_constant=2e-5,
    alpha_anodic=0.3,
    alpha_cathodic=0.6,
)


def test_splines_give_values_and_slopes_over_many_decades():
    x = np.geomspace(1e-7, 15, 500)
    value, slope = np.array([lookup(integrate(lambda x: 1 / x, 1e-7, 16), at) for at in x[::50]]).T
    assert value == pytest.approx(np.log(x[::50] / 1e-7), abs=1e-8)
    assert slope == pytest.approx(1 / x[::50], rel=1e-8)
    spline = tabulate(lambda x: np.tanh(400 * (x - 0.3)) + np.sqrt(x), 1e-7, 16, scale=1)
    values = [lookup(spline, at)[0] for at in x]
    assert values == pytest.approx(np.tanh(400 * (x - 0.3)) + np.sqrt(x), abs=1e-8)


def test_a_table_keeps_its_corners_and_an_ocp_table_its_end_slopes():
    spline = replace(MATERIAL, ocp=fb.Table([0.9, 0.337, 0.1], [0.1, 0.2, 0.674])).ocp_spline
    assert lookup(spline, 0.337 - 1e-9) == pytest.approx((0.2, -2))
    assert lookup(spline, 0.337 + 1e-9) == pytest.approx((0.2, -0.1 / 0.563))
    assert lookup(spline, 0.05) == pytest.approx((0.774, -2))


def test_electrolyte_tables_are_continued_physically_with_one_warning():
    tables = {
        "diffusivity": fb.Table([500, 1200], [4e-10, 2e-10]),
        "conductivity": fb.Table([500, 1200], [0.8, 1.1]),
    }
    electrolyte = replace(KOKAM.electrolyte, **tables)
    assert lookup(electrolyte.splines.kirchhoff, 4.0)[1] == pytest.approx(2e-10, rel=1e-8, abs=0)
    assert 1 / lookup(electrolyte.splines.resistivity, 0.05)[0] == pytest.approx(0.08)
    with pytest.warns(fb.ModelWarning, match="tabulated from 500 to 1200") as caught:
        fb.simulate(replace(KOKAM, electrolyte=electrolyte), "Discharge at 8C for 100 s")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: replace(KOKAM.separator, porosity=1.2), "porosity is 1.2"),
        (lambda: replace(KOKAM.separator, transport="0.3 - x"), "transport at x ="),
        (lambda: replace(KOKAM.separator, transport=[[10**400, 0], [0, 1]]), "2×2 or 3×3"),
        (lambda: fb.Layers([np.eye(2), np.eye(3)]), "mix 2×2 and 3×3"),
        (lambda: replace(MATERIAL, diffusivity=-1e-14), "diffusivity is -1e-14"),
        (lambda: replace(MATERIAL, ocp="sqrt(x - 0.5)"), "ocp at x ="),
        (lambda: fb.simulate(KOKAM, "Rest for 1 s", temperature=25), "in kelvin"),
        (lambda: fb.simulate(KOKAM, "Rest for 1 s", thermal="lumped"), "needs the cell's density"),
        (lambda: fb.simulate(KOKAM, "Rest for 1 s", kinetics="bonded"), "Did you mean 'bounded'"),
        (lambda: fb.simulate(KOKAM, "Rest for 1 h", period=1e-9), "use a longer period"),
        (lambda: fb.Resolution(degree=2.5), "whole number"),
    ],
)
def test_a_bad_description_is_refused_by_name(make, message):
    with pytest.raises(fb.InputError, match=message):
        make()
