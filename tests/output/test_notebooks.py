"""What a user of PyBaMM tries first in a notebook."""

import pickle
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb

STEPS = ["Discharge at 2C for 600 s", "Rest for 300 s"]
SALT, VOLTAGE = "Electrolyte concentration [mol/m3]", "Voltage [V]"
HOSTILE = "<script>alert(1)</script> $x$"


@pytest.fixture(scope="module")
def solution():
    return fb.simulate("Chen2020", STEPS)


@pytest.fixture(scope="module")
def dense():
    return fb.simulate("Chen2020", STEPS, period=1, profile_period=1)


def test_a_value_at_any_time_is_that_of_a_run_with_a_row_there(solution, dense):
    times = np.setdiff1d(dense.t, [600])
    # Rows are placed so that lines between them err by about 0.02 mV.
    assert solution[VOLTAGE](times) == pytest.approx(dense[VOLTAGE](times), abs=4e-5)
    assert solution["Discharge capacity [A.h]"](t=123.4) == pytest.approx(10 * 123.4 / 3600)
    assert isinstance(solution[VOLTAGE](5), float)
    assert solution["Current [A]"]([0, 600, 600.001, 900]) == pytest.approx([10, 10, 0, 0])
    assert solution["Step"]([0, 599.9, 600, 600.001]).tolist() == [1, 1, 1, 2]


@pytest.mark.parametrize("time", [-1, 901, np.nan, [5, 1e9], "end"])
def test_nothing_is_made_up_outside_the_run(solution, time):
    for name in (VOLTAGE, SALT):
        with pytest.raises(fb.InputError, match=r"^t is"):
            solution[name](time)
        with pytest.raises(fb.InputError, match="no argument 'time'"):
            solution[name](time=time)


@pytest.mark.parametrize("name", [VOLTAGE, SALT, "Reaction current [A/m3]"])
def test_a_value_between_sparse_times_is_close_or_gets_a_warning(dense, name):
    sparse = fb.simulate("Chen2020", STEPS, period=30, profile_period=30)
    allowed = np.ptp(dense[name].values) / 100 if name != VOLTAGE else np.ptp(dense.voltage) / 1e3
    warned = []
    for time in np.arange(5.0, 900, 10):
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = np.max(abs(sparse[name](time) - dense[name](time)))
        warned.append(bool(caught))
        assert caught or error < 2 * allowed, time  # the warning rests on an estimate
        assert all(each.filename == __file__ for each in caught)
    assert 0 < np.mean(warned) < 0.3


def test_a_column_is_still_an_array_and_what_comes_of_it_is_a_plain_one(solution):
    column = solution[VOLTAGE]
    made = column.entries, column.data, column[1:], 2 * column, pickle.loads(pickle.dumps(column))
    assert {type(each) for each in made} == {np.ndarray}
    assert type(column.max()) is type(column.mean()) is type(column[0]) is np.float64
    assert np.array_equal(column, solution.voltage) and repr(column) == repr(solution.voltage)
    with pytest.raises(fb.InputError, match="a copy"):
        np.sort(column)(5)


def test_results_are_found_under_pybamms_names(solution):
    assert solution["Time [h]"].entries[-1] == pytest.approx(0.25)
    assert solution["X-averaged cell temperature [C]"](0) == pytest.approx(25)
    assert solution["C-rate"](10) == pytest.approx(2)
    assert solution["Power [W]"](10) == pytest.approx(10 * solution[VOLTAGE](10))
    with pytest.raises(fb.InputError, match="max_concentration"):
        solution["Negative particle concentration [mol.m-3]"]
    assert solution["Terminal voltage [V]"](900) == solution["voltage [v]"][-1]
    assert solution["Electrolyte concentration [mol.m-3]"].name == SALT
    assert all(name in solution for name in solution.names) and "Volts" not in solution
    with pytest.raises(fb.InputError, match=r"^there is no result.*Did you mean 'Voltage") as error:
        solution["Voltage [mV]"]
    assert isinstance(error.value, KeyError)
    assert fb.homogenize is fb.homogenise
    with pytest.raises(AttributeError, match="load_cell"):
        fb.ParameterValues("Chen2020")


def test_pybamms_names_for_potentials_and_heats_give_its_values():
    """PyBaMM 26.12.1's DFN, on its default mesh, whose error in the ohmic heat is about 1%."""
    run = fb.simulate(
        "Chen2020", "Discharge at 1.5C for 10 minutes", thermal="lumped", heat_of_mixing=True
    )
    anode = "Negative electrode surface potential difference at separator interface [V]"
    for name, volts in ((anode, 0.2068), ("Bulk open-circuit voltage [V]", 3.9915)):
        assert run[name][-1] == pytest.approx(volts, abs=5e-4)
    for name, watts in (("Ohmic", 0.7208), ("Irreversible electrochemical", 0.5594)):
        assert run[f"{name} heating [W]"][-1] == pytest.approx(watts, rel=0.02)
    assert not run["Reversible heating [W]"].any()


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("X-averaged negative electrode reaction overpotential [V]", "Negative reaction loss"),
        ("Positive particle concentration overpotential [V]", "Positive particle diffusion loss"),
        ("Volume-averaged total heating [W.m-3]", "of the whole cell"),
        ("Throughput capacity [A.h]", "cycle_table"),
    ],
)
def test_a_name_that_is_not_ours_is_not_led_to_another_quantity(name, hint, solution):
    with pytest.raises(fb.InputError, match=hint):
        solution[name]


