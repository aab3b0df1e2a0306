"""The multigrid solver, against the direct one and under refinement."""

from dataclasses import replace

from fem_battery.support.parallel import PETSc

import numpy as np
import pytest
from cell_meshes import write_cell

import fem_battery as fb
from fem_battery.models.porous import petsc_solver, splits

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

ROUGH = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=1, tolerance=1e-3)
TILTED = [[0.162, 0.1], [0.1, 0.3]]
KOKAM = replace(fb.load_cell("kokam"), resistance=1e-3, pairs=2, soc=0.6)
FOILS = {
    "negative_collector": fb.Collector(thickness=2e-6, tabs=fb.Tab(edge="bottom")),
    "positive_collector": fb.Collector(thickness=3e-6),
}
GROOVES = fb.Channels(electrode="negative", pitch=1e-4, width=4e-5, depth=0.7)


@pytest.fixture(autouse=True)
def many_levels(monkeypatch):
    monkeypatch.setattr(splits, "COARSEST", 10)


def run(model, steps="Discharge at 3C for 1 s"):
    return fb.simulate(KOKAM, steps, model=model, resolution=ROUGH, period=0.5)


@pytest.mark.parametrize("shape", ["tabs", "grooves", "triangles", "tabless roll"])
def test_it_gives_the_direct_answer_under_each_kind_of_load_and_keeps_lithium(shape, tmp_path):
    geometry = {
        "tabs": lambda: fb.Pouch(elements=3, overhang=1e-3, **FOILS),
        "grooves": lambda: fb.Pouch(channels=GROOVES, elements=2),
        "triangles": lambda: fb.MeshFile(
            write_cell(tmp_path / "cell.msh", across=([0, 20, 50],), simplex=True), unit=1e-6
        ),
        "tabless roll": lambda: fb.Wound(
            inner_radius=2e-3, height=0.06, turns=1, elements=4, **FOILS
        ),
    }[shape]()
    steps = "Discharge at 3C for 1 s", "Hold at 3.9 V for 1 s"
    model = fb.P3D(geometry, fb.Zone(region="positive", transport=TILTED))
    direct, found = (run(replace(model, solver=s), steps) for s in ("direct", "multigrid"))
    assert found.voltage == pytest.approx(direct.voltage, abs=2e-5)  # as between any two models
    assert found.current == pytest.approx(direct.current, rel=1e-3)  # the tolerance
    assert found.lithium_drift < 1e-12


def test_iterations_do_not_grow_as_the_elements_narrow():
    counts = []
    for elements in (4, 64):  # from ten times as wide as the layer is thick, to two thirds
        pouch = fb.Pouch(height=6e-3, elements=elements, **FOILS)
        found = run(fb.P3D(pouch, solver="multigrid")).statistics
        counts.append(found["krylov_iterations"] / found["linear_solves"])
    assert counts[1] < 1.3 * counts[0] < 13


def test_it_is_chosen_for_a_large_mesh_that_has_no_wide_columns(monkeypatch):
    monkeypatch.setitem(petsc_solver.MOST_DIRECT, 2, 100)
    found = run(fb.P3D(fb.Pouch(channels=GROOVES, elements=2)), "Rest for 1 s")
    assert found.inputs["p3d"]["solver"] == "multigrid"
    assert np.ptp(found.voltage) < 1e-9


@pytest.mark.parametrize(
    ("across", "transport", "message"),
    [
        ([0, 2000], 0.2, "slivers: 100%"),
        ([*range(0, 220, 20), 20000], 0.2, "slivers, or"),
        (range(0, 200, 20), [[0.2, 0], [0, 0]], "far from isotropic"),
    ],
)
def test_what_a_lumped_mass_misjudges_is_left_to_the_direct_solver(
    across, transport, message, monkeypatch, tmp_path
):
    monkeypatch.setitem(petsc_solver.MOST_DIRECT, 2, 100)
    path = write_cell(tmp_path / "cell.msh", across=(across,), simplex=True)
    model = fb.P3D(fb.MeshFile(path, unit=1e-6), fb.Zone(region="negative", transport=transport))
    assert run(model, "Rest for 1 s").inputs["p3d"]["solver"] == "direct"
    with pytest.raises(fb.InputError, match=message):
        run(replace(model, solver="multigrid"))


@pytest.mark.parametrize("near", [0, np.inf])  # the answers are rejected, or wrongly accepted
def test_auto_goes_on_with_the_direct_solver_when_multigrid_fails(near, monkeypatch):
    monkeypatch.setattr(petsc_solver, "NEAR", near)
    monkeypatch.setattr(petsc_solver, "_MOST_NEAR", 2)
    model = fb.P3D(fb.Pouch(channels=GROOVES, elements=2))
    direct = run(model)
    monkeypatch.setitem(petsc_solver.MOST_DIRECT, 2, 100)
    with pytest.warns(fb.ModelWarning, match="goes on with the 'direct' solver"):
        found = run(replace(model, petsc_options={"ksp_max_it": 1}))
    assert found.inputs["p3d"]["solver"] == "direct"
    assert found.voltage == pytest.approx(direct.voltage, abs=2e-5)  # as between any two models


def test_auto_keeps_the_solver_that_the_options_were_written_for(monkeypatch):
    monkeypatch.setitem(petsc_solver.MOST_DIRECT, 2, 100)
    monkeypatch.setattr(petsc_solver, "MOST_RANKS", 0)

    def chosen(pouch, **options):
        return run(fb.P3D(pouch, petsc_options=options), "Rest for 1 s").inputs["p3d"]["solver"]

    narrow, wide = fb.Pouch(channels=GROOVES, elements=2), fb.Pouch(elements=2, **FOILS)
    assert chosen(narrow, mat_mumps_icntl_14=300) == "direct"
    assert chosen(wide, ksp_rtol=1e-4) == "multigrid"
    PETSc.Options()["fem_battery_sheet_mat_mumps_icntl_14"] = 300
    try:
        assert chosen(wide) == "columns"
    finally:
        del PETSc.Options()["fem_battery_sheet_mat_mumps_icntl_14"]
