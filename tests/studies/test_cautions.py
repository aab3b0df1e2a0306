"""A run says when it has gone beyond its data, and keeps quiet when it has not."""

import warnings

import pytest

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.cli.main import main

KOKAM = '[cell]\nbase = "kokam"\n'
LIBRARY = KOKAM + 'electrolyte.library = "valoen-reimers"\n'
HEATED = "thermal = { density = 1, specific_heat = 1e3, volume = 1e-5, surface_area = 1, "
HEATED += "heat_transfer_coefficient = 1 }\nambient_temperature = 330"


@pytest.fixture
def case(tmp_path):
    def read(text):
        (tmp_path / "case.toml").write_text(text)
        return fb.read_case(tmp_path / "case.toml")

    (tmp_path / "ocp.csv").write_text("0.2,4.3\n0.6,3.9\n")
    (tmp_path / "rising.csv").write_text("0,3\n1,4.3\n")
    (tmp_path / "long.csv").write_text("t,I,U\n0,1,4\n7200,1,3\n")
    return read


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (KOKAM + 'positive.particles.ocp = { file = "ocp.csv" }', "positive .* from 0.2 to 0.6"),
        (
            'steps = "Rest for 1 s"\n' + KOKAM + 'positive.particles.material = "nmc"\n'
            "positive.particles.min_stoichiometry = 0.2",
            "known only from 0.266 to 0.906",
        ),
        ('thermal = "lumped"\n' + LIBRARY + HEATED, "298 and 33. K, .* for 283 to 313 K"),
        ('steps = "Discharge at 5C"\n' + LIBRARY + "electrolyte.concentration = 2990", "0 to 3000"),
        ('steps = "Follow long.csv"\n' + KOKAM, "lower cut-off after .* measurement's 7200 s"),
    ],
    ids=["table", "material", "temperature", "concentration", "measurement"],
)
def test_a_run_beyond_its_data_warns_and_keeps_a_note(text, message, case):
    with pytest.warns(ModelWarning, match=message) as caught:
        solution = case(text).run()
    assert str(caught[-1].message) in solution.notes


def test_an_anode_below_zero_is_in_the_report_even_if_no_row_shows_it(tmp_path):
    (tmp_path / "pulse.csv").write_text("Time [s],Current [A]\n0,0\n10,-0.8\n20,0\n100,0\n")
    step, runs = f"Follow {tmp_path / 'pulse.csv'}", []
    for period, when in ((1, r" The first row below zero is at \d s, in step 1."), (100, "")):
        with pytest.warns(ModelWarning, match=rf"fell to -\d+.\d mV, .* below zero.{when}$"):
            runs.append(fb.simulate("kokam", step, soc=0.7, temperature=283, period=period))
    least = runs[0]["Anode potential [V]"].min()
    assert runs[1]["Anode potential [V]"].min() > 0 > least
    assert runs[1].min_anode_potential == pytest.approx(least, abs=1e-3)
    runs[1].save(tmp_path / "out")
    assert '<p class="note">The anode potential fell' in (tmp_path / "out/report.html").read_text()
    assert fb.load_solution(tmp_path / "out").min_anode_potential == runs[1].min_anode_potential


def test_neither_an_anode_that_is_held_at_zero_nor_a_foil_is_said_to_plate(case):
    steps = ["Charge at 5C until anode potential < 0 V", "Hold anode potential at 0 V for 60 s"]
    half = case(KOKAM + "min_voltage = 3\nlithium_metal.exchange_current_density = 10").cell
    with warnings.catch_warnings(action="error"):
        held = fb.simulate("kokam", steps, soc=0.1)
        foil = fb.simulate(half, "Charge at 1C for 60 s", soc=0.5)
    assert abs(held.min_anode_potential) < 1e-5 and foil.min_anode_potential < -0.01


def test_a_run_within_its_data_says_only_what_it_read(case):
    text = 'steps = "Follow long.csv for 60 s"\n' + LIBRARY + 'positive.particles.material = "nmc"'
    with warnings.catch_warnings(action="error"):
        (note,) = case(text).run().notes
    assert note.startswith("long.csv (2 rows) gives")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("negative.thickness = 74", "negative: thickness is 74 m. .* write 74e-6"),
        ("positive.particles.radius = 5", "positive: particle radius is 5 m"),
        ("separator.transport = 0.9", "separator: the transport efficiency B is 1.77 times"),
        ('positive.particles.ocp = { file = "rising.csv" }', "positive: the OCP rises"),
    ],
)
def test_a_likely_mistake_is_warned_of_by_its_region(line, message, case):
    with pytest.warns(ModelWarning, match=message):
        case(KOKAM + line)


def test_a_potential_that_is_undefined_outside_its_window_is_refused_by_its_electrode(case):
    with pytest.raises(InputError, match=r"positive: particles: ocp is not a finite .* 0.991"):
        case(KOKAM + 'positive.particles.ocp = "3 + sqrt(0.9905 - x)"')


def test_the_temperature_flag_gives_the_same_run_as_the_key(case, tmp_path):
    text = 'steps = "Discharge at 1C for 60 s"\n' + LIBRARY
    expected = case("temperature = 265\n" + text).run()
    case(text)
    flags = ["--temperature", "265", "--no-fields", "-o", str(tmp_path / "out")]
    assert main(["simulate", str(tmp_path / "case.toml"), *flags]) == 0
    assert fb.load_solution(tmp_path / "out").voltage[-1] == expected.voltage[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 2e-4, "repeat": 9}, "period is 0.0002 s"),
        ({"resolution": fb.Resolution(elements=[2000] * 3, radial_elements=200)}, "the limit is"),
    ],
)
def test_a_run_that_would_not_fit_in_memory_is_refused_before_it_starts(options, message):
    with pytest.raises(InputError, match=message):
        fb.simulate("kokam", ["Discharge at 1C for 1000 s", "Rest for 900 s"], **options)
