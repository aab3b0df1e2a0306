"""Reacting area and particle sizes from voxels, against shapes whose own are known."""

from fem_battery.support.parallel import MPI

import numpy as np
import pytest

from fem_battery import homogenise
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.images.slab import with_slab
from fem_battery.geometry.images.surface import measure_surface
from fem_battery.options.images import ImageOptions

MICRON = 1e-6


def ball(shape, centre, radius, spacing=(1, 1, 1)):
    axes = zip(np.indices(shape, sparse=True), spacing, centre, strict=False)
    return sum(((i + 0.5) * h - c) ** 2 for i, h, c in axes) < radius**2


def area(solid, spacing=(1, 1, 1), periodic=False):
    image = open_image(solid, ImageOptions(voxel_size=np.multiply(spacing[: solid.ndim], MICRON)))
    surface = with_slab(
        image, MPI.COMM_SELF, lambda slab: measure_surface(slab, [1], [0]), periodic=periodic
    )
    return surface.area * solid.size * np.prod(spacing)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1.5)])
def test_a_sphere_of_radius_20_has_its_area_within_one_percent(spacing):
    solid = ball([int(48 / h) for h in spacing], (23.3, 24.1, 23.8), 20, spacing)
    assert area(solid, spacing) == pytest.approx(4 * np.pi * 20**2, rel=0.01)
    assert area(~solid, spacing) == pytest.approx(area(solid, spacing))


@pytest.mark.parametrize("r", [5, 10, 20, 40, 80])
def test_the_area_of_overlapping_spheres_converges_at_first_order(r):
    shape, centre = (4 * r, 3 * r, 3 * r), np.array([1.4 * r, 1.5 * r + 0.3, 1.5 * r + 0.1])
    solid = ball(shape, centre, r) | ball(shape, np.add(centre, [1.2 * r, 0, 0]), r)
    exact = 6.4 * np.pi * r**2  # each loses a cap 0.4 r high
    # Half a voxel's width all round the crease, whose radius is 0.8 r, would be 0.125 / r.
    assert area(solid) == pytest.approx(exact, rel=0.125 / r)


@pytest.mark.parametrize("normal", [(1, 0, 0), (1, 1, 0), (1, 2, 3)])
def test_a_plane_has_its_area_at_any_angle(normal):
    solid = np.tensordot(normal, np.indices((48,) * 3), 1) % 48 < 24
    exact = 2 * 48**2 * np.linalg.norm(normal)
    assert area(solid, periodic=True) == pytest.approx(exact, rel=0.005 if normal[1] else 1e-12)


def test_the_image_faces_are_not_surface():
    assert area(ball((30,) * 3, (0, 0, 0), 25)) == pytest.approx(np.pi * 25**2 / 2, rel=0.01)


@pytest.mark.parametrize("boundary", ["mirror", "periodic"])
def test_the_walls_of_closed_pores_do_not_react(boundary):
    image = ~ball((30, 40), (0, 25), 6) & ~ball((30, 40), (30, 25), 6)  # a pore that wraps round
    sealed = homogenise(image, voxel_size=MICRON, boundary=boundary)
    assert sealed.surface_area * MICRON == pytest.approx(2 * np.pi * 6 / 1200, rel=0.02)
    assert any("none can react" in note for note in sealed.notes)
    image = np.roll(image, 15, axis=0)  # away from the faces that a separator would open
    image[:, 2:8] = False
    result = homogenise(image, voxel_size=MICRON, boundary=boundary)
    assert result.surface_area * MICRON == pytest.approx(2 / 40)  # the channel's walls alone
    assert any("left out of the reacting area" in note for note in result.notes)


def test_a_disc_becomes_a_cylinder():
    result = homogenise(ball((60, 60), (30.2, 29.6), 20), voxel_size=0.3 * MICRON)
    (size,) = result.particles
    assert (size.shape, size.radius) == ("cylinder", pytest.approx(6 * MICRON, rel=0.01))


def test_two_sizes_of_sphere_give_two_classes_with_the_true_volume_and_area():
    shape = (64, 40, 40)
    large = ball(shape, (20.2, 20.1, 19.7), 16)
    small = sum(ball(shape, (50.3, y, z), 7) for y in (10.2, 29.9) for z in (10.4, 30.1))
    result = homogenise(large + small, voxel_size=0.5 * MICRON, axis=0)
    radii, fractions = np.array([(p.radius, p.volume_fraction) for p in result.particles]).T
    # 3000 sampled faces fix a class's share to about 3%.
    assert radii == pytest.approx([3.5 * MICRON, 8 * MICRON], rel=0.03)
    assert fractions == pytest.approx([small.mean(), large.mean()], rel=0.08)
    assert fractions.sum() == pytest.approx(result.active_fraction)
    assert (3 * fractions / radii).sum() == pytest.approx(result.surface_area)


def test_inert_binder_hides_the_surface_and_porous_binder_does_not():
    image = ball((48,) * 3, (24, 24.2, 23.7), 16).astype(int)
    image[24:][(ball((48,) * 3, (24, 24.2, 23.7), 20) & (image == 0))[24:]] = 2
    whole = 4 * np.pi * 16**2 / 48**3 / MICRON
    inert = homogenise(image, active=1, voxel_size=MICRON, axis=0)
    porous = homogenise(image, porous={2: (0.5, 0.1)}, voxel_size=MICRON, axis=0)
    unnamed = homogenise(image, voxel_size=MICRON, axis=0)
    assert inert.surface_area == pytest.approx(whole / 2, rel=0.01)
    assert porous.surface_area == pytest.approx(whole, rel=0.01)
    assert inert.active_fraction == porous.active_fraction == (image == 1).mean()
    assert unnamed.active_fraction == pytest.approx((image > 0).mean())
    assert any("--active" in note for note in unnamed.notes)
