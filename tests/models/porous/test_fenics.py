"""DOLFINx's meshes, functions and expressions go in, and its functions come out."""

import re
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from tagged_cell import COARSE, LAYERS, section

import fem_battery as fb
from fem_battery.numerics.forms import compile_form
from fem_battery.support import libraries

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

ROOT, PULSE = Path(__file__).parents[3], "Discharge at 4C for 5 s"
SALT, IONIC = "Electrolyte concentration [mol/m3]", "Ionic current [A/m2]"


def run(geometry, zones=()):
    return fb.simulate("kokam", PULSE, model=fb.P3D(geometry, zones), resolution=COARSE, period=1)


def integral(function):
    return fem.assemble_scalar(compile_form(function * ufl.dx, MPI.COMM_WORLD))


@pytest.fixture(scope="module")
def tagged():
    return fb.TaggedMesh(*section())


@pytest.fixture(scope="module")
def graded(tagged):
    return run(tagged, fb.Zone(region="separator", transport=lambda x: 0.1 + 2 * x[:, 1]))


def test_importing_the_package_first_lets_dolfinx_and_petsc4py_be_imported(python):
    code = "import sys, fem_battery; assert 'mpi4py' not in sys.modules; import dolfinx, petsc4py"
    done = python("-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("library", "old", "enough"),
    [("DOLFINx", "0.9.0.post1", "0.11.0.dev0"), ("petsc4py", "3.23.4", "3.24")],
)
def test_an_old_library_is_refused_with_a_remedy(library, old, enough):
    libraries.check_version(library, enough)
    with pytest.raises(ImportError, match=f"{library} is {old}, and .* or newer.*recipes"):
        libraries.check_version(library, old)


def test_complex_scalars_are_refused_with_a_remedy():
    with pytest.raises(ImportError, match="dolfinx-real-mode"):
        libraries.check_scalars(np.complex128.__name__)


def test_each_recipe_installs_every_dependency():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    names = {re.match(r"[\w-]+", each)[0] for each in listed} - {"dolfinx-solver-real", "llvmlite"}
    page = (ROOT / "docs/clusters.md").read_text("utf-8").replace("\\\n", "")
    recipes = [f"{each} mpi4py numpy" for each in re.findall(r"pip install (\w.*)", page)]
    assert len(recipes) == 2
    for recipe in (*recipes, (ROOT / "environment.yml").read_text()):
        assert not {name for name in names if name not in recipe}


