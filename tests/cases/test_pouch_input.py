"""Case files and meshes for the 2D and 3D models, and what is said about bad ones."""

import json
import resource
from dataclasses import replace

from fem_battery.support.parallel import MPI

import gmsh
import numpy as np
import pytest
from cell_meshes import LAYERS, write_cell

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.geometry.meshing import isolation, msh_bytes
from fem_battery.support import memory

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

CASE = """cell = "kokam"
steps = "Discharge at 1C for 1 s"
"""
FOILS = """[pouch]
elements = 1
negative_collector = {thickness = 5e-6, tabs = [{centre = 0.02, width = 0.02}]}
positive_collector = {thickness = 8e-6}
[resolution]
elements = [1, 1, 1]
"""


@pytest.fixture
def simulate(tmp_path, capsys, monkeypatch):
    # These files are sound enough for gmsh, so it need not have a process for each.
    monkeypatch.setattr(msh_bytes, "isolated", lambda function, *given, seconds: function(*given))
    monkeypatch.setattr(resource, "setrlimit", lambda *_: None)  # the cap that is meant for those

    def run(text, *flags):
        (tmp_path / "case.toml").write_text(CASE + text)
        status = main(
            ["simulate", str(tmp_path / "case.toml"), "-o", str(tmp_path / "out"), *flags]
        )
        return status, capsys.readouterr().err

    return run


def test_the_model_flag_keeps_a_cases_geometry_and_its_default_degree(simulate, tmp_path):
    assert simulate(FOILS, "--model", "p3d")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["inputs"]["p3d"]["geometry"]["positive_collector"]["thickness"] == 8e-6
    assert summary["inputs"]["resolution"]["degree"] == 1
    assert any("each tab is as wide" in note for note in summary["notes"])
    assert "fields.pvd" in summary["files"]
    assert all((tmp_path / "out" / name).is_file() for name in summary["files"])
    assert "Lithium can plate" in (tmp_path / "out/report.html").read_text()
    assert "leaves out the case's pouch" in simulate(FOILS, "--model", "p2d")[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[pouch]\nhieght = 0.1", "Did you mean 'height'"),
        ("[pouch]\nheight = -1", "height is -1"),
        ("[pouch]\nelements = [2.5, 3]", "a whole number"),
        (f"[pouch.negative_collector]\nthickness = {10**30}", "at most 10000"),
        ("[pouch]\nelements = 4000", "the limit is 20,000,000"),
        ("[pouch]\nelements = 600", "the limit is 40,000,000"),
        ("[pouch]\npatch = true\noverhang = 1e-3", "a patch has no edges"),
        ("[pouch.negative_collector]\nconductivity = 1e7", "thickness is missing"),
        (FOILS.replace("centre = 0.02", "centre = 0.09"), "edge runs from 0 to 0.0926"),
        (FOILS.replace("centre = 0.02, ", ""), "both centre and width"),
        ('model = "p3d"\n' + FOILS.replace("{centre", '{edge = "left", centre'), "needs the p4d"),
        ('model = "p2d"\n' + FOILS, "is for p3d or p4d"),
        ("[pouch.channels]\nelectrode = 'negative'\npitch = 1e-4\nwidth = 2e-4", "at most"),
        (
            "[pouch]\nheight = 1\nchannels = {electrode = 'negative', pitch = 1e-4, width = 2e-5}",
            "on a patch",
        ),
        ("[[zone]]\nregion = 'negative'\nporosity = 0.3", "zones need a geometry"),
        (FOILS + "[[zone]]\nregion = 'separator'\nconductivity = 1", "has no conductivity"),
        (FOILS + "[[zone]]\nregion = 'negative'\ny = [1, 2]\nporosity = 0.3", "holds no element"),
        (FOILS + "[[zone]]\nregion = 'negative'\ntransport = [[0.1, 0], [0, 0.1]]", "3×3"),
        (
            FOILS
            + "[[zone]]\nregion = 'negative'\ntransport = [[0.1, 1, 0], [1, 0.1, 0], [0, 0, 1]]",
            "negative eigenvalue",
        ),
        (FOILS + "[solver]\npetsc_options = {ksp_type = 'gmress'}", "PETSc refuses"),
        (FOILS + "[solver]\npetsc_options = {ksp_rtl = 1e-3}", "does not use ksp_rtl"),
        (FOILS + "[solver]\npetsc_options = {pc_python_type = 'a.B'}", "not name code"),
        (FOILS + "[solver]\npetsc_options = {ksp_view = 'ascii:log'}", "or a file"),
        (FOILS + "[solver]\npetsc_options = {'' = 1}", "not the name of an option"),
        ('model = "p3d"\n[mesh]\nfile = "absent.msh"', "cannot be read"),
    ],
)
def test_a_bad_table_is_named(simulate, text, message):
    status, said = simulate(text)
    assert (status, message in said) == (2, True), said


