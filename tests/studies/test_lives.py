"""Long runs: check-ups, thinned rows, skipped cycles, and the aged cell that they leave."""

import json
from dataclasses import replace

import numpy as np
import pytest
from ageing_cases import EVERYTHING, aged
from test_checkpoints import stop_after

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.studies.accuracy import ErrorControl

CYCLE = ["Discharge at 1C", "Charge at C/2", "Hold at 4.2 V until C/10", "Rest for 10 minutes"]
CHECK_UP = ["Discharge at C/5", "Rest for 10 minutes", "Charge at C/2", "Hold at 4.2 V until C/10"]
COARSE = {"resolution": fb.Resolution(elements=(1, 1, 1), degree=3, radial_elements=2)}
CAPACITY, SEI = "Discharge capacity [A.h]", "Lithium lost to SEI [A.h]"
FILM = fb.SEI(law="solvent", solvent_diffusivity=1e-19)
CELL = aged("lgm50", sei=FILM)

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture(scope="module")
def whole():
    return fb.simulate(CELL, CYCLE, repeat=120, **COARSE)


@pytest.fixture(scope="module")
def skipped():
    return fb.simulate(CELL, CYCLE, repeat=120, skip_cycles=True, **COARSE)


def test_skipping_gives_the_cycles_that_running_them_all_does(whole, skipped):
    every, some = whole.cycle_table, skipped.cycle_table
    rows = some["Cycle"] - 1
    assert rows.size < 20 and rows[-1] == 119
    assert every[CAPACITY][-1] < 0.95 * every[CAPACITY][1]
    for name in (CAPACITY, "End time [s]", "Resistance [Ohm]"):
        assert some[name] == pytest.approx(every[name][rows], rel=2e-3), name
    assert some[SEI] == pytest.approx(every[SEI][rows], rel=5e-3)  # as for the references' losses
    energy = skipped["Discharge energy [W.h]"][-1], whole["Discharge energy [W.h]"][-1]
    assert energy[0] == pytest.approx(energy[1], rel=5e-3)
    assert skipped.lithium_drift < 1e-11
    assert f"{120 - rows.size} of 120 cycles were skipped" in " ".join(skipped.notes)


def test_a_skipped_film_keeps_to_its_closed_form_over_the_time_that_is_claimed(skipped):
    growth = 2 * FILM.molar_volume * FILM.solvent_diffusivity * 2636
    exact = np.sqrt(FILM.thickness**2 + growth * skipped.time)
    assert skipped["Negative SEI thickness [m]"] == pytest.approx(exact, rel=5e-3)


def test_what_takes_some_cycles_to_settle_is_not_amplified_by_a_leap():
    """The cell takes 20 of these cycles to warm. Unchecked leaps left it kelvins too cold."""
    sizes = {"volume": 5e-5, "surface_area": 1e-2, "heat_transfer_coefficient": 10}
    cell = replace(CELL, thermal=fb.Thermal(density=2000, specific_heat=900, **sizes), soc=0.6)
    pulses, options = ["Discharge at 1C for 25 s", "Charge at 1C for 25 s"], {"thermal": "lumped"}
    whole, skipped = (
        fb.simulate(cell, pulses, repeat=200, skip_cycles=skip, **options, **COARSE)
        for skip in (False, True)
    )
    assert len(skipped.cycles) < 50 and np.ptp(whole["Temperature [K]"]) > 3
    for name, allowed in (("Temperature [K]", 0.1), ("Voltage [V]", 2e-3)):  # as for one leap
        every, some = (np.array([c[name][-1] for c in s.cycles]) for s in (whole, skipped))
        assert some == pytest.approx(every[skipped.cycle_table["Cycle"] - 1], abs=allowed), name


def test_no_leap_passes_a_termination(whole):
    capacities = whole.cycle_table[CAPACITY]
    share = round(100 * capacities[80] / capacities[0], 2)
    end = 1 + np.argmax(capacities < share / 100 * capacities[0])
    options = {"repeat": 1000, "skip_cycles": True, **COARSE}
    faded = fb.simulate(CELL, CYCLE, termination=f"{share}% capacity", **options)
    assert abs(faded.steps[-1].cycle - end) <= 1 and len(faded.cycles) < 30
    timed = fb.simulate(CELL, CYCLE, termination="10 days", **options)
    assert timed.time[-1] == pytest.approx(864000) and len(timed.cycles) < 30
    assert timed.steps[-1].cycle == 1 + np.argmax(whole.cycle_table["End time [s]"] > 864000)


def test_a_patch_skips_to_where_p2d_runs():
    """Python steps it, with PETSc's solvers, which a leap shares with the run."""
    cell = aged("lgm50", sei=replace(FILM, solvent_diffusivity=1e-18, thickness=5e-8))
    cycle = ["Discharge at C/10 for 60 s", "Charge at C/10 for 60 s"]
    options, model = {"repeat": 12, "soc": 0.6, **COARSE}, fb.P3D(fb.Pouch(elements=2))
    line = fb.simulate(cell, cycle, **options)
    patch = fb.simulate(cell, cycle, model=model, skip_cycles=True, **options)
    assert len(patch.cycles) < 6 and patch.lithium_drift < 1e-11
    assert patch.voltage[-1] == pytest.approx(line.voltage[-1], abs=2e-3)  # as for one leap
    for name in ("Time [s]", SEI):
        assert patch[name][-1] == pytest.approx(line[name][-1], rel=5e-3)


