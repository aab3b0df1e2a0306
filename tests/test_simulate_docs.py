"""The examples in the pages on cells and formats run as they are written."""

import re
import shlex
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import fem_battery as fb
from fem_battery.cli.main import main

ROOT = Path(__file__).parent.parent
TEXT = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("cells.md", "formats.md"))
RECIPE = re.search(r"^## My cell.*?(?=^## )", TEXT, re.DOTALL | re.MULTILINE)[0]


def examples(text):
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


EXAMPLES = examples(TEXT.replace(RECIPE, ""))


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@pytest.mark.parametrize(("language", "code"), EXAMPLES, ids=[each[0] for each in EXAMPLES])
def test_each_example_runs_and_prints_a_result(language, code, tmp_path, monkeypatch, capsys):
    for name in ("tests", "meshes"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)
    if language == "python":
        exec(code, {})
    elif language == "toml":
        Path("case.toml").write_text(code)
        assert main(["simulate", "case.toml", "-o", "out"]) == 0
    else:
        assert main(shlex.split(code)[1:]) == 0
    assert capsys.readouterr().out


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_the_recipe_finds_the_tensor_that_the_cyclers_cell_had(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "tests" / "data" / "kokam.bpx.json", "my_cell.json")
    channels = np.ones((8, 8, 8), np.uint8)
    channels[:, :2, :2] = 0  # straight pores, whose B is their share of the area
    tifffile.imwrite("cathode.tif", channels)
    cell = fb.load_cell("my_cell.json")
    cell = replace(cell, positive=replace(cell.positive, transport=1 / 16))
    test = fb.simulate(cell, "Discharge at 3C for 300 s", period=30)
    rows = np.column_stack([test.time, -1e3 * test.current, test.voltage])
    np.savetxt("cycler.csv", rows, delimiter=",", header="time/s,I/mA,Ecell/V", comments="")

    for language, code in examples(RECIPE):
        if language == "toml":
            Path("case.toml").write_text(code)
        for line in code.replace("\\\n", "").splitlines() if language == "sh" else ():
            assert main(shlex.split(line)[1:]) == 0
    before, tensor, whole = (
        fb.load_solution(name).measurements[0].rms_error
        for name in ("out-bpx", "out-tensor", "out-image")
    )
    # The true B leaves only the error of other time steps. The rest are different cells.
    assert tensor < 1e-4 and min(before, whole) > 5e-3


def test_each_phrase_in_the_manual_is_a_step():
    phrases = re.findall(r"`((?:Discharge at|Charge at|Hold at|Rest for) [^`]+)`", TEXT)
    assert len([fb.parse_step(phrase) for phrase in phrases]) > 5
