"""The cell problems on meshes, against exact, published and symmetric answers."""

import runpy
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
import pytest

from fem_battery import Lattice, Packing, Particle, Phase, UnitCell, homogenise
from fem_battery.geometry.unit_cell.binder import with_bridges, with_coating
from fem_battery.homogenisation.meshes.meshed import analyse

UM = 1e-6
ROOT = Path(__file__).parents[2]
CASES = runpy.run_path(str(ROOT / "cellproblems" / "cases.py"))
# cellproblems/table.py runs the other spheres; the densest of each lattice are the hardest.
QUICK = [
    *CASES["exact"](),
    *CASES["cylinders"](),
    *CASES["inclusions"](),
    *(c for c in CASES["spheres"]() if c.name in ("sc 0.1", "sc 0.5", "bcc 0.65", "fcc 0.7")),
]


def um(*lengths):
    return [UM * length for length in lengths]


def circles(f):
    return Lattice("square", solid_fraction=f, radius=UM)


@pytest.mark.parametrize("case", QUICK, ids=lambda case: case.name)
def test_tensor_matches_the_known_answer(case):
    tensor = homogenise(case.cell).transport_tensor
    np.testing.assert_allclose(tensor, case.expected, rtol=0, atol=case.tolerance)


@pytest.mark.parametrize(("name", "f"), [("sc", 0.3), ("bcc", 0.75), ("hexagonal", 0.95)])
def test_a_lattice_has_its_solid_fraction_even_past_contact(name, f):
    result = homogenise(Lattice(name, solid_fraction=f, radius=5 * UM))
    assert result.porosity == pytest.approx(1 - f, abs=3e-5)  # cubic walls, 14 round a particle


def test_flat_facets_may_cut_off_some_of_a_sphere():
    result = homogenise(Lattice("sc", solid_fraction=0.4, radius=UM), degree=1)
    # Equilateral facets of side h lose 3 h^2 / 8 R^2 of it, and gmsh's are about that size.
    assert 0.4 - result.active_fraction == pytest.approx(0.4 * 3 / 8 * (2 * np.pi / 14) ** 2, 0.3)


def test_shifting_the_particles_leaves_the_tensor_unchanged():
    tensors = [
        homogenise(UnitCell(um(10, 9, 11), [Particle.sphere(um(*at), 4 * UM)])).transport_tensor
        for at in [(5, 4.5, 5.5), (0, 0, 0), (1.3, 7.9, -2.2), (4, 4.5, 24)]
    ]
    assert np.ptp(tensors, axis=0).max() < 2e-4


def test_a_turned_ellipsoid_conducts_least_along_its_short_axis():
    particle = Particle.ellipsoid(um(0, 0, 0), um(1, 2, 2), [0, 40, 30])
    result = homogenise(UnitCell(um(10, 10, 10), [particle]))
    y, z = np.radians([40, 30])
    short = [np.cos(y) * np.cos(z), np.cos(y) * np.sin(z), -np.sin(y)]
    # Maxwell's formula, with the depolarising factors of a 2:1 oblate spheroid.
    f, e = 4 / 3 * np.pi * 4e-3, np.sqrt(3)
    n = (1 + e**2) / e**3 * (e - np.arctan(e))
    alone = f / (1 - np.array([n, (1 - n) / 2, (1 - n) / 2]))
    values, axes = result.principal_axes
    np.testing.assert_allclose(values, 1 - alone / (1 + alone / 3), atol=2e-4)  # the mesh's error
    assert abs(axes[0] @ short) > 0.9999


