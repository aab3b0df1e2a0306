"""Whatever is done to a case or a BPX file, it is read or refused; and its text stays text."""

import copy
import json
import tomllib
from pathlib import Path

import pytest
from damage import VALUES, paths, toml
from hypothesis import given
from hypothesis import strategies as st

import fem_battery as fb
from fem_battery import InputError
from fem_battery.cases.electrolyte_case import read_electrolyte_case
from fem_battery.cli.main import main

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "data"
BPX = json.loads((SAMPLES / "kokam.bpx.json").read_text())
CASE = tomllib.loads((SAMPLES / "case_v1.toml").read_text())
CASE["steps"], CASE["cell"]["base"] = "Rest for 1 s", "kokam"
SYMMETRIC = tomllib.loads((ROOT / "demos" / "electrolyte" / "polarisation.toml").read_text("utf-8"))

pytestmark = pytest.mark.filterwarnings(
    "ignore::fem_battery.ModelWarning", "ignore::RuntimeWarning"
)


@pytest.mark.parametrize(
    ("name", "document", "write", "read"),
    [
        ("cell.json", BPX, json.dumps, fb.read_case),
        ("case.toml", CASE, toml, fb.read_case),
        ("symmetric.toml", SYMMETRIC, toml, read_electrolyte_case),
    ],
    ids=["BPX", "case", "electrolyte"],
)
@given(choices=st.data())
def test_any_value_in_any_field_is_read_or_refused(
    tmp_path_factory, name, document, write, read, choices
):
    changed = inner = copy.deepcopy(document)
    *above, last = choices.draw(st.sampled_from(list(paths(document))))
    for key in above:
        inner = inner[key]
    inner[last] = choices.draw(st.sampled_from(VALUES))
    path = tmp_path_factory.getbasetemp() / name
    path.write_text(write(changed))
    try:
        assert read(path).cell.area > 0
    except InputError as error:
        assert name in str(error)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.toml", "a = {" + "a." * 400_000 + "b = 1}", "limit is 32 levels"),
        ("a.toml", "a = " + "[" * 33 + "]" * 33, "limit is 32 levels"),
        ("a.json", "[" * 33 + "]" * 33, "limit is 32 levels"),
        ("a.json", "[" * 50_000, "limit is 32 levels"),
        ("a.json", '{"Header": {}, "Header": {}}', "given twice"),
        ("a.toml", 'soc = 1\nsoc = 0.5\ncell = "kokam"', "It reads 'soc = 0.5'"),
        ("a.toml", "soc =\xa01", r"It reads 'soc =\\xa01'"),
        ("a.toml", r'cell = "C:\data\cell.json"', "write / for each backslash"),
        ("a.toml", 'period = "1"', "without quotes"),
        ("a.toml", "[cell]\nelectrolyte.diffusivity = '1 – x'", "invalid character '–'"),
        ("a.toml", "[cell]\nseparator.transport = 'brugeman'", "Did you mean 'bruggeman'"),
        ("a.toml", "[cell]\nbase='kokam'\nseparator.transport.file = 'a.tif'", "not a result of"),
        ("a.toml", "cell = 'kokam'\nsteps = 'Rest for 1e300 s'", "at most 1e.10"),
    ],
    ids=lambda value: value[:20],
)
def test_a_damaged_file_is_refused_with_its_cause(name, text, message, tmp_path):
    (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=message):
        fb.read_case(tmp_path / name)


def test_names_from_a_file_stay_text_in_every_result(tmp_path, capsys):
    name = "=<script>$\\x{$\ud800\x1b[31m"
    document = copy.deepcopy(BPX)
    document["Header"]["Title"] = name
    curve = {"Time [s]": [0, 9], "Current [A]": [-0.1, -0.1], "Voltage [V]": [4.1, 4]}
    document["Validation"] = {name: curve}
    electrode = document["Parameterisation"]["Positive electrode"]
    own = ("Thickness [m]", "Porosity", "Transport efficiency", "Conductivity [S.m-1]")
    kind = {key: electrode.pop(key) for key in list(electrode) if key not in own}
    kind["Surface area per unit volume [m-1]"] /= 2
    electrode["Particle"] = {name: kind, "other": kind}
    (tmp_path / "cell.json").write_text(json.dumps(document))
    assert main(["simulate", str(tmp_path / "cell.json"), "-o", str(tmp_path / "out")]) == 0

    assert "\x1b" not in capsys.readouterr().out
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "=&lt;script&gt;$" in page and "=<script" not in page
    for table in (tmp_path / "out").glob("*.csv"):
        assert not any(cell.lstrip('"').startswith("=") for cell in table.read_text().split(","))