def test_cycles_that_differ_are_not_skipped_and_the_run_says_so():
    pair = [["Discharge at 1C for 60 s"], ["Charge at 1C for 60 s"]]
    solution = fb.simulate(CELL, pair, repeat=10, soc=0.5, skip_cycles=True, **COARSE)
    assert len(solution.cycles) == 20 and "No cycle was skipped" in " ".join(solution.notes)


def test_thinning_keeps_the_table_of_cycles_and_whole_cycles_at_intervals(whole):
    thinned = fb.simulate(CELL, CYCLE, repeat=120, keep_every=50, **COARSE)
    for name, column in whole.cycle_table.items():
        assert thinned.cycle_table[name] == pytest.approx(column, rel=1e-9), name
    pairs = enumerate(zip(thinned.cycles, whole.cycles, strict=True), 1)
    assert [n for n, (a, b) in pairs if a.time.size == b.time.size] == [1, 50, 100, 120]
    assert thinned.cycles[1].time.size == 2 * len(CYCLE)
    assert thinned.min_anode_potential == whole.min_anode_potential


def test_a_whole_cycle_is_tried_again_seldom_as_it_fades_but_often_as_its_pores_close(monkeypatch):
    tried, settle, counts = [], ErrorControl._settle, []
    monkeypatch.setattr(ErrorControl, "_settle", lambda *given: tried.append(1) or settle(*given))
    for fills in (False, True):
        film = replace(FILM, solvent_diffusivity=2e-18, resistivity=0, fills_pores=fills)
        fb.simulate(aged("lgm50", sei=film), CYCLE, repeat=12, accuracy=4e-3)
        counts.append(len(tried) - sum(counts))
    assert counts[0] <= 3 and counts[1] >= counts[0] + 2


def test_the_resistance_gains_a_contact_resistance_exactly():
    steps, extra = ["Rest for 1 s", "Discharge at 1C for 1 s"], 0.01
    cells = CELL, replace(CELL, resistance=extra * CELL.total_area)
    low, high = (
        fb.simulate(each, steps, **COARSE).cycle_table["Resistance [Ohm]"] for each in cells
    )
    assert high - low == pytest.approx([extra], rel=1e-4)


def test_check_ups_come_first_last_and_at_intervals_and_decide_the_end():
    options = {"check_up": CHECK_UP, "check_up_every": 30, "skip_cycles": True, **COARSE}
    table = fb.simulate(CELL, CYCLE, repeat=70, **options).cycle_table
    checks = table["Check-up"] == 1
    assert table["Cycle"][checks].tolist() == [1, 32, 63, 74] and checks.size < 30
    shares = table[CAPACITY][checks] / table[CAPACITY][0]
    between = f"{50 * (shares[1] + shares[2]):.3f}% capacity"
    ended = fb.simulate(CELL, CYCLE, repeat=70, termination=between, **options)
    assert ended.steps[-1].cycle == 63 and ended.steps[-1].check_up


def test_a_life_that_is_stopped_resumes_to_the_same_result(tmp_path, monkeypatch):
    """With the mesh left to the run, which must also remember what it has tried."""
    cell = aged("lgm50", **EVERYTHING | {"mechanics": None})
    options = {"repeat": 40, "skip_cycles": True, "keep_every": 25, "check_up": CHECK_UP}
    options["accuracy"] = 2e-3
    unbroken = fb.simulate(cell, CYCLE, **options)
    stop_after(monkeypatch, int(0.7 * unbroken.statistics["time_steps"]))
    with pytest.raises(fb.SolverError, match="Stopped by SIGTERM"):
        fb.simulate(cell, CYCLE, checkpoint=tmp_path, **options)
    monkeypatch.undo()
    with pytest.raises(fb.InputError, match="skip_tolerance"):
        fb.simulate(cell, CYCLE, checkpoint=tmp_path, resume=True, skip_tolerance=1e-3, **options)
    resumed = fb.simulate(cell, CYCLE, checkpoint=tmp_path, resume=True, **options)
    assert resumed.voltage_error == pytest.approx(unbroken.voltage_error, rel=1e-6)
    assert len(unbroken.cycles) < 30 and resumed.time.size == unbroken.time.size
    for name, column in unbroken.cycle_table.items():
        assert resumed.cycle_table[name] == pytest.approx(column, rel=1e-7), name


