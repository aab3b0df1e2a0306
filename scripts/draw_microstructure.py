"""Draw docs/microstructure.png: a random electrode, the flux in its pores, and its discharge."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from pictures import DOCS, save_figure
from scipy.ndimage import distance_transform_edt, map_coordinates

import fem_battery as fb
from fem_battery.geometry.unit_cell.binder import with_bridges
from fem_battery.output.colours import phase_colours
from fem_battery.output.rendering import camera, render
from fem_battery.output.vtk_reader import read_elements

VOXEL, PIXELS, RATE = 0.35e-6, 1100, "2C"
UPRIGHT = [1, 2, 0]  # the drawing's third axis is up, and x runs through the electrode
SHADES, SCALE = colormaps["inferno"], Normalize(0, 1.2)


def solve(cell):
    """The effective properties, and the flux's size in each voxel, continued into the solid."""
    with tempfile.TemporaryDirectory() as folder:
        found = fb.homogenise(cell, voxel_size=VOXEL, axis=0, estimate=True, output=folder)
        voxels = read_elements(Path(folder, "fields_axis0.pvti"))
    flux = np.zeros(found.provenance["shape"])
    places = (voxels.points[:, 0] / found.provenance["voxel_size"]).round().astype(int)
    flux[*places.T] = np.nan_to_num(np.linalg.norm(voxels.fields["flux"][:, 0], axis=1))
    nearest = distance_transform_edt(flux == 0, return_distances=False, return_indices=True)
    return found.estimated(), flux[*nearest]


def upright(cell):
    turned = [replace(p, centre=p.centre[UPRIGHT], axes=p.axes[UPRIGHT]) for p in cell.particles]
    return fb.UnitCell(list(cell.size[UPRIGHT]), turned)


def two_views(cell, flux):
    """The particles, with their cut faces lit; and those faces, with the ``flux`` in the pores."""
    view = camera(cell, PIXELS)
    seen = view.back < view.front
    points = view.front_points()[seen]
    phase = cell.phase_at(points)
    places = (points / cell.size * flux.shape - 0.5).T
    colours = SHADES(SCALE(map_coordinates(flux, places, order=1, mode="grid-wrap")))[:, :3]
    solid = phase < len(cell.phases) - 1
    greys = np.array([to_rgb(c) for c in phase_colours(cell.phases)]).mean(axis=1, keepdims=True)
    colours[solid] = (0.25 + greys[phase] * [0.95, 1, 1.08])[solid]
    faces, particles = np.ones((*seen.shape, 3)), render(cell, PIXELS)
    faces[seen] = colours * (abs(view.face[seen]) @ [0.8, 0.9, 1.0])[:, None]
    cut = (solid & (phase == 0))[:, None]
    particles[seen] = np.where(cut, 0.95 * faces[seen], particles[seen] ** 1.6)
    return particles, faces


def main():
    shape = {"radius": 4e-6, "spread": 0.3, "aspect_ratio": 0.35, "alignment": 0.8}
    flakes = fb.Packing(260, porosity=0.33, **shape, seed=2)
    electrode = with_bridges(flakes, 0.82e-6, "binder")
    properties, flux = solve(electrode)
    cell = fb.with_microstructure("lgm50", negative=properties)
    thickness = cell.negative.thickness * 0.75 / properties.active_fraction  # the M50's loading
    cell = replace(cell, negative=replace(cell.negative, thickness=thickness))
    guess = replace(cell, negative=replace(cell.negative, transport=None))

    figure = Figure(figsize=(11, 3.3), layout="constrained")
    solid, pores, curves = figure.subplots(1, 3, width_ratios=(1, 1, 0.8))
    particles, faces = two_views(upright(electrode), flux.transpose(UPRIGHT))
    solid.imshow(particles)
    pores.imshow(faces)
    bar = pores.inset_axes((0.25, -0.04, 0.5, 0.03))
    figure.colorbar(ScalarMappable(SCALE, SHADES), bar, orientation="horizontal")
    bar.set_xticks([0, SCALE.vmax], ["still", "fast"])
    for each, label, style in (
        (cell, f"Computed, {properties.transport_tensor[0, 0]:.2f}", {"color": "#1f5fa8"}),
        (guess, f"Bruggeman's, {properties.bruggeman:.2f}", {"color": "#d1600f", "ls": "--"}),
    ):
        run = fb.simulate(each, f"Discharge at {RATE}")
        curves.plot(run["Discharge capacity [A.h]"], run.voltage, lw=2, label=label, **style)
    curves.set(xlabel="Charge [A h]", ylabel="Voltage [V]")
    curves.spines[["top", "right"]].set_visible(False)
    curves.legend(
        loc="lower left",
        frameon=False,
        title="Transport efficiency B",
        alignment="left",
        handlelength=1.5,
    )
    titles = "Graphite and binder", "The flow of ions in its pores", f"The cell's {RATE} discharge"
    for axes, title in zip((solid, pores, curves), titles, strict=True):
        axes.set_title(title, fontsize=14)
        axes.set_anchor("N")
    solid.set_axis_off()
    pores.set_axis_off()
    save_figure(figure, DOCS / "microstructure.png", dpi=130)


if __name__ == "__main__":
    main()
