"""The solver finishes, conserves and stays in range, through depletion and saturation."""

import itertools
from dataclasses import replace

import pytest

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.petsc_solver import PetscSolver

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


def assert_physical(solution):
    assert solution.lithium_drift < 1e-10
    assert solution.min_electrolyte_concentration > 0
    for name, (least, most) in solution.ranges.items():
        if name.endswith("stoichiometry"):
            assert -1e-6 < least <= most < 1 + 1e-6, name


@pytest.mark.parametrize("rate", ["C/20", "1C", "3C", "5C", "10C"])
@pytest.mark.parametrize("temperature", [263.15, 298.15, 318.15])
@pytest.mark.parametrize("name", ["nmc_pouch_v0", "lfp_18650", "chen2020"])
def test_real_cells_finish_a_cycle_at_any_rate_and_temperature(data, name, temperature, rate):
    cell = fb.load_cell(data / "bpx" / f"{name}.json")
    steps = [f"Discharge at {rate}", "Rest for 30 minutes", f"Charge at {rate}"]
    steps.append(f"Hold at {cell.max_voltage} V until C/20")
    solution = fb.simulate(cell, steps, temperature=temperature, resolution=fb.Resolution())
    assert [step.ended_by for step in solution.steps[:2]] == ["lower cut-off", "time"]
    assert solution.steps[2].ended_by in ("upper cut-off", "skipped")
    assert solution.steps[3].ended_by in ("current", "skipped")
    assert_physical(solution)


@pytest.mark.parametrize(
    ("name", "steps", "soc", "temperature", "tolerance"),
    [
        ("lfp_18650", ["Rest for 600 s", "Charge at 2C"], 0.3, 323, 1e-4),
        ("lfp_18650", ["Discharge at 5C", "Rest for 1 h", "Charge at 2C"], 1, 298.15, 3e-3),
        ("chen2020", ["Discharge at 10C"], 1, 298.15, 1e-2),
    ],
)
def test_short_newton_steps_up_a_steep_law_are_not_taken_for_convergence(
    data, name, steps, soc, temperature, tolerance
):
    """A long time step can land far up LFP's exponential ends, or up the salt's barrier."""
    options = {"soc": soc, "temperature": temperature}
    resolution = fb.Resolution(tolerance=tolerance)
    solution = fb.simulate(data / "bpx" / f"{name}.json", steps, resolution=resolution, **options)
    assert solution.steps[-1].ended_by.endswith("cut-off")
    assert solution.lithium_drift < 1e-10


def test_a_steep_front_in_graphite_does_not_overfill_it():
    steps = ["Discharge at 1.3 A", "Rest for 5 minutes", "Charge at 2C", "Hold at 4.2 V until C/20"]
    solution = fb.simulate("kokam", steps)
    assert solution.ranges["Negative stoichiometry"][1] > 0.999
    assert_physical(solution)


@pytest.mark.parametrize(("soc", "verb", "start"), [(0, "Charge", 0), (1, "Discharge", 1)])
def test_bounded_kinetics_leaves_exactly_empty_and_exactly_full(soc, verb, start):
    def whole_range(electrode):
        (particles,) = electrode.particles
        material = replace(particles.material, min_stoichiometry=0, max_stoichiometry=1)
        return replace(electrode, particles=replace(particles, material=material))

    cell = fb.load_cell("kokam")
    cell = replace(cell, negative=whole_range(cell.negative), positive=whole_range(cell.positive))
    solution = fb.simulate(
        cell, f"{verb} at 1C for 600 s", soc=soc, kinetics="bounded", min_voltage=0, max_voltage=5
    )
    assert (solution.profiles.particles[0].stoichiometry[0] == start).all()
    assert (solution.profiles.particles[1].stoichiometry[0] == 1 - start).all()
    assert solution.steps[0].ended_by == "time"
    assert_physical(solution)


@pytest.mark.parametrize(
    "options", [{}, {"kinetics": "bounded"}, {"kinetics": "bounded", "nernstian": True}]
)
def test_a_run_goes_on_through_electrolyte_depletion_to_its_cut_off(options):
    solution = fb.simulate(
        "kokam",
        ["Discharge at 15C until 2 V", "Rest for 1 h"],
        min_voltage=1,
        resolution=fb.Resolution(),
        **options,
    )
    concentration, time = solution.profiles.electrolyte_concentration, solution.profiles.time
    depleted = time[concentration.min(axis=1) < 1]
    assert depleted[0] < 0.9 * solution.steps[0].duration
    assert solution.steps[0].ended_by == "voltage"
    assert concentration[-1] == pytest.approx(1000, abs=1)
    assert_physical(solution)


def test_a_failure_says_when_and_why_and_keeps_the_results(monkeypatch, tmp_path, capsys):
    def spoilt(self, t, u, rate, out):
        residual(self, t, u, rate, out)
        out += float("nan") if t > 100 else 0

    residual = MacroModel.residual
    monkeypatch.setattr(MacroModel, "residual", spoilt)
    step = "Discharge at 2C"
    assert main(["simulate", "kokam", "--step", step, "--time-loop=snes", "-o", str(tmp_path)]) == 1
    said = capsys.readouterr().err
    assert "The solver failed at 100 s" in said and "Newton's method failed" in said
    solution = fb.load_solution(tmp_path)
    assert solution.steps[0].ended_by == "failure"
    assert solution.time[-1] == pytest.approx(100)


@pytest.mark.parametrize("time_loop", ["compiled", "snes"])
@pytest.mark.parametrize(("verb", "level"), [("Discharge", "empty"), ("Charge", "full")])
def test_an_electrode_that_runs_out_before_the_cut_off_ends_the_step_and_says_so(
    verb, level, time_loop
):
    back = "Charge" if verb == "Discharge" else "Discharge"
    steps = [
        f"{verb} at 2C for 2 hours",
        f"{verb} at 3C",
        "Rest for 1 h",
        f"{back} at 1C for 600 s",
    ]
    options = {"min_voltage": -1e6, "max_voltage": 1e6, "resolution": fb.Resolution()}
    solution = fb.simulate("kokam", steps, time_loop=time_loop, **options)
    ended_by = f"negative electrode {level}"
    assert [step.ended_by for step in solution.steps] == [ended_by, ended_by, "time", "time"]
    assert f"negative electrode's particles are {level}" in solution.notes[0]
    assert solution.steps[1].duration < 1e-3
    surface = solution.profiles.particles[0].stoichiometry[solution.profiles.step == 1][-1, :, -1]
    assert surface == pytest.approx(float(level == "full"), abs=1e-4)
    assert solution.lithium_drift < 1e-10


@pytest.mark.parametrize("solver", ["direct", "columns"])
def test_a_jacobian_that_overflows_only_shortens_the_step(solver, monkeypatch):
    factor, calls = PetscSolver.factor, itertools.count()

    def spoilt(self, entries):
        factor(self, entries + (float("nan") if next(calls) in (8, 9) else 0))

    monkeypatch.setattr(PetscSolver, "factor", spoilt)
    solution = fb.simulate("kokam", "Discharge at 1C for 60 s", model=fb.P3D(solver=solver))
    assert solution.steps[0].ended_by == "time"
    assert solution.statistics["rejected_steps"] > 0