def test_the_aged_cell_discharges_as_the_run_that_aged_it_would(tmp_path):
    mechanics = replace(
        EVERYTHING["mechanics"], cracks=None, assists_diffusion=False, loss_rate=3e-6
    )
    cell = aged("lgm50", sei=FILM, mechanics=mechanics)
    life = fb.simulate(cell, CYCLE, repeat=30, skip_cycles=True, **COARSE)
    fb.write_bpx(fb.aged_cell(cell, life), tmp_path / "aged.json")
    steps = ["Hold at 4.2 V until C/500", "Discharge at C/2"]
    new, exported = (fb.simulate(c, steps) for c in ("lgm50", tmp_path / "aged.json"))
    going_on = fb.simulate(cell, steps, starting_solution=life)
    lost = new.steps[-1].charge - going_on.steps[-1].charge
    assert lost > 0.1
    assert exported.steps[-1].charge == pytest.approx(going_on.steps[-1].charge, abs=0.03 * lost)
    halfway = [np.interp(s.steps[-1].start + 3000, s.time, s.voltage) for s in (exported, going_on)]
    assert halfway[0] == pytest.approx(halfway[1], abs=2e-3)
    with pytest.raises(fb.InputError, match="Give the cell that was run"):
        fb.aged_cell(aged("kokam", sei=FILM, mechanics=mechanics), life)
    for other, lacking in (("lgm50", "SEI"), (CELL, "loss of material")):
        with pytest.raises(fb.InputError, match=f"has {lacking}, and this cell has none"):
            fb.aged_cell(other, life)


def test_the_aged_cell_keeps_its_layers_and_its_tensor():
    porosity, transport = fb.Layers([0.2, 0.35], [3, 7]), np.diag([0.1, 0.15, 0.2])
    cell = aged(CELL, surface_area=fb.Layers([3e5, 2e5], [11, 9]))
    cell = replace(cell, negative=replace(cell.negative, porosity=porosity, transport=transport))
    life = fb.simulate(cell, "Rest for 15 days", **COARSE)
    old = fb.aged_cell(cell, life)
    assert old.negative.corners() == [0.3, 0.55]
    mean = old.negative.porosity([0.1, 0.9]) @ [0.3, 0.7]
    assert mean == pytest.approx(life["Negative porosity"][-1], rel=1e-9)
    factor = (mean / 0.305) ** (np.log(0.1) / np.log(0.2))
    assert old.negative.transport_at([0.1])[0] == pytest.approx(factor * transport)
    start = fb.simulate(old, "Rest for 1 s", **COARSE)["Total lithium [mol]"][0]
    lost = life[SEI][-1] * 3600 / 96485.33212
    assert start == pytest.approx(life["Total lithium [mol]"][0] - lost, rel=1e-6)


def test_the_aged_cell_keeps_what_a_coating_did_to_the_pores_and_the_area():
    table = fb.Coating(porosity=[0.25, 0.1], transport=[1, 0.1], surface_area=[1, 0.2])
    cell = replace(CELL, negative=replace(CELL.negative, coating=table))
    life, step = fb.simulate(cell, "Rest for 15 days", **COARSE), "Discharge at 1C for 1 s"
    going_on = fb.simulate(cell, step, starting_solution=life, **COARSE)
    # The same rest, with the same loss of lithium, but with no coating.
    ends = [
        fb.simulate(fb.aged_cell(c, life), step, soc=f"{life.voltage[-1]} V", **COARSE).voltage[-1]
        for c in (cell, CELL)
    ]
    assert ends[1] - ends[0] > 0.02
    assert ends[0] == pytest.approx(going_on.voltage[-1], abs=0.05 * (ends[1] - ends[0]))


def test_a_life_is_run_reported_continued_and_exported_from_the_command_line(tmp_path):
    (case := tmp_path / "life.toml").write_text(
        f"steps = {CYCLE}\nrepeat = 30\nskip_cycles = true\ncheck_up = {CHECK_UP}\n"
        "[cell]\nbase = 'lgm50'\n"
        "negative.particles.sei = {law = 'solvent', solvent_diffusivity = 1e-19}\n"
        "[resolution]\nelements = [1, 1, 1]\nradial_elements = 2\n"
    )
    first, second, start = tmp_path / "first", tmp_path / "second", ["simulate", str(case)]
    assert main([*start, "--keep-every", "10", "-o", str(first)]) == 0
    assert "Lithium lost [A h]" in (first / "report.html").read_text()
    more = ["--starting-solution", str(first), "--export-bpx", str(tmp_path / "aged.json")]
    assert main([*start, *more, "--repeat", "2", "-o", str(second)]) == 0
    table = fb.load_solution(second).cycle_table
    assert table["Cycle"][table["Check-up"] == 1].tolist() == [1, 32, 33, 36]
    assert "Aged for" in json.loads((tmp_path / "aged.json").read_text())["Header"]["Description"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"check_up_every": 5}, "no effect without check_up"),
        ({"skip_tolerance": 1e-3}, "no effect without skip_cycles"),
        ({"keep_every": 0}, "keep_every is 0"),
        ({"check_up": ["Relax"]}, "check_up: .*Relax"),
        (
            {"skip_cycles": True, "model": fb.P3D(fb.Pouch()), "in_plane_error": True},
            "cannot skip cycles",
        ),
    ],
)
def test_an_option_that_would_do_nothing_or_is_wrong_is_refused(options, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate("kokam", CYCLE, **options)
