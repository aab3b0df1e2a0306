"""gmsh and its meshes: what is read, what is refused, and what gmsh must leave alone."""

import re
import struct
from pathlib import Path

import gmsh
import numpy as np
import pytest

from fem_battery import InputError, Lattice, ModelWarning, Particle, UnitCell, homogenise
from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.meshing import mesher as meshing
from fem_battery.geometry.meshing import sizing
from fem_battery.geometry.meshing.isolation import gmsh_model
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.meshing.msh import read_msh, write_msh

DATA = Path(__file__).parents[1] / "data"
SERIES = 0.537580  # B of a square array of cylinders at 0.3


def written(folder, text, name="cell.toml"):
    (folder / name).write_text(text)
    return folder / name


def own_mesh(path, *, periodic=True, names=("Electrolyte", "carbon"), order=2, save_all=False):
    """A user's mesh in micrometres: a circle that fills 0.3 of a square."""
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ, r = gmsh.model.occ, 10 * np.sqrt(0.3 / np.pi)
        square, disc = (2, occ.addRectangle(0, 0, 0, 10, 10)), (2, occ.addDisk(5, 5, 0, r, r))
        both, (inner,) = occ.fragment([square], [disc])[1]
        occ.synchronize()
        for (_, tag), name in zip([*(set(both) - {inner}), inner], names, strict=False):
            gmsh.model.addPhysicalGroup(2, [tag], name=name)

        def side(x0, y0, x1, y1):
            box = x0 - 0.1, y0 - 0.1, -1, x1 + 0.1, y1 + 0.1, 1
            return [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, 1)]

        for x, y in (10, 0), (0, 10):
            shift = np.eye(4)
            shift[:2, 3] = x, y
            if periodic:
                gmsh.model.mesh.setPeriodic(1, side(x, y, 10, 10), side(0, 0, y, x), shift.ravel())
            else:
                gmsh.model.mesh.setTransfiniteCurve(*side(x, y, 10, 10), 7)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        gmsh.option.setNumber("Mesh.Binary", order == 2)
        gmsh.option.setNumber("Mesh.MshFileVersion", 4.1 if order == 2 else 2.2)
        gmsh.option.setNumber("Mesh.SaveAll", save_all)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def test_a_users_tagged_mesh_takes_its_phases_and_unit_from_a_geometry_file(tmp_path):
    own_mesh(tmp_path / "own.msh")
    with pytest.raises(InputError, match="'carbon' is no known phase"):  # noqa: SIM117
        with pytest.warns(ModelWarning, match="unit = 1e-6"):
            homogenise(tmp_path / "own.msh")
    text = 'mesh = "own.msh"\nunit = 1e-6\n[phase.carbon]\nactive = true'
    result = homogenise(written(tmp_path, text), bounds=True)
    for tensor in (result.lower_bound, result.upper_bound):
        np.testing.assert_allclose(tensor, SERIES * np.eye(2), atol=5e-5)  # quadratic, h = 1/20
    assert result.particles[0].radius == pytest.approx(1e-5 * np.sqrt(0.3 / np.pi), rel=1e-5)


def test_holes_in_a_users_straight_sided_mesh_are_active_material(tmp_path):
    own_mesh(tmp_path / "own.msh", names=("",), order=1)
    result = homogenise(written(tmp_path, 'mesh = "own.msh"\nunit = 1e-6'))
    # A polygon of 39 sides is 0.4% smaller than its circle.
    assert result.active_fraction == pytest.approx(0.3 * 0.9957, abs=1e-4)
    assert result.transport_tensor[0, 0] == pytest.approx(SERIES, abs=2e-3)


def test_a_mesh_whose_groups_were_dropped_is_not_taken_for_all_pore(tmp_path):
    own_mesh(tmp_path / "own.msh", order=1, save_all=True)
    with pytest.raises(InputError, match="SaveAll"):
        homogenise(written(tmp_path, 'mesh = "own.msh"\nunit = 1e-6'))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("count", "message"), [(10**12, "cannot hold"), (3_000_001, "limit is")])
def test_a_mesh_is_refused_by_the_count_in_its_header(tmp_path, binary, count, message):
    header = b"4.1 1 8\n\1\0\0\0" if binary else b"2.2 0 8"
    counts = struct.pack("<2Q", 1, count) if binary else b"%d" % count
    text = b"$MeshFormat\n%s\n$EndMeshFormat\n$Elements\n%s\n%s\n$EndElements\n"
    (tmp_path / "cell.msh").write_bytes(text % (header, counts, b" " * 3_100_000))
    with pytest.raises(InputError, match=message):
        read_geometry(tmp_path / "cell.msh")


def test_a_mesh_that_comes_out_past_the_limit_ends_refinement_with_a_note(monkeypatch):
    cell = Lattice("square", solid_fraction=0.6, radius=1e-6)
    limit = len(mesh_cell(cell, degree=3, resolution=30).elements)
    monkeypatch.setattr(sizing, "max_elements", lambda dim, degree: limit)
    monkeypatch.setattr(meshing, "check_mesh_size", lambda *_: None)  # as if it had guessed low
    with pytest.raises(InputError, match=r"the mesh has \d+ elements"):
        homogenise(cell, resolution=36)
    assert "stays at" in homogenise(cell, resolution=30, gap=1e-8).notes[0]


