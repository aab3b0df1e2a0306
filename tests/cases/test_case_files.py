import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.cli.main import main
from fem_battery.parameters.grading import sample

ROOT = Path(__file__).parents[2]
SAMPLES, CASES = ROOT / "tests" / "data", ROOT / "demos" / "cases"

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def case_file(folder, text):
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def kokam_with(folder, text):
    return fb.read_case(case_file(folder, f'[cell]\nbase = "kokam"\n{text}')).cell


def command(*arguments):
    return main(["simulate", *map(str, arguments)])


def test_the_first_case_format_still_opens_with_paths_from_its_own_folder():
    case = fb.read_case(SAMPLES / "case_v1.toml")
    assert case.options["resolution"] == fb.Resolution(elements=(3, 1, 3), tolerance=1e-5)
    assert case.options["positive"] == [SAMPLES / "../../meshes/sc.toml"]
    assert case.steps[0].load.voltage[0] == 4.153
    assert case.cell.negative.porosity == fb.Layers([0.25, 0.35], [2, 1])
    assert case.cell.heat_balance() == pytest.approx((2500 * 900 * 1.5e-6, 10 * 4e-4))


def test_an_override_changes_its_own_field_alone(tmp_path):
    kokam = fb.load_cell("kokam")
    changed = kokam_with(tmp_path, "pairs = 3\nseparator.thickness = 3e-5")
    assert changed == replace(kokam, pairs=3, separator=replace(kokam.separator, thickness=3e-5))


@pytest.mark.parametrize(
    "radius", ["2e-6", "[2e-6, 9e-6]", '"2e-6 * (1 + x)"', "{ x = [0, 1], y = [2e-6, 9e-6] }"]
)
def test_a_new_particle_size_keeps_the_capacity(radius, tmp_path):
    electrode = kokam_with(tmp_path, f"positive.particles.radius = {radius}").positive
    assert sample(electrode.particles[0].radius, [0]) == 2e-6
    expected = fb.load_cell("kokam").positive.areal_capacity()
    assert electrode.areal_capacity() == pytest.approx(expected, rel=1e-12)  # rounding alone


def test_a_new_porosity_keeps_b_aloud_unless_bruggeman_is_asked_for(tmp_path):
    with pytest.warns(ModelWarning, match="transport .B. is kept"):
        assert kokam_with(tmp_path, "separator.porosity = 0.25").separator.transport == 0.304
    cell = kokam_with(tmp_path, 'separator = { porosity = 0.25, transport = "bruggeman" }')
    assert cell.separator.transport_at([0.5]) == 0.125


