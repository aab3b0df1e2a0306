"""A key moves what a sweep over it moves, and is refused by name if it cannot."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.cases.cell_table import read_cell
from fem_battery.cases.sweeps import with_values
from fem_battery.parameters.grading import sample
from fem_battery.parameters.laws import at_temperature, evaluate
from fem_battery.protocol.experiment import parse_steps
from fem_battery.studies.keys import Keys
from fem_battery.text.reading import Fields

KOKAM = fb.load_cell("kokam")
POSITION = np.linspace(0.05, 0.95, 7)


def changed(values, base=KOKAM):
    """As a sweep or a case file does it."""
    return read_cell(Fields(with_values({}, values)["cell"], "test"), base, Path())


def scaled(name, factor, cell=KOKAM, **options):
    return Keys(cell, options, [name]).scaled({name: factor})


def ruled():
    """With Bruggeman's B, and particles that fill the solid."""
    particles = replace(KOKAM.positive.particles[0], surface_area=None)
    return replace(KOKAM, positive=replace(KOKAM.positive, transport=None, particles=[particles]))


def structure(cell):
    electrode, kind = cell.positive, cell.positive.particles[0]
    values = electrode.transport_at(POSITION), electrode.surface_area_at(kind, POSITION)
    others = sample(kind.radius, POSITION), sample(electrode.porosity, POSITION)
    return np.array([*values, *others]), electrode.areal_capacity()


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize("cell", [KOKAM, ruled()], ids=["stated", "ruled"])
@pytest.mark.parametrize(
    "name",
    [
        *("porosity", "transport", "thickness", "particles.radius", "particles.surface_area"),
        *("particles.active_fraction", "particles.max_concentration"),
    ],
)
def test_a_factor_does_what_a_sweep_does(cell, name):
    key = f"cell.positive.{name}"
    swept = changed({key: 0.9 * Keys(cell, {}, [key]).value(key)}, cell)
    for found, expected in zip(structure(scaled(key, 0.9, cell)[0]), structure(swept), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_stated_keys_move_as_in_a_sweep_of_them_all():
    names = [f"cell.positive.{n}" for n in ("porosity", "transport", "particles.surface_area")]
    keys, factors = Keys(ruled(), {}, names).stated(), dict(zip(names, (1.1, 1, 0.8), strict=True))
    swept = changed({name: f * keys.value(name) for name, f in factors.items()}, ruled())
    np.testing.assert_allclose(structure(keys.scaled(factors)[0])[0], structure(swept)[0])


@pytest.mark.parametrize(
    "law",
    [
        3e-10,
        "3e-10 - 1e-14 * x",
        "1e-12 * T - 1e-14 * x",
        fb.Table([0, 3000], [3e-10, 1e-10]),
        lambda c: 3e-10 - 1e-14 * c,
        lambda c, t: 1e-12 * t - 1e-14 * c,
    ],
)
def test_every_form_of_law_takes_a_factor(law):
    liquid = replace(KOKAM.electrolyte, diffusivity=law, diffusivity_activation_energy=0)
    cell, _ = scaled("cell.electrolyte.diffusivity", 3, replace(KOKAM, electrolyte=liquid))
    old, new = (at_temperature(each.diffusivity, 310) for each in (liquid, cell.electrolyte))
    np.testing.assert_allclose(evaluate(new, [500, 1500]), 3 * evaluate(old, [500, 1500]))
    old, new = (each.splines_at(310)[1].kirchhoff for each in (liquid, cell.electrolyte))
    assert new[-1, 1] == pytest.approx(3 * old[-1, 1], rel=1e-6)  # the tables' own accuracy


def test_tables_of_laws_are_shared_only_where_the_law_is_the_same():
    old = KOKAM.negative.particles[0].material
    cell, _ = scaled("cell.negative.particles.diffusivity", 2)
    new = cell.negative.particles[0].material
    assert new.ocp_spline is old.ocp_spline
    assert cell.positive is KOKAM.positive
    assert new.kirchhoff_spline[-1, 1] == pytest.approx(2 * old.kirchhoff_spline[-1, 1])


@pytest.mark.parametrize(
    "transport", [0.2, "0.1 + 0.1 * x", [0.1, 0.2], [[0.2, 0.05], [0.05, 0.3]]]
)
def test_one_entry_of_b_moves_alone(transport):
    cell = changed({"cell.positive.transport": transport})
    old = cell.positive.transport_at(POSITION)
    old = old if old.ndim == 3 else np.multiply.outer(old, np.eye(3))
    for entry, places in {"yy": [(1, 1)], "yx": [(0, 1), (1, 0)]}.items():
        new, expected = scaled(f"cell.positive.transport.{entry}", 1.5, cell)[0], old.copy()
        for i, j in places:
            expected[:, i, j] *= 1.5
        np.testing.assert_allclose(new.positive.transport_at(POSITION), expected)


def test_one_layer_of_radii_keeps_the_active_volume():
    cell = changed({"cell.positive.particles.radius": [4e-6, 6e-6]})
    new, _ = scaled("cell.positive.particles.radius.2", 1.5, cell)
    assert new.positive.particles[0].radius.values == pytest.approx((4e-6, 9e-6))
    assert new.positive.areal_capacity() == pytest.approx(cell.positive.areal_capacity())


def test_a_blend_is_named_whole_or_by_number_or_by_name():
    kinds = [{"name": name, "active_fraction": 0.2} for name in ("small", "large")]
    cell = changed({"cell.positive.particles": kinds})
    usual = KOKAM.positive.particles[0].material.rate_constant
    for word, expected in {"": [2, 2], "1.": [2, 1], "large.": [1, 2]}.items():
        new, _ = scaled(f"cell.positive.particles.{word}rate_constant", 2, cell)
        assert [each.material.rate_constant / usual for each in new.positive.particles] == expected


def test_options_and_a_models_description_take_factors():
    cell, options = scaled("temperature", 1.01, soc=0.5)
    assert cell is KOKAM
    assert options == {"soc": 0.5, "temperature": 1.01 * KOKAM.temperature}
    model = fb.P4D(fb.Pouch(negative_collector=fb.Collector(thickness=1e-5)))
    _, options = scaled("pouch.negative_collector.conductivity", 0.5, model=model)
    assert options["model"].geometry.negative_collector.conductivity == 0.5 * 5.96e7
    with pytest.raises(fb.InputError, match=r"soc × 1.1: soc is 1.06"):
        scaled("soc", 1.1)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("cell.positive.particles.difusivity", {}, "Did you mean 'diffusivity'"),
        ("cell.positive.diffusivity", {}, "Did you mean 'cell.positive.particles.diffusivity'"),
        ("cell.positive.particles.2.radius", {}, "has no '2'"),
        ("cell.positive", {}, "is a table"),
        ("cell.pairs", {}, "not a number that can change smoothly"),
        ("cell.resistance", {}, "no effect: it is zero"),
        ("cell.positive.transport.xy", {"model": "p4d"}, "no effect: it is zero"),
        ("cell.positive.transport.yy", {}, "only the xx entry"),
        ("cell.negative.particles.sei.thickness", {}, "no sei is given"),
        ("pouch.height", {}, "the run has no pouch"),
        ("cell.soc", {"soc": 0.5}, "Use the key soc"),
        ("soc", {"soc": "3.7 V"}, "must be a number"),
        ("cell.ambient_temperature", {}, "isothermal"),
        ("cell.positive.porosity", {"positive": "cell.toml"}, "geometry"),
    ],
)
def test_a_key_that_is_unknown_or_idle_is_refused_by_name(name, options, words):
    with pytest.raises(fb.InputError, match=words) as error:
        Keys(KOKAM, options, [name]).check()
    assert name in str(error.value)


def test_an_activation_energy_counts_only_away_from_its_reference():
    name = "cell.positive.particles.rate_activation_energy"
    options = {"temperature": KOKAM.positive.particles[0].material.reference_temperature}
    assert name in Keys(KOKAM, options, [name]).idle(parse_steps("Rest for 1 hour"))
    assert not Keys(KOKAM, options, [name]).idle(parse_steps("Rest for 1 hour at 40 oC"))
    assert not Keys(KOKAM, options | {"thermal": "lumped"}, [name]).idle()
