"""Geometry files and saved results: what is read, and what is refused."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fem_battery import (
    InputError,
    ModelWarning,
    Packing,
    Particle,
    Phase,
    homogenise,
)
from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.unit_cell.cell import sample_points

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
LATTICE = 'lattice = "square"\nsolid_fraction = 0.3\nradius = 5e-6\n'
BOX = "size = [1e-5, 1e-5, 1e-5]\n[[particle]]\ncentre = [0, 0, 0]\n"
SIZE = "size = [1e-5, 1e-5, 1e-5]\n"
WIDE = '[[particle]]\nshape = "sphere"\ncentre = [0, 0, 0]\nradius = 2e-5\n'
SPHERE = BOX + 'shape = "sphere"\n'


def written(folder, text, name="cell.toml"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("path", sorted((ROOT / "meshes").glob("*.toml")), ids=lambda p: p.stem)
def test_every_library_file_describes_a_porous_cell(path):
    cell = read_geometry(path)
    open_share = np.mean(cell.phase_at(sample_points(cell.size, 2000)) == len(cell.phases) - 1)
    assert 0.25 < open_share < 0.7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "give size, lattice"),
        ("sise = [1e-5, 1e-5]", "Did you mean 'size'"),
        ("size = [1e-5]", "size has 1 numbers"),
        ("size = [1e-5, -1e-5]", "size is -1e-05"),
        (SPHERE, "particle 1: radius is missing"),
        (SPHERE + "radius = -1e-6", "particle 1: radius is -1e-06"),
        (SPHERE + "radius = 1e-3", "too large"),
        (SPHERE + "radius = 1e-5", "fill the whole cell"),
        (SPHERE + "radius = 1e-6\nrotation = [0, 0, 1]", "unknown key 'rotation'"),
        (SPHERE + 'radius = 1e-6\nphase = "bindr"', "Did you mean 'binder'"),
        (BOX + 'shape = "circle"\nradius = 1e-6', "a 3D cell takes sphere"),
        (BOX + 'shape = "cylinder"\nradius = 1e-6\naxis = [1, 0.37, 0]', "does not join up"),
        (BOX + 'shape = "ellipsoid"\nsemi_axes = [1e-6, 1e-6]', "semi_axes is"),
        (LATTICE.replace("square", "fc"), "Did you mean 'fcc'"),
        (LATTICE.replace("0.3", "30"), "solid_fraction is 30"),
        (LATTICE + "size = [1e-5, 1e-5]", "both describe the cell"),
        (LATTICE + 'mesh = "a.msh"', "both describe the cell"),
        (LATTICE + "[[particle]]\nradius = 1e-6", "[[particle]] both describe the cell"),
        (LATTICE + "[phase.binder]\nporosity = 0.5", "nothing is made of it"),
        (LATTICE + "[phase.active]\nporosity = 0.5", "holds no electrolyte"),
        (LATTICE + "[bridges]\nradius = 1e-7", "no active particles"),
        ("[packing]\ncount = 1e9\nporosity = 0.4\nradius = 1e-6", "at most 100000"),
        (LATTICE + '[phase."a\\"b"]', "no double quotes"),
        (LATTICE + "[coating]\nthickness = 1e308", "coating: thickness is 1e+308"),
        (BOX + 'shape = "flake"\nradius = 1e-6\nthickness = 5e-324', "at least 1e-11"),
        pytest.param(SPHERE + "[[particle]]\n" * 1000, "1001 particles", id="many"),
        pytest.param(SIZE + 100 * WIDE, "periodic copies", id="wide"),
        pytest.param(SIZE + 100 * WIDE.replace("2e-5", "1e-6"), "on top of each other", id="heap"),
        (LATTICE + "format_version = 2", "Upgrade"),
        ('mesh = "absent.msh"', "cannot be read"),
        ('mesh = "a\\u0000.msh"', "not a valid file name"),
        ("size = [1e-200, 1e-200]", "at least 1e-11"),
        ("[packing]\ncount = 3\nporosity = 0.4\nradius = 1e-200", "radius is 1e-200"),
    ],
)
def test_a_bad_geometry_file_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        homogenise(written(tmp_path, text))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pore": 0}, "only be for images"),
        ({"resolution": 1e5}, "the limit at degree 3"),
        ({"degree": 7}, "degree is 7"),
        ({"degree": 2.5}, "whole number"),
        ({"bound": True}, "Did you mean 'bounds'"),
        ({"gap": 0}, "gap is 0"),
    ],
)
def test_a_bad_option_is_refused(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        homogenise(written(tmp_path, LATTICE), **options)


@pytest.mark.parametrize("text", [LATTICE, "[packing]\ncount = 2\nporosity = 0.7\nradius = 5e-6"])
def test_micrometres_typed_as_metres_get_one_warning(tmp_path, text):
    with pytest.warns(ModelWarning, match=r"cell.toml: radius is 5 m.*5e-6") as caught:
        read_geometry(written(tmp_path, text.replace("5e-6", "5")))
    assert len(caught) == 1


def test_a_built_in_phase_keeps_its_nature_in_the_spelling_of_a_mesh():
    assert Phase("Active", conductivity=10).active
    assert Phase("Electrolyte", transport=0.9).porosity == 1


VALUES = st.recursive(
    st.floats() | st.sampled_from([0, 1, 1e-6, 3e-6, "x", "binder", True]),
    lambda inner: st.lists(inner, max_size=4),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@given(st.sampled_from(["centre", "radius", "axis", "length", "phase", "shape"]), VALUES)
def test_any_value_in_a_particle_gives_a_cell_or_a_message(tmp_path_factory, key, value):
    fields = {"shape": "cylinder", "centre": [0, 0, 0], "radius": 1e-6, key: value}
    lines = "\n".join(f"{name} = {json.dumps(item)}" for name, item in fields.items())
    lines = lines.replace("NaN", "nan").replace("Infinity", "inf")
    folder = tmp_path_factory.getbasetemp()
    try:
        cell = read_geometry(written(folder, f"size = [1e-5, 1e-5, 1e-5]\n[[particle]]\n{lines}"))
    except InputError as error:
        assert "particle 1" in str(error)
    else:
        assert list(cell.images(np.zeros(3), cell.size))


def test_rotations_go_about_x_then_y_then_z():
    axes = Particle.ellipsoid([0, 0, 0], [1e-6] * 3, [90, 90, 0]).axes
    np.testing.assert_allclose(axes.T, [[0, 0, -1], [1, 0, 0], [0, -1, 0]], atol=1e-15)


def test_a_packing_is_fixed_by_its_seed():
    def centres(seed):
        packing = Packing(8, porosity=0.5, radius=1e-6, seed=seed, dimension=2)
        return [particle.centre for particle in packing.particles]

    np.testing.assert_array_equal(centres(1), centres(1))
    assert not np.allclose(centres(1), centres(2), atol=1e-7)


def test_a_packing_has_the_sizes_alignment_and_porosity_asked_for():
    def pack(alignment):
        options = {"spread": 0.3, "aspect_ratio": 0.5, "axis": "y", "dimension": 2}
        return Packing(30, porosity=0.35, radius=2e-6, alignment=alignment, **options)

    packings = [pack(alignment) for alignment in (0, 0.5, 1)]
    order = [np.mean([p.axes[1, -1] ** 2 for p in packing.particles]) for packing in packings]
    assert order[0] == pytest.approx(0.5, abs=0.2)  # three standard errors for 30 particles
    assert order[0] < order[1] < order[2] == pytest.approx(1)
    sizes = np.log([np.sqrt(particle.volume / np.pi) for particle in packings[0].particles])
    assert np.exp(sizes.mean()) == pytest.approx(2e-6)
    assert sizes.std() == pytest.approx(0.3, rel=0.03)  # 30 quantiles miss the far tails
    points = packings[0].size * np.random.default_rng(0).random((200_000, 2))
    assert packings[0].phase_at(points).mean() == pytest.approx(0.35, abs=0.004)


def test_the_first_format_of_saved_result_still_opens():
    result = homogenise(DATA / "properties_v1.json")
    assert result.transport_tensor[0, 0] == pytest.approx(0.4) and np.isnan(result.tortuosity[1])
    assert result.particles[0].shape == "slab"
    assert json.loads(result.to_json()) == json.loads((DATA / "properties_v1.json").read_text())


def test_a_tortuosity_that_was_edited_is_not_ignored_in_silence(tmp_path):
    record = json.loads((DATA / "properties_v1.json").read_text()) | {"tortuosity": [3, None]}
    with pytest.warns(ModelWarning, match="tortuosity is ignored"):
        homogenise(written(tmp_path, json.dumps(record), "saved.json"))


def test_a_plot_beside_a_saved_result_does_not_make_its_folder_an_image(tmp_path):
    written(tmp_path, (DATA / "properties_v1.json").read_text(), "properties.json")
    written(tmp_path, "", "voltage.png")
    assert homogenise(tmp_path).porosity == pytest.approx(0.4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"porosity": 40}, "porosity is 40"),
        ({"transport_tensor": [[1, 0], [0]]}, "2 rows of 2"),
        ({"transport_tensor": [[0.1, 0.3], [0.3, 0.1]]}, "no negative principal value"),
        ({"porosity": 0.9}, "together they must be at most 1"),
        ({"porosty": 0.3}, "Did you mean 'porosity'"),
    ],
)
def test_a_bad_saved_result_is_refused(tmp_path, change, message):
    record = json.loads((DATA / "properties_v1.json").read_text()) | change
    with pytest.raises(InputError, match=message):
        homogenise(written(tmp_path, json.dumps(record), "saved.json"))