def test_exchanging_two_phases_in_2d_inverts_the_tensor():
    """Keller's theorem: B(k) times B(1/k), turned by a right angle, is the identity."""
    ellipse = Particle.ellipsoid(um(1, 0), um(2, 4.5), 25, phase="binder")
    soft, stiff = (
        homogenise(
            UnitCell(um(10, 12), [ellipse], phases=[Phase("binder", porosity=1, transport=k)])
        ).transport_tensor
        for k in (0.2, 5)
    )
    turn = np.array([[0, -1], [1, 0]])
    assert abs(soft[0, 1]) > 0.01
    np.testing.assert_allclose(soft @ turn @ stiff @ turn.T, np.eye(2), atol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_gap_between_the_bounds_closes_at_twice_the_degree(degree):
    def gap_and_size(resolution):
        options = {"bounds": True, "gap": None, "degree": degree, "comm": MPI.COMM_SELF}
        analysis = analyse(circles(0.4), resolution=resolution, **options)
        return analysis.ionic.gap, len(analysis.mesh.elements) ** -0.5

    gaps, sizes = np.log(np.divide(gap_and_size(40), gap_and_size(160)))
    assert gaps / sizes == pytest.approx(2 * degree, abs=0.5)  # the meshes are unstructured


def test_bounds_on_spheres_enclose_the_converged_value_within_a_thousandth():
    cell = Lattice("sc", solid_fraction=0.4, radius=5 * UM)
    result = homogenise(cell, bounds=True)
    converged = 0.490110  # degree 4 at resolution 18, whose own bounds are 1e-6 apart
    lower, upper = np.diag(result.lower_bound), np.diag(result.upper_bound)
    assert (lower < converged).all() and (converged < upper).all()
    assert (1 - lower / upper).max() < 1e-3


def test_flakes_are_bounded_closely_by_elements_of_degree_four():
    result = homogenise(ROOT / "meshes" / "flakes.toml", bounds=True, resolution=9)
    converged = 0.10320  # from a mesh that is not stretched, whose bounds are 3e-5 apart
    assert 0.99 * converged < result.lower_bound[0, 0] < converged
    assert converged < result.upper_bound[0, 0] < 1.01 * converged


def test_both_bounds_are_exact_for_layers():
    case = next(case for case in QUICK if case.name == "two layers")
    result = homogenise(case.cell, bounds=True, degree=2)
    np.testing.assert_allclose(result.lower_bound, case.expected, atol=1e-9)
    assert (np.diag(result.lower_bound) <= np.diag(result.upper_bound)).all()


def test_refinement_reaches_the_gap_asked_for():
    def gap(**options):
        result = homogenise(circles(0.6), degree=2, resolution=10, **options)
        return (1 - np.diag(result.lower_bound) / np.diag(result.upper_bound)).max()

    assert gap(bounds=True) > 1e-4
    assert 0 < gap(gap=1e-6) <= 1e-6


def test_a_sphere_wider_than_its_cell_has_the_exact_volume_and_area():
    r, cap = 0.55, 0.05
    sphere = Particle.sphere(um(0.5, 0.5, 0.5), r * UM)
    cell = UnitCell(um(1, 1, 1), [sphere], phases=[Phase("active", conductivity=10)])
    result = homogenise(cell)
    volume = 4 / 3 * np.pi * r**3 - 2 * np.pi * cap**2 * (3 * r - cap)
    assert result.active_fraction == pytest.approx(volume, abs=5e-5)
    assert result.surface_area * UM == pytest.approx(4 * np.pi * r * (r - 3 * cap), rel=2e-4)
    assert np.ptp(np.diag(result.transport_tensor)) < 2e-4  # cubic symmetry
    # Above a prism as wide as the necks, and below the same volume of straight wires.
    solid = np.diag(result.electronic_conductivity)
    assert (10 * np.pi * (r**2 - 0.25) < solid).all() and (solid < 10 * volume).all()


def test_touching_circles_seal_every_pore():
    result = homogenise(circles(np.pi / 4), bounds=True)
    assert not result.transport_tensor.any() and not result.lower_bound.any()
    assert result.connected_porosity == 0
    assert np.isnan(result.tortuosity).all()
    assert any("touch at a point" in note for note in result.notes)


def test_touching_spheres_are_meshed():
    result = homogenise(Lattice("sc", solid_fraction=np.pi / 6, radius=UM))
    assert result.porosity == pytest.approx(1 - np.pi / 6, abs=2e-4)
    # Between the published value at 0.5, and the same less the solid added at a slope of 1.5.
    diagonal = np.diag(result.transport_tensor)
    assert (diagonal < 0.374).all() and (diagonal > 0.374 - 1.5 * (np.pi / 6 - 0.5)).all()


def test_a_closed_pore_counts_as_porosity_but_carries_nothing():
    wall = Particle.slab(um(5, 0), 6 * UM, "y", phase="binder")
    bubble = Particle.sphere(um(0, 0), 2 * UM, phase="pore")
    channel = Particle.slab(um(5, 5), 4 * UM, "y", phase="pore")
    cell = UnitCell(um(10, 10), [bubble, channel], matrix="active")
    result = homogenise(cell, bounds=True)
    assert result.porosity == pytest.approx(0.4 + np.pi * 0.04, abs=1e-7)
    assert result.connected_porosity == pytest.approx(0.4, abs=1e-7)
    for tensor in (
        result.transport_tensor,
        homogenise(UnitCell(um(10, 10), [wall])).transport_tensor,
    ):
        assert tensor[0, 0] == pytest.approx(0.4, abs=1e-9)
        assert not tensor[1].any()
    assert any("axis 1" in note for note in result.notes)
    assert any("23.9% of the pore volume" in note for note in result.notes)
    assert result.surface_area == pytest.approx(2 / (10 * UM))  # the channel's walls alone


def test_inert_binder_hides_the_surface_under_it():
    cell = circles(0.6)
    bare, bound = homogenise(cell), homogenise(with_bridges(cell, 0.4 * UM, "binder"))
    d = cell.size[0] / 2 / UM
    hidden = 4 * 2 * np.arccos((d**2 + 1 - 0.4**2) / (2 * d))  # four arcs, by the cosine rule
    assert bound.surface_area / bare.surface_area == pytest.approx(1 - hidden / (2 * np.pi), 1e-6)
    assert bound.active_fraction == pytest.approx(0.6, abs=1e-6)
    assert bound.porosity < 0.4 and not bound.transport_tensor.any()


def test_a_porous_coating_follows_the_formula_for_coated_cylinders():
    k, core, outer = 0.3, 0.1, 0.1 * 1.2**2
    binder = Phase("binder", porosity=0.5, transport=k)
    result = homogenise(with_coating(circles(core), 0.2 * UM, binder))
    # The coated cylinder acts as a uniform one, which then goes into Rayleigh's formula.
    uniform = k * (outer - core) / (outer + core)
    beta = (uniform - 1) / (uniform + 1)
    expected = 1 + 2 * beta * outer / (1 - beta * outer - 0.305827 * beta**2 * outer**4)
    np.testing.assert_allclose(result.transport_tensor, expected * np.eye(2), atol=1e-5)
    assert result.porosity == pytest.approx(1 - outer + 0.5 * (outer - core), abs=1e-6)
    assert result.surface_area == pytest.approx(2 * core / UM, rel=1e-6)


def test_solid_layers_conduct_by_their_means_at_high_contrast():
    layer = Particle.slab(um(5, 5), 3 * UM)
    phases = [Phase("active", conductivity=1e-4), Phase("binder", conductivity=500)]
    result = homogenise(UnitCell(um(10, 10), [layer], phases=phases, matrix="binder"))
    expected = [1 / (0.3 / 1e-4 + 0.7 / 500), 0.3e-4 + 0.7 * 500]
    # Rounding error is amplified by the contrast, 5e6.
    np.testing.assert_allclose(np.diag(result.electronic_conductivity), expected, rtol=1e-5)


def test_size_classes_keep_the_active_volume_and_the_reacting_area():
    result = homogenise(Packing(25, porosity=0.3, radius=UM, spread=0.4, dimension=2), degree=2)
    classes = result.particles
    assert 1 < len(classes) <= 5 and {size.shape for size in classes} == {"cylinder"}
    assert sum(size.volume_fraction for size in classes) == pytest.approx(result.active_fraction)
    area = sum(2 * size.volume_fraction / size.radius for size in classes)
    assert area == pytest.approx(result.surface_area)


def test_separate_circles_become_classes_of_their_own_radii():
    particles = [Particle.sphere(um(3, 3), 1 * UM), Particle.sphere(um(7, 7), 2.5 * UM)]
    classes = homogenise(UnitCell(um(10, 10), particles)).particles
    assert [size.radius / UM for size in classes] == pytest.approx([1, 2.5], rel=1e-6)


def test_an_overlapping_packing_is_solved_inside_its_bounds():
    result = homogenise(Packing(10, porosity=0.3, radius=5 * UM, spread=0.2, seed=3), bounds=True)
    assert result.porosity == pytest.approx(0.3, abs=2e-3)  # the packing samples its overlaps
    slack = np.linalg.eigvalsh(result.transport_tensor - result.lower_bound)
    assert (slack > 0).all() and (slack < 0.02 * result.transport_tensor[0, 0]).all()
    # Hashin and Shtrikman's bound holds for the mean of any tensor's principal values.
    assert np.trace(result.transport_tensor) / 3 < 2 * 0.3 / (3 - 0.3)