def test_a_mesh_that_is_not_periodic_is_refused(tmp_path):
    own_mesh(tmp_path / "own.msh", periodic=False, names=("pore", "active"))
    with pytest.raises(InputError, match="not periodic"):
        homogenise(written(tmp_path, 'mesh = "own.msh"\nunit = 1e-6'))


def test_a_script_named_like_a_mesh_is_not_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    with pytest.raises(InputError, match="not a gmsh mesh"):
        homogenise(written(tmp_path, script, "cell.msh"))
    written(tmp_path, script, "cell.msh.opt")
    read_geometry(written(tmp_path, (DATA / "cell_v1.msh").read_text(), "cell.msh"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace("$Nodes\n", "$Nodes\nx"), "cannot be used as a mesh"),
        (lambda text: re.sub(r'"size": \[[^,]*', '"size": [1e300', text), "sides are"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "Upgrade"),
    ],
)
def test_a_damaged_mesh_is_refused(tmp_path, damage, message):
    with pytest.raises(InputError, match=message):
        homogenise(written(tmp_path, damage((DATA / "cell_v1.msh").read_text()), "cell.msh"))


def test_a_written_mesh_keeps_its_box_though_the_pores_do_not_span_it(tmp_path):
    cell = UnitCell([1e-5] * 3, [Particle.slab([0, 0, 0], 4e-6)])
    write_msh(tmp_path / "slab.msh", mesh_cell(cell, degree=2, resolution=8))
    tensor = homogenise(tmp_path / "slab.msh").transport_tensor
    np.testing.assert_allclose(tensor, np.diag([0, 0.6, 0.6]), atol=1e-9)


def test_meshing_leaves_an_open_gmsh_session_alone():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("Mesh.MeshSizeMax", 123)
        mesh_cell(Lattice("square", solid_fraction=0.3, radius=1e-6), degree=2, resolution=8)
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 123
    finally:
        gmsh.finalize()


def test_meshing_leaves_signal_handlers_the_locale_and_search_paths_alone(python):
    code = """
import locale, signal, subprocess
import fem_battery.support.parallel
from fem_battery import Lattice
from fem_battery.geometry.meshing.mesher import mesh_cell

def state():
    return locale.setlocale(locale.LC_ALL), subprocess.check_output("env | sort", shell=True)

signal.signal(signal.SIGTERM, lambda *_: print("handled"))
before = state()
mesh_cell(Lattice("square", solid_fraction=0.3, radius=1e-6), degree=2, resolution=8)
signal.raise_signal(signal.SIGTERM)
print(state() == before)
"""
    assert python("-c", code).stdout.split() == ["handled", "True"]


def test_the_first_format_of_mesh_still_opens():
    result = homogenise(DATA / "cell_v1.msh")  # circles at 0.3, coated to 0.432 at porosity 0.5
    assert result.porosity == pytest.approx(1 - 0.432 + 0.5 * 0.132, abs=1e-3)


def test_a_mesh_saved_again_by_an_editor_keeps_its_phases(tmp_path):
    text = (DATA / "cell_v1.msh").read_text().replace("\n", " \r\n")
    (tmp_path / "cell.msh").write_bytes(text.encode("utf-16"))
    assert read_geometry(tmp_path / "cell.msh").phases == read_geometry(DATA / "cell_v1.msh").phases


SQUARE_IN_SQUARE = """h = 2e-6;
Point(1) = {0, 0, 0, h}; Point(2) = {1e-5, 0, 0, h}; Point(3) = {1e-5, 1e-5, 0, h};
Point(4) = {0, 1e-5, 0, h}; Point(5) = {3e-6, 3e-6, 0, h}; Point(6) = {7e-6, 3e-6, 0, h};
Point(7) = {7e-6, 7e-6, 0, h}; Point(8) = {3e-6, 7e-6, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 3}; Line(4) = {1, 4};
Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 5};
Curve Loop(1) = {1, 2, -3, -4}; Curve Loop(2) = {5, 6, 7, 8};
Plane Surface(1) = {1, 2}; Plane Surface(2) = {2};
Periodic Curve{3} = {1} Translate{0, 1e-5, 0}; Periodic Curve{2} = {4} Translate{1e-5, 0, 0};
Physical Surface("pore") = {1};
"""


@pytest.mark.parametrize(("surface", "partitions"), [(-2, 0), (2, 3)])
def test_a_reversed_surface_and_a_partitioned_mesh_with_ghosts_are_read(
    tmp_path, surface, partitions
):
    (tmp_path / "a.geo").write_text(
        f'{SQUARE_IN_SQUARE}Physical Surface("active") = {{{surface}}};\n'
    )
    with gmsh_model():
        gmsh.merge(str(tmp_path / "a.geo"))
        gmsh.model.mesh.generate(2)
        if partitions:
            gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", 1)
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(tmp_path / "a.msh"))
    mesh = read_msh(tmp_path / "a.msh")
    fractions = dict(zip((p.name for p in mesh.phases), mesh.phase_fractions(), strict=True))
    assert fractions == pytest.approx({"pore": 0.84, "active": 0.16})