def test_a_zone_whose_pores_leave_no_room_for_the_particles_gets_a_warning(simulate):
    zone = FOILS + "[[zone]]\nregion = 'negative'\nporosity = "
    # Kokam's negative electrode is 37.2% graphite.
    assert "add up to 1.07 of the volume" in simulate(zone + "0.7", "--no-fields")[1]
    assert "add up to" not in simulate(zone + "0.6", "--no-fields")[1]


def test_a_model_that_memory_cannot_hold_is_refused(simulate, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda ranks: 1e9)
    status, said = simulate("[pouch]\nelements = 60")
    assert (status, "1.0 GB is available" in said) == (2, True), said


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": fb.P3D(fb.MeshFile("cell.msh"))}, "needs a Pouch"),
        (
            {"model": fb.P3D(fb.Pouch(negative_collector=fb.Collector(thickness=1e-5)))},
            "lithium is",
        ),
        ({"model": fb.P3D(solver="multigrid")}, "cannot take a half cell"),
        ({"model": "p3d", "thermal": "field"}, "no temperature field"),
    ],
)
def test_what_a_half_cell_cannot_have_is_refused(options, message):
    cell = replace(fb.load_cell("kokam"), negative=fb.LithiumMetal(exchange_current_density=10))
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(cell, "Rest for 1 s", **options)


def test_petsc_options_reach_the_solver():
    def iterations(**options):
        zone = fb.Zone(region="negative", y=(0, 2e-4), transport=0.05)
        model = fb.P3D(fb.Pouch(height=4e-4, patch=True, elements=2), zone, "columns", options)
        return fb.simulate("kokam", "Discharge at 1C for 1 s", model=model).statistics[
            "krylov_iterations"
        ]

    assert iterations(ksp_rtol=1e-8) > 1.5 * iterations()


def renamed(old, new, where=lambda centre: True):
    return {"names": lambda name, centre: new if name == old and where(centre) else name}


def folded(points):
    return np.where((points == [44, 40]).all(axis=1, keepdims=True), [100, 40], points)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (renamed("separator", "seperator"), "Did you mean 'separator'"),
        (renamed("positive", "separator"), "no physical group is named 'positive'"),
        (renamed("positive_terminal", "tab"), "no physical curve is named 'positive_terminal'"),
        (renamed("separator", "negative", lambda at: at[1] < 40), "short circuit"),
        (renamed("separator", "positive_collector", lambda at: at[1] < 40), "short circuit"),
        (renamed("separator", None), "no path for ions"),
        (renamed("positive", "separator", lambda at: at[0] > 116), "must lie on 'positive'"),
        (renamed("positive", None, lambda at: at[0] > 116), "outer boundary"),
        (
            {"layers": LAYERS | {"negative": [0, 20, 44, 74]}}
            | renamed("negative", "electrolyte", lambda at: 20 < at[0] < 44),
            "no path for electrons to 'negative_terminal'",
        ),
        ({"across": ([0, 40], [0, 40])}, "needs the p4d model"),
        ({"move": folded}, "flat or tangled"),
        ({"move": lambda x: np.where(x == 94, 74, x)}, "do not share the nodes"),
    ],
)
def test_a_bad_mesh_is_named(simulate, tmp_path, changes, message):
    write_cell(tmp_path / "cell.msh", **changes)
    status, said = simulate('model = "p3d"\n[mesh]\nfile = "cell.msh"\nunit = 1e-6')
    assert (status, message in said) == (2, True), said


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_may_reverse_a_region_and_put_it_in_a_second_group(simulate, tmp_path, version):
    with isolation.gmsh_model():
        model = gmsh.model
        for x in range(3):
            model.occ.addRectangle(50 * x, 0, 0, 50, 50)
        model.occ.removeAllDuplicates()
        model.occ.synchronize()
        groups = {"negative": [-1], "separator": [2], "positive": [3], "all": [1, 2, 3]}
        for name, surfaces in groups.items():
            model.addPhysicalGroup(2, surfaces, name=name)
        for x, side in ((0, "negative"), (150, "positive")):
            ((_, edge),) = model.getEntitiesInBoundingBox(x - 1, -1, -1, x + 1, 51, 1, dim=1)
            model.addPhysicalGroup(1, [edge], name=f"{side}_terminal")
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        model.mesh.generate(2)
        count = len(model.mesh.getElementsByType(2)[0])
        gmsh.write(str(tmp_path / "cell.msh"))
    part = fb.MeshFile(tmp_path / "cell.msh", unit=1e-6).part(2, MPI.COMM_SELF)
    assert len(part.cells) == count and set(part.regions) == {0, 1, 2}


def test_names_may_have_capitals_and_spaces_and_a_wrong_unit_is_noticed(simulate, tmp_path):
    write_cell(tmp_path / "cell.msh", names=lambda name, _: name.replace("_", " ").title())
    said = simulate('model = "p3d"\n[mesh]\nfile = "cell.msh"\nunit = 1e-3', "--no-fields")[1]
    assert "Lengths are in metres" in said
    assert "error: " + str(tmp_path) not in said
