"""The electrolyte command, the case files' materials, and the claims of the docs and demos."""

import json
import re
import runpy
from pathlib import Path

import pytest

import fem_battery as fb
from fem_battery.cli.main import main

ROOT = Path(__file__).parents[2]
SYMMETRIC = """
format_version = 1
length = 3e-4
steps = "Charge at 20 A for 5 s"
[electrolyte]
cation_diffusivity = 1e-10
anion_diffusivity = 3e-10
relative_permittivity = 30
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    for name in ("tests", "demos"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)


def cell_with(table, text):
    Path("case.toml").write_text(f'[cell]\nbase = "kokam"\n[cell.{table}]\n{text}')
    return fb.read_case("case.toml").cell


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("double_layer", r"difference: 0\.00\d mV"),
        ("stefan_maxwell", r"cation_solvent at 1 M: 1\.05e-10"),
        ("ocp_fit", r"moves by [01]\.\d mV"),
        ("phase_change", r"with none: 9\d% of the capacity"),
        ("library", r"LFP: 3\.38 V"),
    ],
)
def test_each_demo_answers_its_question_with_a_picture(name, claim, capsys):
    runpy.run_path(f"demos/{name}.py")
    assert re.search(claim, capsys.readouterr().out)
    assert Path(f"{name}.png").stat().st_size > 10_000


def test_one_theory_is_saved_as_a_solution_with_its_own_fields():
    Path("case.toml").write_text(SYMMETRIC, encoding="utf-16")
    assert main(["electrolyte", "case.toml", "--theory", "pnp", "-o", "out"]) == 0
    solution = fb.load_solution("out")
    assert solution["Concentration at x = L [mol/m3]"][-1] > 1000
    charge = solution.profiles.others["Charge density [C/m3]"]
    assert charge.shape == solution.profiles.electrolyte_potential.shape
    assert "True potential" in Path("out/report.html").read_text("utf-8")


def test_a_theory_that_fails_keeps_its_results_and_the_others(cli):
    text = SYMMETRIC.replace("steps", "exchange_current_density = 1e-3\nmax_voltage = 3\nsteps")
    (case := Path("case.toml").absolute()).write_text('theory = ["pnp", "dilute"]' + text)
    result = cli("electrolyte", case, "-o", case.parent / "out", ranks=2)
    assert result.returncode == 1
    assert result.stderr.count("stern_length") == 1
    members = json.loads(Path("out/summary.json").read_text())["members"]
    assert [each["Ended by"] for each in members] == ["failure", "time"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "Upgrade"),
        ("length", "lenght", "'lenght' a misspelling"),
        ("3e-4", "300", "length (in metres) is 300"),
        ("anion_d", 'library = "valoen-reimers"\nanion_d', "keep one form"),
        ("steps", 'theory = "five-equation"\nsteps', "salt_molar_volume is missing"),
        ('steps = "Charge at 20 A for 5 s"', "", "steps is empty"),
    ],
)
def test_a_bad_electrolyte_case_gets_a_message(old, new, message, capsys):
    Path("case.toml").write_text(SYMMETRIC.replace(old, new))
    assert main(["electrolyte", "case.toml", "-o", "out"]) == 2
    assert re.search(f"case.toml.*{re.escape(message)}", capsys.readouterr().err)


def test_a_case_selects_a_material_and_a_model_and_changes_them():
    text = (
        'material = "LFP"\ndiffusivity = 1e-16\nmodel = { kind = "cahn-hilliard", plateau = 3.4 }'
    )
    (particles,) = cell_with("positive.particles", text).positive.particles
    assert (particles.material.diffusivity, particles.material.max_stoichiometry) == (1e-16, 0.99)
    assert (particles.model.plateau, particles.model.gradient_energy) == (3.4, 5.0148e-10)
    text = 'model = { kind = "shrinking-core", poor = 0.1, rich = 0.7, core = "rich" }'
    (particles,) = cell_with("negative.particles", text).negative.particles
    assert particles.model == fb.ShrinkingCore(poor=0.1, rich=0.7, core="rich")


def test_a_case_gives_its_electrolyte_by_stefan_maxwell_diffusivities_or_by_name():
    keys = {"cation_solvent": 1e-10, "anion_solvent": 3e-10, "solvent_molar_volume": 8e-5}
    keys["cation_anion"] = "3e-11 * sqrt(x / 1000)"
    found = cell_with("electrolyte", "\n".join(f"{k} = {v!r}" for k, v in keys.items())).electrolyte
    expected = fb.StefanMaxwell(concentration=1000, **keys).to_electrolyte()
    assert found.conductivity(700.0) == expected.conductivity(700.0)

    Path("cold.toml").write_text(
        'temperature = 273\n[cell]\nbase = "kokam"\nelectrolyte.library = "valoen-reimers"'
    )
    cold = fb.load_electrolyte("valoen-reimers", temperature=273)
    assert fb.read_case("cold.toml").cell.electrolyte == cold


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('material = "nmcc"', "Did you mean 'nmc'"),
        ('model = "cahn hilliard"', "Did you mean 'cahn-hilliard'"),
        ('model = "cahn-hilliard"', "plateau is missing"),
        ('material = "lfp"\nocp = 3.4\nmodel = "cahn-hilliard"', "ocp has no effect"),
        ('model = { kind = "shrinking-core", poor = 0.5, rich = 0.2 }', "model: rich is 0.2"),
        ('model = { kind = "diffusion", poor = 0.5 }', "unknown key 'poor'"),
    ],
)
def test_a_bad_material_or_model_gets_a_message(text, message):
    with pytest.raises(fb.InputError, match=message):
        cell_with("positive.particles", text)