def test_a_function_and_an_expression_are_the_same_property_as_a_python_function(tagged, graded):
    function = fem.Function(fem.functionspace(tagged.mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 0.1 + 2 * x[1])
    for transport in (function, function * ufl.Identity(2)):
        found = run(tagged, fb.Zone(region="separator", transport=transport))
        assert found.voltage == pytest.approx(graded.voltage, abs=1e-9)
    assert abs(run(tagged).voltage - graded.voltage).min() > 1e-3
    with pytest.raises(fb.InputError, match="another mesh"):
        run(fb.Pouch(elements=1), fb.Zone(region="separator", transport=function))


def test_a_checkpoint_notices_a_changed_function_term_or_vertex(tmp_path):
    tagged = fb.TaggedMesh(*section())
    space = fem.functionspace(tagged.mesh, ("Lagrange", 1))
    function, other, until = (
        fem.Function(space),
        fem.Function(space),
        fem.Constant(tagged.mesh, 9.0),
    )
    function.x.array[:] = other.x.array[:] = 0.3

    def source(T, v, t):
        return ufl.conditional(t < until, other, 0) * v * ufl.dx

    def resume(zone=function, conductivity=function):
        heat = fb.Heat(conductivity=conductivity, heat_capacity=2e6, cooling=[], source=source)
        model = fb.P3D(tagged, fb.Zone(region="separator", transport=zone), heat=heat)
        options = {"model": model, "thermal": "field", "resolution": COARSE, "resume": True}
        fb.simulate("kokam", "Rest for 1 s", checkpoint=tmp_path, **options)

    def refused(name, **changes):
        with pytest.raises(fb.InputError, match=f"model.{name}.* is not the same on the mesh"):
            resume(**changes)

    resume()
    changed = function.copy()
    changed.x.array[:] = np.where(space.tabulate_dof_coordinates()[:, 1] > 0.09, 0.301, 0.3)
    refused("zones.1.transport", zone=changed)
    refused("heat.conductivity", conductivity=changed)
    for values in (other.x.array, until.value.reshape(1)):
        values[0] += 1
        refused("heat.source")
        values[0] -= 1
    resume()
    tagged.mesh.geometry.x[:, 1] **= 1.01
    refused("")


def test_functions_hold_the_current_and_are_on_the_users_mesh(tagged, graded):
    fields, area = graded.fields, fb.load_cell("kokam").area
    assert fields.mesh is tagged.mesh
    assert np.array_equal(fields.regions.values, tagged.cell_tags.values)
    dx = ufl.dx(2, domain=fields.mesh, subdomain_data=fields.regions)
    crossing = fem.assemble_scalar(compile_form(fields.function(IONIC)[0] * dx, MPI.COMM_WORLD))
    density = crossing / (0.1 * np.diff(LAYERS)[1])
    assert density == pytest.approx(graded.current[-1] / area, rel=1e-5)  # single precision
    salt = fields.function(SALT)
    assert salt.function_space.tabulate_dof_coordinates()[:, :2] == pytest.approx(fields.points)
    with pytest.raises(fb.InputError, match="index is 99"):
        fields.function(SALT, 99)


def test_saved_fields_load_again_and_are_saved_again(graded, tmp_path):
    graded.save(tmp_path / "first", report=False)
    fb.load_solution(tmp_path / "first").save(tmp_path / "second", report=False)
    shutil.rmtree(tmp_path / "first")
    for loaded in (
        fb.load_solution(tmp_path / "second").fields,
        fb.load_fields(tmp_path / "second"),
    ):
        assert loaded.names == graded.fields.names
        assert np.array_equal(loaded.time, graded.fields.time)
        assert loaded.mesh.topology.index_map(0).size_global == 6 * 3  # its elements are joined
        assert sorted(loaded.regions.values) == sorted(graded.fields.regions.values)
        moments = [
            integral(ufl.dot(each.function(IONIC, 1), ufl.SpatialCoordinate(each.mesh)))
            for each in (loaded, graded.fields)
        ]
        assert moments[0] == pytest.approx(moments[1], rel=1e-6)
    path = tmp_path / "second/fields/fields_0000.vtu"
    path.write_text(path.read_text()[:-200])
    with pytest.raises(fb.InputError, match=r"fields_0000\.vtu is not a whole file"):
        loaded.function(SALT, 0)


def test_curved_cells_keep_their_shape_in_the_files(tmp_path):
    foils = {f"{side}_collector": fb.Collector(thickness=1e-5) for side in ("negative", "positive")}
    roll = fb.Wound(height=0.05, inner_radius=2e-3, turns=1, elements=(8, 1), **foils)
    coarse = replace(COARSE, elements=(1, 1, 1))
    fields = fb.simulate(
        "kokam", "Discharge at 4C for 0.1 s", model=fb.P3D(roll), resolution=coarse
    ).fields
    fields.save(tmp_path)
    saved, kept = (integral(each.function(SALT)) for each in (fb.load_fields(tmp_path), fields))
    assert saved == pytest.approx(kept, rel=1e-6)  # with straight sides it is a tenth less


def test_chi_gives_b_again(tmp_path):
    circles = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
    found = fb.homogenise(circles, degree=2, resolution=10, output=tmp_path)
    conducted = integral(1 - fb.load_fields(tmp_path).function("chi_0").dx(0))
    # In single precision, on the mesh that was solved.
    assert conducted / np.prod(circles.size) == pytest.approx(
        found.transport_tensor[0, 0], rel=1e-5
    )


def test_a_resolved_images_fields_load_voxel_by_voxel(tmp_path):
    image = np.ones((6, 4, 3), np.uint8)
    image[:, :2, 0] = 0
    model = fb.Resolved(image={"voxel_size": 9e-6})
    fields = fb.simulate("kokam", "Rest for 1 s", model=model, positive=image).fields
    fields.save(tmp_path)
    with pytest.raises(fb.InputError, match=r"several.*positive_pores\.pvd"):
        fb.load_fields(tmp_path)
    for pores in (
        fb.load_fields(tmp_path / "positive_pores.pvd"),
        fields.network("positive_pores"),
    ):
        salt = pores.function(SALT)
        assert salt.x.array == pytest.approx([1000] * 12)
        centres = salt.function_space.tabulate_dof_coordinates() - [94e-6, 0, 0]
        assert not image[*(centres // 9e-6).astype(int).T].any()
    with pytest.raises(fb.InputError, match="The run has positive_pores, positive_solid"):
        fields.network("negative_pores")


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ({"seperator": 2}, "Did you mean 'separator'"),
        ({"negative": 1, "positive": 3}, "the tag 2, and so are in no region"),
        ({"negative": [1, 2], "positive": [2, 3]}, "the tag 2 has two names"),
        ({"negative": 1, "separator": 2, "positive": 3}, "no facet has the tag of 'negative_term"),
        (
            {"negative": [1, 2], "positive": 3, "negative_terminal": 1, "positive_terminal": 2},
            "short",
        ),
    ],
)
def test_bad_tags_are_refused(names, words):
    with pytest.raises(fb.InputError, match=words):
        run(fb.TaggedMesh(*section(), names))


def test_a_mesh_of_the_wrong_kind_is_refused():
    square, regions, surfaces = section()
    with pytest.raises(fb.InputError, match="cell_tags are on entities of dimension 1"):
        fb.TaggedMesh(square, surfaces, regions)
    with pytest.raises(fb.InputError, match="of another mesh"):
        fb.TaggedMesh(section()[0], regions, surfaces)
    with pytest.raises(fb.InputError, match="intervals in 1D"):
        fb.TaggedMesh(mesh.create_unit_interval(MPI.COMM_WORLD, 2), regions, surfaces)


def test_the_demo_is_short_and_gives_one_answer_on_one_rank_and_two(python, tmp_path):
    demo = ROOT / "demos/tutorials/with_fenics.py"
    assert len(re.findall(r"^[^#\n]", demo.read_text(), re.MULTILINE)) < 40  # lines of code
    runs = [python(demo, ranks=ranks, cwd=tmp_path) for ranks in (1, 2)]
    assert not any(each.returncode for each in runs), [each.stderr for each in runs]
    one, two = (np.array(re.findall(r"([\d.]+) W", each.stdout), float) for each in runs)
    assert two == pytest.approx(one, abs=2e-5)  # as printed
    assert 0.5 * one[1] < one[0] < one[1]  # it has almost settled
    assert (tmp_path / "cold_plate.png").stat().st_size > 10_000


def test_a_mesh_with_ghost_cells_goes_on_from_its_saved_state_on_other_ranks(python, tmp_path):
    script, folder = Path(__file__).with_name("tagged_cell.py"), tmp_path / "at 12:30"
    runs = [python(script, folder, ranks=ranks) for ranks in (2, 1)]
    assert not any(each.returncode for each in runs), [each.stderr for each in runs]
    two, one = (np.array(each.stdout.split(), float) for each in runs)
    assert one == pytest.approx(two, rel=1e-6)
