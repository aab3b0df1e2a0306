"""``fem-battery mesh`` and ``homogenise``, and the files that they write."""

import json
from pathlib import Path

import numpy as np
import pytest
from vtk_files import read_vtu

from fem_battery import Lattice, Particle, Phase, UnitCell, homogenise
from fem_battery.cli.main import main
from fem_battery.output.rendering import render
from fem_battery.support.errors import InputError, ModelWarning


def test_one_and_two_ranks_agree_on_a_written_mesh(cli, tmp_path):
    mesh = tmp_path / "new folder" / "cell.msh"
    made = cli("mesh", "meshes/binder_porous.toml", "--resolution", 8, "--degree", 2, "-o", mesh)
    assert made.returncode == 0, made.stderr
    run = cli("homogenize", mesh, "--bounds", "--json", ranks=2)
    assert run.returncode == 0, run.stderr
    two, one = json.loads(run.stdout), json.loads(homogenise(mesh, bounds=True).to_json())
    for key in ("transport_tensor", "lower_bound", "electronic_conductivity", "surface_area"):
        scale = np.max(one[key])
        np.testing.assert_allclose(two[key], one[key], rtol=0, atol=1e-9 * scale)  # the solver's
    assert one["surface_area"] == pytest.approx(3 * 0.45 / 5e-6, rel=5e-3)  # a coarse mesh


def test_two_ranks_save_what_they_print_with_the_fields_of_both_networks(cli, tmp_path):
    coated = (
        Path(__file__)
        .parents[2]
        .joinpath("meshes/binder_porous.toml")
        .read_text()
        .replace('"sc"', '"square"')
    )
    (tmp_path / "flat.toml").write_text(coated.replace("0.45", "0.7"))  # the coats touch
    run = cli("homogenise", tmp_path / "flat.toml", "--json", "-o", tmp_path / "out", ranks=2)
    assert run.returncode == 0, run.stderr
    assert homogenise(tmp_path / "out").to_json() == run.stdout
    assert {path.name for path in tmp_path.glob("out/*.vtu")} == {"fields.vtu", "solid_fields.vtu"}


def test_bad_input_stops_every_rank_with_one_message(cli, tmp_path):
    (tmp_path / "bad.toml").write_text('lattice = "sc"\nsolid_fraction = 0.3\nradus = 5e-6')
    run = cli("homogenise", tmp_path / "bad.toml", ranks=2, timeout=120)
    assert run.returncode == 2
    assert run.stderr.count("'radus'") == 1 and "Traceback" not in run.stderr


def test_a_blocked_direction_is_named_and_has_no_tortuosity(cli):
    run = cli("homogenise", "meshes/channels.toml")
    assert "blocked" in run.stdout and "along axis 1" in run.stdout
    assert json.loads(homogenise("meshes/channels.toml").to_json())["tortuosity"][1] is None


def test_the_fields_are_those_of_the_exact_solution_for_layers(tmp_path):
    name = "<b>$binder$"
    layer = Particle.slab([5e-6] * 3, 3e-6, phase=name)
    cell = UnitCell([1e-5] * 3, [layer], phases=[Phase(name, porosity=0.5, transport=0.2)])
    homogenise(cell, degree=2, resolution=8, output=tmp_path)
    fields = read_vtu(tmp_path / "fields.vtu")
    series = 1 / (0.7 + 0.3 / 0.2)
    assert abs(fields["flux_0"] - [series, 0, 0]).max() < 1e-4  # the solver's error, unsquared
    k = np.where(np.repeat(fields["phase"][:, 0], 10) == 1, 0.2, 1)
    np.testing.assert_allclose(fields["flux_1"][:, 1], k, atol=1e-4)
    assert np.ptp(fields["chi_0"]) == pytest.approx(7e-6 * (1 - series), rel=1e-4)
    # VTK's quadratic tetrahedron lists its edges in this order.
    nodes = fields["points"][fields["connectivity"].reshape(-1, 10)]
    edges = np.array([[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]])
    np.testing.assert_allclose(nodes[:, 4:], nodes[:, edges].mean(axis=2), atol=1e-11)

    page = (tmp_path / "report.html").read_text()
    assert page.count("<img") == 3 and "&lt;b&gt;$binder$" in page and name not in page


def test_an_output_folder_holds_one_run_and_loses_nothing_else(tmp_path):
    def files():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    image = np.eye(6, dtype=int) * (np.arange(6) < 3)
    (tmp_path / "report.html").write_text("a simulation's")
    with pytest.warns(ModelWarning, match="kept as report.old.html"):
        homogenise(image, axis=1, output=tmp_path)
    first = files()
    assert "fields_axis1.pvti" in first
    with pytest.raises(InputError):
        homogenise(image, pore=7, output=tmp_path)
    homogenise(tmp_path, output=tmp_path)
    assert files() == first

    with pytest.warns(ModelWarning, match="Replacing"):
        homogenise(image, axis=0, fields=False, output=tmp_path)
    assert set(files()) == {"properties.json", "report.html", "report.old.html", "slices.csv"}
    assert files()["report.old.html"] == b"a simulation's"


def test_a_run_that_fails_leaves_no_new_folder(tmp_path):
    with pytest.raises(InputError):
        homogenise(np.zeros((4, 4)), pore=7, output=tmp_path / "new" / "out")
    assert not any(tmp_path.iterdir())


def test_a_mesh_is_not_replaced_in_silence_or_by_itself(tmp_path, capsys):
    path = str(tmp_path / "cell.msh")
    for is_there in (False, True):
        assert main(["mesh", "meshes/hexagonal.toml", "--resolution", "8", "-o", path]) == 0
        assert ("Replacing" in capsys.readouterr().err) == is_there
    assert main(["mesh", path, "-o", path]) == 2


def test_the_picture_of_a_sphere_has_its_area():
    cell = Lattice("sc", solid_fraction=0.1, radius=1e-6)
    image = render(cell, pixels=200)
    ball, box = (image.max(axis=-1) < 0.9).sum(), (image.min(axis=-1) < 1).sum()
    # A cube's shadow is between 1 and sqrt(3) faces, and near the latter from a corner.
    faces = box / ball * np.pi * 1e-12 / cell.size[0] ** 2
    assert 1.6 < faces < 1.74
