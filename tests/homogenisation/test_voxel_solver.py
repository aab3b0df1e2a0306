"""The cell problem on images, against exact answers, DOLFINx and converged values."""

import json

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage

from fem_battery import homogenise
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.images.slab import with_slab
from fem_battery.homogenisation.voxels.problem import conduct
from fem_battery.options.images import ImageOptions

BOUNDARIES = pytest.mark.parametrize("boundary", ["mirror", "periodic"])
SOLVED = 5e-6  # the solver stops when its estimate of the relative error in B is 1e-6


def blobs(shape, *fractions, width=1.5, seed=0):
    """A random periodic image with labels 0, 1, ..., split at the given quantiles."""
    noise = np.random.default_rng(seed).normal(size=shape)
    field = ndimage.gaussian_filter(noise, width, mode="wrap")
    return np.digitize(field, np.quantile(field, fractions)).astype(np.uint8)


def tensor(image, **options):
    return homogenise(image, **options).transport_tensor


@BOUNDARIES
@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 2, 3), (4, 9)])
def test_open_pore_gives_exactly_the_identity(shape, boundary):
    size = [0.3e-6, 0.7e-6, 1.1e-6][: len(shape)]
    result = homogenise(np.zeros(shape, int), boundary=boundary, voxel_size=size)
    assert (result.transport_tensor == np.eye(len(shape))).all()
    assert (result.porosity, result.surface_area, result.particles) == (1, 0, ())


@BOUNDARIES
def test_a_wall_blocks_one_direction_and_says_so(boundary):
    image = np.zeros((6, 8, 5), int)
    image[:, 3] = 1
    result = homogenise(image, boundary=boundary, bounds=True)
    assert (result.transport_tensor == np.diag([7 / 8, 0, 7 / 8])).all()
    assert result.upper_bound[1, 1] == result.lower_bound[1, 1] == 0
    assert any("along axis 1" in note for note in result.notes)


@BOUNDARIES
def test_dead_ends_and_closed_pores_carry_nothing(boundary):
    image = np.ones((9, 7, 7), int)
    image[:6, 1, 1] = image[3:5, 4:6, 4:6] = 0
    result = homogenise(image, boundary=boundary)
    assert (result.transport_tensor == 0).all()
    assert result.connected_porosity == 0 < result.porosity
    image[:, 1, 1] = 0
    result = homogenise(image, boundary=boundary)
    assert result.transport_tensor == pytest.approx(np.diag([1 / 49, 0, 0]), abs=1e-15)
    assert result.connected_porosity == pytest.approx(1 / 49)


def test_a_channel_whose_ends_miss_each_other_is_open_only_when_mirrored():
    image = np.ones((6, 6), int)
    image[:3, 1] = image[2, 1:4] = image[2:, 3] = 0
    assert tensor(image)[0, 0] == pytest.approx(1 / 8, rel=SOLVED)  # eight voxels in series
    assert (tensor(image, boundary="periodic") == 0).all()


def test_a_diagonal_channel_conducts_along_the_diagonal_alone():
    i, j = np.indices((7, 7))
    image = (i + j) % 7 > 1  # a loop of 14 links, which winds (1, -1) round the cell
    expected = np.array([[1, -1], [-1, 1]]) / 14
    assert tensor(image, boundary="periodic") == pytest.approx(expected, rel=SOLVED)


@BOUNDARIES
def test_layers_give_the_arithmetic_and_harmonic_means(boundary):
    image = np.repeat([0, 5, 7], [3, 4, 3])[:, None, None] * np.ones((1, 3, 2), int)
    result = homogenise(
        image,
        porous={5: (0.5, 0.2), 7: (0.25, 0.03)},
        conductivity={5: 760, 7: 0.17},
        boundary=boundary,
        voxel_size=(2e-7, 3e-7, 5e-7),
        bounds=True,
    )
    across, along = 1 / (0.3 + 0.4 / 0.2 + 0.3 / 0.03), 0.3 + 0.4 * 0.2 + 0.3 * 0.03
    for found in (result.transport_tensor, result.lower_bound, result.upper_bound):
        assert found == pytest.approx(np.diag([across, along, along]), rel=SOLVED, abs=1e-12)
    assert result.porosity == pytest.approx(0.3 + 0.4 * 0.5 + 0.3 * 0.25)
    solid = 0.4 * 760 + 0.3 * 0.17
    assert result.electronic_conductivity == pytest.approx(np.diag([0, solid, solid]), abs=1e-9)