def test_an_ocp_is_read_from_a_descending_table_in_millivolts(tmp_path):
    (tmp_path / "ocp.csv").write_text("Stoichiometry;OCP [mV]\n1;3000\n0,5;3800\n0;4500\n")
    cell = kokam_with(tmp_path, 'positive.particles.ocp = { file = "ocp.csv" }')
    assert cell.positive.particles[0].material.ocp(0.75) == pytest.approx(3.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('cell = "kokam"\ntemprature = 300', "Did you mean 'temperature'"),
        ('cell = "kokan"', "Did you mean 'kokam'"),
        ('cell = "kokam"\ntemperature = 25', r"temperature \(in kelvin\) is 25"),
        ('cell = "kokam"\nformat_version = 2', "reads up to 1"),
        ('cell = "kokam"\nsteps = ["Rest"]', "case.toml: step 'Rest'"),
        ('cell = "kokam"\n[positive]\nthickness = 1e-5', r"go under \[cell.positive\]"),
        ('cell = "kokam"\n[resolution]\ndegree = 0', "resolution: degree is 0"),
        ('cell = "kokam"\n[sweep]\nsoc = 0.5', "soc must be a list"),
        ('cell = "kokam"\n[sweep]\nsoc = [0.5, 2]', r"member 2\): soc is 2"),
        ('cell = "kokam"\n[sweep]\ncell.positive.thicknes = [1e-5]', "Did you mean 'thickness'"),
        (f'cell = "kokam"\n[sweep]\nsoc = {[1] * 200}\nrepeat = {[1] * 200}', "limit of 10000"),
        ("[cell]\narea = 1e-3", "give negative, separator, positive, electrolyte, capacity"),
        ('[cell]\nbase = "kokam"\nsteps = "Rest for 1 s"', "cell: unknown key 'steps'"),
        ('[cell]\nbase = "kokam"\nnegative.porosity = [0.3, 3]', "cell: negative: porosity at x"),
        ('[cell]\nbase = "kokam"\nnegative.particles = [{}, {}]', "give active_fraction"),
        ('[cell]\nbase = "kokam"\nseparator.transport = [[0.1, nan], [0, 1]]', "not a finite"),
        ('[cell]\nbase = "kokam"\nelectrolyte.reference_temperature = 25', "at least 150"),
        ('cell = "kokam"\n[sweep]\nsweep = [1]', "cannot vary itself"),
        ("soc = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[-25:],
)
def test_a_bad_case_is_refused_with_its_cause(text, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fb.read_case(case_file(tmp_path, text))


@pytest.mark.parametrize("name", ["cycle", "half_cell", "layers"])
def test_the_example_cases_run_and_move_the_charge_that_their_current_carries(name):
    solution = fb.read_case(CASES / f"{name}.toml").run()
    first = solution.steps[0]
    assert first.duration > 500
    # The stepper is exact for a constant current, but for Newton's tolerance.
    assert first.charge == pytest.approx(solution.current[0] * first.duration / 3600, rel=1e-8)


def test_the_command_writes_the_fixed_files_and_flags_override_the_case(tmp_path, capsys):
    case = case_file(tmp_path, 'cell = "kokam"\nsteps = "Rest for 5 s"\nsoc = 0.9\nperiod = 10')
    flags = ("--soc", 0.5, "--step", "Discharge at 1C for 25 s", "--repeat", 2)
    assert command(case, *flags, "-o", tmp_path / "out") == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert [(step["duration"], step["ended_by"]) for step in summary["steps"]] == [(25, "time")] * 2
    assert (summary["format_version"], summary["inputs"]["soc"]) == (1, 0.5)
    assert {"lithium_drift", "min_electrolyte_concentration", "versions"} <= set(summary)
    saved = fb.load_solution(tmp_path / "out")
    assert saved.time.tolist() == [0, 10, 20, 25, 25, 35, 45, 50]
    assert {"Temperature [K]", "Total lithium [mol]"} <= set(saved.series)
    assert "report.html" in capsys.readouterr().out


def test_validation_curves_run_by_default_and_each_starts_afresh(tmp_path):
    document = json.loads((SAMPLES / "kokam.bpx.json").read_text())
    document["Validation"] = {}
    for name, kelvin, offset in (("warm", 310, 0.01), ("cold", 280, 0.03)):
        run = fb.simulate("kokam", "Discharge at 0.3 A for 300 s", temperature=kelvin, period=100)
        document["Validation"][name] = {
            "Time [s]": run.time.tolist(),
            "Current [A]": (-run.current).tolist(),
            "Voltage [V]": (run.voltage + offset).tolist(),
            "Temperature [K]": [kelvin] * 4,
        }
    (tmp_path / "cell.json").write_text(json.dumps(document))
    assert command(tmp_path / "cell.json", "-o", tmp_path / "out") == 0
    saved = fb.load_solution(tmp_path / "out")
    # The runs differ only in their time steps.
    errors = {each.name: each.rms_error for each in saved.measurements}
    assert errors == pytest.approx({"warm": 0.01, "cold": 0.03}, abs=1e-4)
    assert (np.diff(saved.time) >= 0).all()
    assert set(saved["Step"]) == {1, 2}


def test_a_damaged_validation_curve_does_not_lose_the_cell(tmp_path):
    document = json.loads((SAMPLES / "kokam.bpx.json").read_text())
    document["Validation"] = {"1C": {"Time [s]": [0, 1], "Current [A]": [-1]}}
    (tmp_path / "cell.json").write_text(json.dumps(document))
    with pytest.warns(ModelWarning) as caught:
        assert fb.read_case(tmp_path / "cell.json").curves == ()
    assert "Current [A] has 1 numbers; expected 2" in str(caught[-1].message)


def test_a_solver_failure_saves_the_results_so_far_and_exits_1(tmp_path, capsys):
    steps = ("--step", "Rest for 10 s", "--step", "Discharge at 1e9 W for 1 s")
    assert command("kokam", *steps, "--min-voltage", -1000, "-o", tmp_path) == 1
    assert "in step 2" in capsys.readouterr().err
    saved = fb.load_solution(tmp_path)
    assert [step.ended_by for step in saved.steps] == ["time", "failure"]
    assert "in step 2" in (tmp_path / "report.html").read_text()


def test_bad_input_exits_2_before_anything_is_written(tmp_path, capsys):
    (tmp_path / "file").write_text("")
    for arguments, message in (
        (("kokam", "-o", tmp_path / "file" / "out"), "cannot write results"),
        (("kokam", "--validate", "-o", tmp_path / "out"), "no BPX validation curves"),
        (("kokam", "--pore", 1, "-o", tmp_path / "out"), "no geometry is an image"),
        (("kokam",), "-o DIR"),
        ((tmp_path / "file", "--export-bpx", tmp_path / "file"), "would overwrite"),
    ):
        assert command(*arguments) == 2
        assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_command_exports_an_images_properties_to_bpx(tmp_path):
    channels = np.full((8, 8, 8), 7, np.uint8)
    channels[:, :4, :4] = 3
    np.save(tmp_path / "image.npy", channels)
    text = 'cell = "kokam"\npositive = "image.npy"\n[image]\npore = 3\nvoxel_size = 1e-6'
    assert command(case_file(tmp_path, text), "--export-bpx", tmp_path / "cell.json") == 0
    positive = fb.load_cell(tmp_path / "cell.json").positive
    # Straight channels conduct in proportion to their area.
    assert (positive.porosity, positive.transport) == pytest.approx((0.25, 0.25), rel=1e-4)


@pytest.mark.parametrize(("name", "pybamm"), [("Co2", 12.3e-3), ("2C", 24.6e-3)])
def test_the_error_against_a_cyclers_file_is_pybamms(name, pybamm, data):
    """PyBaMM 26.10's RMS errors with the same cell, from SOC 1 with the upper cut-off lifted."""
    step = f'Follow "{data}/measured/NMC_25degC_{name}.csv" with discharge negative'
    solution = fb.simulate(data / "bpx" / "nmc_pouch_v0.json", step, max_voltage=4.4)
    # The last samples are the worst, and whether they are reached depends on the mesh.
    assert solution.measurements[0].rms_error == pytest.approx(pybamm, abs=1e-3)
