"""Each page's examples run as they are written: in order, in one folder, as a reader would.

The commands that take minutes are run by benchmarks/manual.py, and those for clusters by
benchmarks/slurm.py.
"""

import re
import shlex
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.meshing.msh import write_msh

ROOT = Path(__file__).parents[2]
PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
WHOLE = "\n".join(TEXTS.values())
WITH_FILES = "cells", "geometry", "resolved"  # their examples read files of the reader's
SLOW = "fem-battery compare demos/"

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def examples(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", TEXTS[page], re.DOTALL | re.MULTILINE)


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys, cli):
    """Run a page, and give back what each example printed."""
    for name in ("demos", "meshes", "tests"):
        (tmp_path / name).symlink_to(ROOT / name)
    monkeypatch.chdir(tmp_path)

    def command(line):
        words = shlex.split(line)
        if words[0] == "mpiexec":
            done = cli(*words[4:], ranks=int(words[2]), cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            print(done.stdout)
        else:
            assert words[0] == "fem-battery" and main(words[1:]) == 0, line

    def run(page):
        printed = []
        for language, code in examples(page):
            if SLOW in code:
                continue
            if language == "python":
                exec(code, {})
            elif language == "toml":
                Path("case.toml").write_text(code, "utf-8")
                if "cell" in tomllib.loads(code):
                    name = "compare" if page == "resolved" else "simulate"
                    command(f"fem-battery {name} case.toml -o out-case")
                else:
                    print(read_geometry(Path("case.toml")).phases)
            else:
                assert language == "sh"
                for line in code.replace("\\\n", "").splitlines():
                    command(line)
            printed.append(capsys.readouterr().out)
        assert printed and all(printed)
        return printed

    return run


@pytest.mark.parametrize("page", [p for p in PAGES if examples(p) and p not in WITH_FILES])
def test_each_example_runs_and_prints_a_result(page, follow):
    follow(page)


def test_the_geometry_page_runs(follow):
    # The mesh that one example names: a cube of 20 µm, with a layer of "nmc".
    layer = fb.Particle.slab([1e-5] * 3, 8e-6, phase="nmc")
    cell = fb.UnitCell([2e-5] * 3, [layer], phases=[fb.Phase("nmc")])
    cube = mesh_cell(cell, degree=1, resolution=6)
    in_microns = {key: 1e6 * getattr(cube, key) for key in ("points", "origin", "size")}
    write_msh(Path("cathode.msh"), replace(cube, **in_microns))
    follow("geometry")


def test_the_cells_page_runs_and_its_recipe_finds_the_tensor_of_the_cyclers_cell(follow):
    shutil.copy(ROOT / "tests" / "data" / "kokam.bpx.json", "my_cell.json")
    channels = np.ones((8, 8, 8), np.uint8)
    channels[:, :2, :2] = 0  # straight pores, whose B is their share of the area
    tifffile.imwrite("cathode.tif", channels)
    cell = fb.load_cell("my_cell.json")
    cell = replace(cell, positive=replace(cell.positive, transport=1 / 16))
    test = fb.simulate(cell, "Discharge at 3C for 300 s", period=30)
    rows = np.column_stack([test.time, -1e3 * test.current, test.voltage])
    np.savetxt("cycler.csv", rows, delimiter=",", header="time/s,I/mA,Ecell/V", comments="")

    follow("cells")
    before, tensor, whole = (
        fb.load_solution(name).measurements[0].rms_error
        for name in ("out-bpx", "out-tensor", "out-image")
    )
    # The true B leaves only the error of other time steps. The rest are different cells.
    assert tensor < 1e-4 and min(before, whole) > 5e-3


def test_the_resolved_models_page_runs(follow):
    x, y, z = np.indices((24, 16, 16)) % 8 - 3.5
    np.save("electrode.npy", (x**2 + y**2 + z**2 < 14).astype(np.uint8))
    assert "can be trusted" in "".join(follow("resolved"))


def test_each_phrase_is_a_step():
    phrases = re.findall(r"`((?:Discharge at|Charge at|Hold at|Rest for) [^`]+)`", WHOLE)
    assert len([fb.parse_step(phrase) for phrase in phrases]) > 5


def test_each_link_leads_to_a_file_and_a_heading():
    for name, page in PAGES.items():
        prose = re.sub(r"^```.*?^```", "", TEXTS[name], flags=re.DOTALL | re.MULTILINE)
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)(?:#([^)]+))?\)", prose):
            target = page.parent / file if file else page
            assert target.exists(), f"{name}: {file}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
                slugs = [
                    re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
                ]
                assert anchor in slugs, f"{name}: {file}#{anchor}"


def test_each_script_that_is_named_exists_and_each_benchmark_is_named():
    named = set(re.findall(r"\b(?:benchmarks|cellproblems|demos|tests)/[\w/]+\.py", WHOLE))
    assert [name for name in named if not (ROOT / name).exists()] == []
    scripts = {f"benchmarks/{path.name}" for path in ROOT.glob("benchmarks/*.py")}
    assert not {name for name in scripts - named if not re.search("worker|peer|smaller", name)}


def test_the_theory_page_names_code_and_tests_that_exist():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    rows = re.findall(r"`(\S+\.py)`: `(\w+)` \| `(test_\w+)`", TEXTS["theory"])
    assert len(rows) > 15
    for path, name, test in rows:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "fem_battery" / path).read_text("utf-8"))
        assert f"def {test}(" in tests