@given(arrays(bool, array_shapes(min_dims=2, max_dims=3, max_side=5), fill=st.nothing()))
def test_mirror_boundaries_equal_the_periodic_problem_on_the_reflected_image(image):
    image.flat[0] = False
    reflected = np.pad(image, [(0, n) for n in image.shape], "symmetric")
    assert tensor(image) == pytest.approx(tensor(reflected, boundary="periodic"), abs=SOLVED)


def test_a_periodic_tensor_ignores_where_the_cell_is_cut():
    image = blobs((15, 12, 13), 0.3)
    moved = np.roll(image, (4, 7, 5), (0, 1, 2)).transpose(2, 0, 1)
    expected = tensor(image, boundary="periodic")[np.ix_([2, 0, 1], [2, 0, 1])]
    assert abs(expected[0, 1]) > 1e-4
    assert tensor(moved, boundary="periodic") == pytest.approx(expected, abs=SOLVED)


def test_one_axis_leaves_the_rest_unsolved():
    image = blobs((8, 9, 10), 0.6)
    found = tensor(image, axis=1)
    assert found[1, 1] == tensor(image)[1, 1]
    assert np.isnan(found).sum() == 8


@pytest.mark.parametrize("axis", [0, 2])
def test_the_stencil_is_the_lumped_mixed_finite_element_solve(axis):
    import basix.ufl
    import ufl
    from dolfinx import fem, mesh
    from scipy.sparse.linalg import spsolve

    image, h = blobs((5, 4, 6), 0.5, 0.8, width=0.7), np.array([0.7, 1.3, 0.9])
    lengths = h * image.shape
    box = mesh.create_box(MPI.COMM_SELF, [0 * h, lengths], image.shape, mesh.CellType.hexahedron)

    def voxels_of(points):
        return image[tuple((points[:3].T // h).astype(int).T)]

    centres = mesh.compute_midpoints(box, 3, np.arange(image.size, dtype=np.int32))
    pores, *_ = mesh.create_submesh(box, 3, np.flatnonzero(voxels_of(centres.T) < 2).astype("i4"))
    k = fem.Function(fem.functionspace(pores, ("DG", 0)))
    k.interpolate(lambda x: np.where(voxels_of(x) == 0, 1, 0.23))
    elements = [basix.ufl.element(*e) for e in (("RT", "hexahedron", 1), ("DG", "hexahedron", 0))]
    space = fem.functionspace(pores, basix.ufl.mixed_element(elements))
    (flux, u), (tau, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    lumped = ufl.dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 1})  # the corners
    a = ufl.dot(flux, tau) / k * lumped + (u * ufl.div(tau) + v * ufl.div(flux)) * ufl.dx
    gradient = fem.Constant(pores, np.eye(3)[axis])
    load = fem.assemble_vector(fem.form(ufl.dot(gradient, tau) * ufl.dx)).array

    pores.topology.create_connectivity(2, 3)
    facets = mesh.exterior_facet_indices(pores.topology)
    x = mesh.compute_midpoints(pores, 2, facets)[:, axis]
    sealed = facets[(x > 1e-9) & (x < lengths[axis] - 1e-9)]
    free = np.setdiff1d(np.arange(len(load)), fem.locate_dofs_topological(space.sub(0), 2, sealed))
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy()[free][:, free]
    expected = load[free] @ spsolve(matrix.tocsc(), load[free]) / lengths.prod()

    found = tensor(image, porous={1: (0.5, 0.23)}, voxel_size=h * 1e-6, axis=axis, bounds=True)
    assert 0.1 < expected < 0.5
    assert found[axis, axis] == pytest.approx(expected, rel=1e-9)  # bounds solve to 1e-10


def test_stretching_voxels_differs_from_repeating_them_by_discretisation_error_alone():
    image, differences = blobs((24, 20), 0.7, width=2), []
    for parts in (2, 4, 8):
        fine = image.repeat(parts, 0).repeat(parts, 1)
        stretched = tensor(fine, voxel_size=(3e-6, 1e-6), boundary="periodic")
        differences.append(abs(stretched - tensor(fine.repeat(3, 0), boundary="periodic")).max())
    assert differences[-1] < 0.02 * abs(stretched - tensor(fine, boundary="periodic")).max()
    rates = -np.diff(np.log2(differences))
    assert ((rates > 1.1) & (rates < 1.6)).all()  # 4/3, from the re-entrant corners


@BOUNDARIES
def test_bounds_enclose_the_exact_value_for_a_square_obstacle_and_refine_to_a_gap(boundary):
    image = np.pad(np.ones((2, 2), int), 1)
    exact = 1 / np.sqrt(3)  # Obnosov's formula for squares of area fraction 1/4
    for gap in (None, 0.01, 0.001):
        result = homogenise(image, boundary=boundary, bounds=True, gap=gap)
        low, high = result.lower_bound[0, 0], result.upper_bound[0, 0]
        assert low <= result.transport_tensor[0, 0] < exact < high
        assert high - low < (gap or 0.3) * exact


def test_bounds_on_a_coarse_image_enclose_those_on_its_subdivision_in_every_direction():
    image, options = blobs((8, 7, 6), 0.5, 0.7), {"porous": {1: (0.5, 0.1)}, "boundary": "periodic"}
    coarse = homogenise(image, bounds=True, **options)
    fine = homogenise(np.kron(image, np.ones((3, 3, 3), int)), bounds=True, **options)
    ladder = [coarse.lower_bound, fine.lower_bound, fine.upper_bound, coarse.upper_bound]
    assert (np.linalg.eigvalsh(np.diff(ladder, axis=0)) > 0).all()


@pytest.mark.parametrize(
    ("conductivity", "size", "most"),
    [({0: 1}, 1, 8), ({0: 1, 1: 1e-6}, 1, 16), ({0: 1}, (1, 1, 10), 12)],
    ids=["pores", "contrast", "long voxels"],
)
def test_iterations_do_not_grow_with_the_image(conductivity, size, most):
    def iterations(side):
        image = open_image(
            blobs((side,) * 3, 0.35), ImageOptions(voxel_size=np.multiply(size, 1e-6))
        )
        task = lambda slab: conduct(slab, conductivity, [0]).iterations[0]  # noqa: E731
        return with_slab(image, MPI.COMM_SELF, task, periodic=False)

    small, large = iterations(32), iterations(80)
    assert large <= min(small + 2, most)


# Label 0 conducts; the 7-point stencil, converged by other solvers. TauFactor publishes 0.2166 for
# the last.
@pytest.mark.parametrize(
    ("name", "porosity", "diagonal"),
    [
        ("separator", 0.620807, [0.485521, 0.485475, 0.071823]),
        ("nmc_coarse_128", 0.579675, [0.357738, 0.345868, 0.345052]),
        ("electrode_256", 0.44992, [0.216594]),
    ],
)
def test_real_images_give_their_converged_values(data, name, porosity, diagonal):
    result = homogenise(data / f"images/{name}.tif", axis=0 if len(diagonal) == 1 else None)
    assert result.porosity == pytest.approx(porosity, abs=5e-6)  # as rounded
    assert np.diag(result.transport_tensor)[: len(diagonal)] == pytest.approx(diagonal, abs=2e-6)


def test_a_real_separator_gives_its_converged_periodic_tensor(data):
    expected = [
        [0.485508, -0.000777, -0.001784],
        [-0.000777, 0.479492, -0.023243],
        [-0.001784, -0.023243, 0.080490],
    ]
    found = tensor(data / "images/separator.tif", boundary="periodic")
    assert found == pytest.approx(np.array(expected), abs=2e-6)


ON_RANKS = """
import json, sys
from fem_battery.support.parallel import MPI
import numpy as np
from fem_battery import homogenise

image, results, uppers = np.load(sys.argv[1]), [], []
half_solid = np.concatenate([image[:7], image[7:] * 0 + 1])
for source in (image, image[:2], image[:, :, 0], half_solid):
    for boundary in ("mirror", "periodic"):
        p = homogenise(
            source, boundary=boundary, bounds=True, voxel_size=1e-6, porous={2: (0.5, 0.1)}
        )
        radii = [1e6 * size.radius for size in p.particles]
        results += [p.connected_porosity, 1e-6 * p.surface_area, *radii, *p.transport_tensor.flat]
        uppers += [*p.upper_bound.flat]
everyone = MPI.COMM_WORLD.gather((results, uppers))
if everyone:
    print(json.dumps(everyone))
"""


def test_one_two_and_three_ranks_agree_even_with_empty_slabs_or_too_few_slices(python, tmp_path):
    np.save(tmp_path / "image.npy", blobs((23, 26, 27), 0.3, 0.85))
    results = []
    for ranks in (1, 2, 3):
        run = python("-c", ON_RANKS, tmp_path / "image.npy", ranks=ranks, timeout=240)
        assert run.returncode == 0, run.stderr
        results += json.loads(run.stdout)
    assert len(results) == 6
    for values, upper_bounds in results[1:]:
        assert values == pytest.approx(results[0][0], abs=1e-9)  # bounds solve to 1e-10
        # An upper bound starts from chi, whose error is the square root of that.
        assert upper_bounds == pytest.approx(results[0][1], abs=1e-5)
