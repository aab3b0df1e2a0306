"""The first demos run, and a browser shows a report."""

import os
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import pytest

import fem_battery as fb
from fem_battery.cli.main import main

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)


def test_the_demo_shows_that_bruggeman_flatters_flakes(capsys):
    assert main(["demo", "-o", "out"]) == 0
    assert int(re.search(r"(\d+) mV too high", capsys.readouterr().out)[1]) > 30
    computed, guessed = (fb.load_solution(f"out/{name}") for name in ("computed", "bruggeman"))
    assert computed.min_electrolyte_concentration < guessed.min_electrolyte_concentration
    assert Path("out/demo.png").stat().st_size > 10_000


def test_the_papers_figures_are_redrawn(capsys):
    runpy.run_path(ROOT / "demos" / "paper_figures.py")
    assert "last voltage 2.38" in capsys.readouterr().out
    assert Path("paper_slow.png").exists() and Path("paper_fast.png").exists()


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the PATH")
def test_a_browser_shows_the_report_and_runs_no_text_of_the_users(tmp_path):
    name = "<script>document.title='ran'</script><img src=x onerror=document.title='ran'>"
    Path("case.toml").write_text(f'[cell]\nbase = "kokam"\nname = "{name}"\n')
    assert main(["simulate", "case.toml", "-o", "out"]) == 0
    command = ["chromium", "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += [f"--user-data-dir={tmp_path / 'browser'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command += ["--dump-dom", (tmp_path / "out/report.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>ran" not in page and "&lt;script&gt;" in page
    assert page.count("<svg") >= 3
