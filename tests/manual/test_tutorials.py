"""The tutorials' pages and notebooks are those of their scripts, and what they claim is so.

``make tutorials`` runs all of every script. Here the quick ones run, and the start of some others.
"""

import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

sys.path.append(str(Path(__file__).parents[2] / "scripts"))
from make_tutorials import PAGES, SCRIPTS, offered, page, page_name, read_script

EVERY = sorted(SCRIPTS.glob("*.py"))

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Run a tutorial's cells up to a heading, and give back its variables."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run(name, until="## Where next"):
        found = {}
        for cell in read_script(SCRIPTS / f"{name}.py").cells:
            if until in cell.source:
                break
            if cell.cell_type == "code":
                exec(cell.source, found)
        return found

    yield run
    plt.close("all")


@pytest.mark.parametrize("script", EVERY, ids=page_name)
def test_the_page_and_the_notebook_are_in_step_with_the_script(script):
    name = page_name(script)
    remedy = f"Run: make tutorials ONLY={name}"
    written = (PAGES / f"{name}.md").read_text("utf-8")
    unprinted = re.sub(r"^```text\n.*?^```\n\n", "", written, flags=re.DOTALL | re.MULTILINE)
    assert unprinted == page(script, read_script(script)), remedy
    assert unprinted != written and "![" in written
    assert (PAGES / f"{name}.ipynb").read_text("utf-8") == offered(script), remedy


def test_each_file_beside_the_pages_is_one_that_a_page_offers():
    pages = [f"{page_name(script)}.md" for script in EVERY]
    whole = "".join((PAGES / name).read_text("utf-8") for name in pages)
    linked = re.findall(r"\]\(([\w-]+\.(?:png|ipynb))\)", whole)
    assert sorted(path.name for path in PAGES.iterdir()) == sorted([*pages, *linked])


def test_a_lower_b_costs_energy_in_the_first_discharge(follow):
    before, after = follow("first_discharge")["energy"]
    assert after < 0.9 * before and Path("out-first/report.html").exists()


def test_a_fast_charge_that_is_designed_with_bruggemans_b_would_plate(follow):
    found = follow("fast_charge", until="## What it costs in life")
    computed, promised, actual = (found[name] for name in ("computed", "promised", "actual"))
    for design in (computed, promised):
        assert design["SOC"][-1] == pytest.approx(0.8, abs=1e-6)
        # It is the fastest if the charger, the anode or the cut-off limits it at every instant.
        margins = design.current / 10 + 1, design["Anode potential [V]"], 4.2 - design.voltage
        assert np.min(margins, axis=0) == pytest.approx(0, abs=0.25e-3)  # the accuracy
    assert (computed.time[-1], promised.time[-1]) == pytest.approx((2195, 1723), rel=0.01)
    assert actual["Anode potential [V]"].min() == pytest.approx(-0.058, abs=0.002)
    assert found["plating"] == pytest.approx(1329, rel=0.02) and Path("fast_charge.png").exists()


def test_a_graded_anode_charges_sooner_at_equal_capacity_and_does_not_plate(follow):
    found = follow("graded_electrode")
    assert np.all(np.diff(found["best"]) > 0)  # it opens towards the separator
    assert found["gain"] > 0.02
    uniform, graded = (each.negative for each in found["cells"].values())
    # Meshes have their geometry's volume to about this.
    assert graded.areal_capacity() == pytest.approx(uniform.areal_capacity(), rel=2e-4)
    assert found["capacities"]["Graded"] == pytest.approx(found["capacities"]["Uniform"], rel=2e-4)
    assert min(found["least"].values()) > -2e-5  # the runs' accuracy
    # The search's interpolated cell is the one that was checked, to well within the gain.
    searched = 60 * found["minutes"](found["best"][[0, 2]])
    assert found["runs"]["Graded"].time[-1] == pytest.approx(searched, rel=0.005)


def test_the_fit_finds_the_real_cell_and_predicts_the_test_that_was_kept_out(follow):
    result = follow("fit_my_cell")["result"]
    # Twice the widest of the 95% intervals.
    assert list(result.factors.values()) == pytest.approx([3, 0.5, 2, 0.7], rel=0.03)
    assert result.kept_out_rms_error < 1.3e-3  # the noise is 1 mV


def test_a_large_pouchs_foils_cost_tens_of_millivolts(follow, capsys):
    follow("large_cell", until="## Run it on several cores")
    assert re.search(r"cost 2\d\.\d mV", capsys.readouterr().out)
