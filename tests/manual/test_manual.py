"""Each page's examples run as they are written: in order, in one folder, as a reader would.

A block that takes minutes, or needs other software, has a comment before it that names the script
which runs it: ``<!-- Run by benchmarks/manual.py -->``. A ``text`` block is printed output.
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
from markdown_it import MarkdownIt
from test_public_api import flags

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.meshing.msh import write_msh

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = {"README": ROOT / "README.md"} | {
    path.relative_to(DOCS).with_suffix("").as_posix(): path for path in sorted(DOCS.rglob("*.md"))
}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
WHOLE = "\n".join(TEXTS.values())
WITH_FILES = "cells", "geometry", "resolved"  # their examples read files of the reader's
COMMAND = re.compile(r"(mpiexec -n \d+ )?fem-battery ")

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def blocks(text):
    """Each block, fenced or indented: its language, its code, and any script that runs it."""
    tokens = MarkdownIt().parse(text)
    for before, token in zip([None, *tokens], tokens, strict=False):
        if token.type in ("fence", "code_block"):
            mark = re.fullmatch(r"<!-- Run by (\S+) -->\s*", before.content if before else "")
            yield token.info, token.content, mark and mark[1]


def lines(code):
    return code.replace("\\\n", "").splitlines()


def is_followed(page, language, code):
    """Whether ``follow`` can run it. The tutorials are made by running their own scripts."""
    if page.startswith("tutorials/"):
        return False
    commands = language == "sh" and all(map(COMMAND.match, lines(code)))
    return commands or language in ("python", "toml")


def examples(page):
    found = [(language, code) for language, code, script in blocks(TEXTS[page]) if not script]
    return [each for each in found if is_followed(page, *each)]


def never_run(page, text):
    for language, code, script in blocks(text):
        if script == "benchmarks/manual.py":  # it finds the blocks that name it
            run = language in ("sh", "dockerfile")
        elif script:
            run = f"{page.rpartition('/')[2]}.md" in (ROOT / script).read_text("utf-8")
        elif language == "text":
            run = not re.search(r"^(\$|fem-battery|mpiexec|python|pip|make|import) ", code, re.M)
        elif page.startswith("tutorials/") and language == "python":
            scripts = ROOT.glob("demos/tutorials/*.py")
            run = any(code.strip() in each.read_text("utf-8") for each in scripts)
        else:
            run = is_followed(page, language, code)
        if not run:
            yield code


@pytest.mark.parametrize("page", PAGES)
def test_every_block_of_code_is_run_by_a_test_or_a_benchmark(page):
    assert list(never_run(page, TEXTS[page])) == []


@pytest.mark.parametrize(
    "text",
    [
        "    fem-battery demo",
        "```sh\nfem-battery demo\npip install .\n```",
        "- In a list:\n\n  ```bash\n  fem-battery demo\n  ```",
        "```text\nfem-battery demo\n```",
        "<!-- Run by benchmarks/live.py -->\n```sh\nfem-battery demo\n```",
    ],
)
def test_a_block_that_nothing_runs_is_noticed(text):
    assert list(never_run("cells", text))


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
                for line in lines(code):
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


def test_each_flag_that_is_named_exists():
    scripts = [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("demos/**/*.py")]
    known = {flag for each in flags().values() for flag in each}
    known |= set(re.findall(r"--[\w-]+", "".join(each.read_text("utf-8") for each in scripts)))
    prose = re.sub(r"^```.*?^```", "", WHOLE, flags=re.DOTALL | re.MULTILINE)
    named = set(re.findall(r"[` ](--[a-z][\w-]+)", prose))
    assert named - known - {"--mpi", "--hypothesis-profile"} == set()  # srun's and pytest's


def test_each_page_that_the_source_names_exists():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("fem_battery/**/*.py"))
    named = set(re.findall(r"docs/([\w/-]+)\.md", source))
    assert named and named <= set(PAGES)


def test_the_theory_page_names_code_and_tests_that_exist():
    tests = "".join(path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    rows = re.findall(r"`(\S+\.py)`: `(\w+)`; `(test_\w+)`", TEXTS["theory"])
    assert len(rows) > 15
    for path, name, test in rows:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "fem_battery" / path).read_text("utf-8"))
        assert f"def {test}(" in tests
