"""The 2D and 3D models give one answer on any number of ranks, and fail on all of them together."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from cell_meshes import LAYERS, write_cell

CASES = "heated", "tabs", "multigrid", "half", "one column", "long separator"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    layers = LAYERS | {"separator": np.linspace(74, 94, 9)}
    write_cell(folder / "cell.msh", layers=layers, across=([0, 50],), simplex=True)
    return folder


@pytest.fixture(scope="module")
def results(python, folder):
    runs = {
        n: python(Path(__file__).with_name("pouch_ranks.py"), folder, ranks=n) for n in (1, 2, 3)
    }
    assert not any(run.returncode for run in runs.values()), [run.stderr for run in runs.values()]
    return {ranks: json.loads(run.stdout) for ranks, run in runs.items()}


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("case", CASES)
def test_ranks_agree(results, folder, case, ranks):
    one, many = results[1][case], results[ranks][case]
    assert many["voltage"] == pytest.approx(one["voltage"], abs=1e-5)  # the promise, 0.01 mV
    assert many["current"] == pytest.approx(one["current"], rel=1e-4)  # 0.01 mV of 100 mV
    assert many["salt"] == pytest.approx(one["salt"], rel=1e-6)
    assert many["warming"] == pytest.approx(one["warming"], rel=1e-4)
    assert many["last row"] == pytest.approx(one["last row"], rel=1e-4, abs=1e-5)
    assert many["unknowns"] == one["unknowns"]
    assert many["drift"] < 1e-12

    pieces = ElementTree.parse(folder / f"{case} on {ranks}/fields/fields_0000.vtu").iter("Piece")
    assert [int(each.get("NumberOfPoints")) for each in pieces] == [n for n in many["points"] if n]
    assert sum(many["points"]) == sum(one["points"])


def test_those_cases_leave_a_rank_with_no_electrode_and_one_with_no_cells(results):
    separator, column = results[3]["long separator"], results[3]["one column"]
    assert 0 in separator["reacting"] and 0 not in separator["points"]
    assert 0 in column["points"]


def test_the_solvers_of_earlier_runs_are_destroyed(results):
    assert [each["left over"] for each in results.values()] == [0, 0, 0]


def test_bad_values_on_one_rank_are_an_error_on_all(results):
    assert len(results[3]["errors"]) == 3
    assert all("not a finite number" in each for each in results[3]["errors"])


def test_a_bad_mesh_ends_the_whole_job(cli, tmp_path):
    write_cell(tmp_path / "cell.msh", names=lambda name, _: name.replace("separator", "negative"))
    (tmp_path / "case.toml").write_text('cell = "kokam"\nmodel = "p3d"\nmesh.file = "cell.msh"')
    done = cli("simulate", "case.toml", "-o", "out", ranks=2, cwd=tmp_path, timeout=300)
    assert (done.returncode, done.stderr.count("short circuit")) == (2, 1)