def test_a_profile_is_read_at_any_time_and_place(solution):
    inside = solution["Negative particle stoichiometry"]
    t, x, r = inside.time[:, None, None], inside.x[:, None], inside.r
    exact = replace(inside, values=t * (1 + 1e4 * x) * (2 + r))  # linear in each
    assert exact(70, 3e-5, 0.5) == pytest.approx(70 * 1.3 * 2.5)
    assert exact([70, 80], r=[0, 0.5, 1]).shape == (2, x.size, 3)
    with pytest.warns(fb.ModelWarning, match="share of the radius, not metres"):
        exact(70, r=5e-6)
    assert inside(t=0) == pytest.approx(29866 / 33133)  # Chen et al.'s initial state
    surface = solution["Negative particle surface stoichiometry"]
    assert surface(900, 1e-5) == pytest.approx(inside(900, 1e-5, 1))
    assert np.isnan(solution["Solid potential [V]"](600, 90e-6))  # in the separator
    with pytest.raises(fb.InputError, match="x is 40, but"):
        surface(x=40)
    with pytest.raises(AttributeError, match="times of its own"):
        _ = surface.entries


def test_a_profile_reaches_each_layers_faces_and_meets_that_of_a_fine_mesh(solution):
    fine = fb.Resolution(elements=(16, 4, 16), radial_elements=12)
    converged = fb.simulate("Chen2020", STEPS[0], resolution=fine)
    for name in (SALT, "Negative particle stoichiometry", "Positive particle stoichiometry"):
        exact = converged[name]
        error = solution[name](600, exact.x, exact.r) - exact(600)
        assert abs(error).max() < 0.02 * np.ptp(exact(600)), name  # as the manual says
    collectors = solution["Solid potential [V]"](600, [0, 172.8e-6])
    assert np.diff(collectors) == pytest.approx(solution[VOLTAGE](600), abs=0.25e-3)


def test_a_data_frame_is_a_copy_of_the_series(solution):
    frame = solution.to_dataframe()
    assert list(frame) == list(solution.series)
    assert np.array_equal(frame[VOLTAGE], solution.voltage)
    frame.loc[0, VOLTAGE] = 0
    assert solution.voltage[0] > 3


def test_named_results_are_drawn_and_a_path_may_still_come_first(solution, tmp_path):
    socs = ["Negative electrode SOC", "Positive electrode SOC"]
    figure = solution.plot([VOLTAGE, socs, SALT], tmp_path / "named.png")
    voltage, both, salt = figure.axes
    assert np.array_equal(voltage.lines[0].get_ydata(), solution.voltage)
    assert [line.get_label() for line in both.lines] == socs
    assert np.array_equal(salt.lines[-1].get_ydata(), solution[SALT](900))
    assert salt.get_xlim()[1] < 200 < voltage.get_xlim()[1]
    assert solution.plot(VOLTAGE)._repr_png_().startswith(b"\x89PNG")
    solution.plot(str(tmp_path / "first.svg"))
    assert {path.name for path in tmp_path.iterdir()} == {"named.png", "first.svg"}
    for wrong in ([], ["Volts"], [[VOLTAGE, SALT]], [[VOLTAGE, "SOC"]], 3, "Volts [V]"):
        with pytest.raises(fb.InputError):
            solution.plot(wrong)


class Shown(HTMLParser):
    def __init__(self, thing):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(thing._repr_html_())

    def handle_starttag(self, tag, _):
        self.tags.add(tag)

    def handle_data(self, text):
        self.texts.append(text)

    def after(self, label):
        return self.texts[self.texts.index(label) + 1 :]


def test_a_notebook_shows_the_figures_and_the_users_text_as_text(solution):
    cell = fb.load_cell("lgm50")
    particles = replace(cell.positive.particles[0], name=HOSTILE)
    cell = replace(cell, name=HOSTILE, positive=replace(cell.positive, particles=particles))
    properties = fb.homogenize(Path(__file__).parents[1] / "data" / "properties_v1.json")
    steps = (replace(solution.steps[0], text=HOSTILE),)
    run = replace(solution, inputs={"cell": HOSTILE}, notes=(HOSTILE,), steps=steps)
    shown = [Shown(each) for each in (cell, replace(properties, notes=(HOSTILE,)), run)]
    assert [each.texts.count(HOSTILE) for each in shown] == [2, 1, 3]
    assert not any("script" in each.tags for each in shown) and "svg" in shown[2].tags
    assert shown[0].after("thickness [m]")[:3] == ["8.52e-05", "1.2e-05", "7.56e-05"]
    assert float(shown[1].after("porosity")[0]) == pytest.approx(properties.porosity, rel=1e-4)
    assert shown[2].after("Final voltage")[0] == f"{solution.voltage[-1]:.4f} V at 900 s"
