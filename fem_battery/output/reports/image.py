"""What ``homogenise`` writes for an image: fields, tables and a page of pictures."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import on_root

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.images.image import Image
from fem_battery.geometry.images.slab import Slab
from fem_battery.homogenisation.properties import PERCENTILES, EffectiveProperties
from fem_battery.homogenisation.voxels.phases import Phases
from fem_battery.homogenisation.voxels.sample import unmatched_axes
from fem_battery.homogenisation.voxels.sizes import particle_diameters
from fem_battery.homogenisation.voxels.stencil import VoxelStencil
from fem_battery.homogenisation.voxels.studies import (
    Subvolume,
    slice_porosity,
    slice_transport,
    study_subvolumes,
)
from fem_battery.output import page
from fem_battery.output.colours import role_colours
from fem_battery.output.files import write_csv
from fem_battery.output.folder import REPORT
from fem_battery.output.image_fields import write_fields
from fem_battery.output.reports.properties import summary
from fem_battery.output.vtk import CHI
from fem_battery.support.arrays import Array

_HISTOGRAM_VOXELS = 4_000_000


class ImageReport:
    """Writes each solution's fields as it is found, and keeps only what the page needs of it."""

    def __init__(
        self,
        folder: Path,
        image: Image,
        slab: Slab,
        *,
        fields: bool = True,
        subvolumes: bool = False,
    ) -> None:
        self.folder, self.image, self.slab, self.fields = folder, image, slab, fields
        self.subvolumes = subvolumes
        self.unit = min(image.voxel_size or [1.0])
        self.flux: dict[int, NDArray] = {}
        self.transport: dict[int, Array] = {}

    def observe(self, stencil: VoxelStencil, chi: Array, axis: int) -> None:
        slab = self.slab
        self.transport[axis] = slice_transport(stencil, chi, axis)
        flux = stencil.on_grid(stencil.flux(chi, axis))
        size = np.linalg.norm(self._section(flux, axis), axis=-1)
        self.flux[axis] = np.where(self._section(stencil.chosen, axis), size, np.nan)
        if self.fields:
            labels = np.array(slab.labels, np.result_type(*map(np.min_scalar_type, slab.labels)))
            # The stencil's chi has the opposite sign to that of the meshes and the files.
            values = stencil.on_grid((-self.unit * chi[stencil.own]).astype(np.float32))
            arrays = {"label": labels[slab.own], "chi": values, "flux": flux}
            write_fields(self.folder / f"fields_axis{axis}.pvti", slab, self.unit, arrays, CHI)

    def finish(
        self, phases: Phases, fractions: dict[int, float], properties: EffectiveProperties
    ) -> None:
        slab, diagonal = self.slab, np.diag(properties.transport_tensor)
        axes = np.flatnonzero(~np.isnan(diagonal)).tolist()
        study = study_subvolumes(self.image, phases, axes, slab.comm) if self.subvolumes else []
        sections = [
            self._section(slab.own, axis) for axis in range(3 if slab.dimension == 3 else 1)
        ]
        profiles = {
            axis: (
                (np.array(self.image.places(axis)) + 0.5) * slab.spacing[axis] * self.unit,
                slice_porosity(slab, phases, axis),
                self.transport.get(axis, np.full(slab.shape[axis], np.nan)),
            )
            for axis in axes
        }

        particles: tuple = ()
        if slab.particles and properties.sizes:
            wraps = slab.periodic and not unmatched_axes(slab)
            particles = particle_diameters(self.image, replace(slab, periodic=wraps))

        def write() -> None:
            self._write_sizes(properties, particles)
            parts = [
                self._geometry(phases, fractions, sections),
                *summary(properties),
                *(_histogram(self.image) if self.image.thresholds else ()),
                *self._flux(),
                *self._slices(profiles, diagonal),
                *(self._subvolumes(study, properties) if study else ()),
            ]
            title = f"Effective properties of {Path(self.image.name).name}"
            page.write_page(self.folder / REPORT, title, parts)

        on_root(slab.comm, write)

    def _write_sizes(self, properties: EffectiveProperties, particles: tuple) -> None:
        if sizes := properties.sizes:
            header = ["Volume in smaller sizes [%]", *(f"{n.capitalize()} [m]" for n in sizes)]
            rows = zip(PERCENTILES, *(each.values() for each in sizes.values()), strict=True)
            write_csv(self.folder / "size_distributions.csv", header, rows)
        if particles:
            header = ["Label", "Equivalent diameter [m]", "Touches a face"]
            write_csv(self.folder / "particle_diameters.csv", header, zip(*particles, strict=True))

    def _plane(self, axis: int) -> tuple[int, int]:
        """The two axes of the section that shows ``axis``."""
        return (0, 1) if self.slab.dimension == 2 else ((0, 1), (1, 2), (0, 2))[axis]

    def _section(self, values: NDArray, axis: int) -> NDArray:
        """The middle section of a field on the slabs, on every rank."""
        slab, normal = self.slab, 3 - sum(self._plane(axis))
        middle = slab.shape[normal] // 2
        if normal:
            return np.concatenate(slab.comm.allgather(values.take(middle, normal)))
        ours = values[middle - slab.start] if slab.start <= middle < slab.stop else None
        return next(part for part in slab.comm.allgather(ours) if part is not None)

    def _length(self) -> tuple[float, str]:
        return (1e6, "µm") if self.image.voxel_size else (1.0, "voxels")

    def _show(self, panel: Any, section: NDArray, axis: int, **style: Any) -> Any:
        (scale, unit), plane = self._length(), self._plane(axis)
        extent = [
            end * self.slab.spacing[d] * self.unit * scale
            for d in plane
            for end in (self.image.places(d).start, self.image.places(d).stop)
        ]
        panel.set(xlabel=f"axis {plane[0]} [{unit}]", ylabel=f"axis {plane[1]} [{unit}]")
        return panel.imshow(
            section.T, origin="lower", extent=extent, interpolation="nearest", **style
        )

    def _geometry(
        self, phases: Phases, fractions: dict[int, float], sections: list[NDArray]
    ) -> page.Html:
        from matplotlib.colors import ListedColormap
        from matplotlib.patches import Patch

        roles = [phases.role(label) for label in self.slab.labels]
        colours = role_colours(roles)
        figure = page.new_figure(10, 3.8)
        style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(colours) - 0.5}
        for axis, panel in enumerate(figure.subplots(1, len(sections), squeeze=False)[0]):
            self._show(panel, sections[axis], axis, **style)
        shares = {label: f", {share:.1%}" for label, share in fractions.items()}
        key = [
            Patch(facecolor=colour, edgecolor="grey", label=f"{n}: {role}{shares.get(n, '')}")
            for colour, role, n in zip(colours, roles, self.slab.labels, strict=True)
        ]
        figure.legend(handles=key, loc="outside upper center", ncols=4, frameon=False)
        sides = " × ".join(f"{1e6 * side:.4g}" for side in self.image.voxel_size or ())
        caption = (
            f"{' × '.join(map(str, self.image.shape))} voxels{sides and f' of {sides} µm'}, with "
            f"{'periodic' if self.slab.periodic else 'mirror'} boundaries. "
            f"{'Middle sections.' if self.slab.dimension == 3 else ''}"
        )
        return page.picture(figure, caption)

    def _flux(self) -> list[page.Html]:
        if not self.flux:
            return []
        figure = page.new_figure(10, 3.6)
        panels = figure.subplots(1, len(self.flux), squeeze=False)[0]
        sizes = np.concatenate([size[size > 0] for size in self.flux.values()])
        top = np.quantile(sizes, 0.995) if len(sizes) else 1.0
        for panel, (axis, size) in zip(panels, self.flux.items(), strict=True):
            shown = self._show(panel, size, axis, cmap="magma", vmin=0, vmax=top)
            panel.set(title=f"Gradient along axis {axis}", facecolor="#d8dde5")
        figure.colorbar(shown, ax=panels, label="flux / flux in free electrolyte", shrink=0.8)
        caption = "The size of the flux. Grey is solid, or pore that is on no path through."
        return [page.heading("Flux"), page.picture(figure, caption)]

    def _slices(self, profiles: dict[int, tuple], diagonal: Array) -> list[page.Html]:
        scale, unit = self._length()
        header = ["Axis", f"Position [{'m' if self.image.voxel_size else unit}]", "Porosity", "B"]
        rows = [
            (axis, *row) for axis, three in profiles.items() for row in zip(*three, strict=True)
        ]
        write_csv(self.folder / "slices.csv", header, rows)
        figure = page.new_figure(10, 3)
        panels = figure.subplots(1, len(profiles), squeeze=False, sharey=True)[0]
        for panel, (axis, (x, porosity, transport)) in zip(panels, profiles.items(), strict=True):
            panel.plot(x * scale, porosity, color="C0", label="porosity")
            panel.plot(x * scale, transport, color="C1", label="B")
            panel.axhline(diagonal[axis], color="C1", linestyle=":", label="B of the whole")
            panel.set(xlabel=f"axis {axis} [{unit}]")
        panels[0].set_ylim(bottom=0)
        figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
        caption = "The slices act in series: the harmonic mean of their B is that of the whole."
        return [page.heading("Slice by slice"), page.picture(figure, caption)]

    def _subvolumes(self, study: list[Subvolume], whole: EffectiveProperties) -> list[page.Html]:
        axes = np.flatnonzero(~np.isnan(np.diag(whole.transport_tensor)))
        names = ["Porosity", *(f"B_{i}{i}" for i in axes)]
        sides = np.array([part.side for part in study])
        values = np.array([[part.porosity, *part.transport[axes]] for part in study])
        crops = [part.crop for part in study]
        rows = zip(sides, crops, *values.T, strict=True)
        write_csv(self.folder / "subvolumes.csv", ["Side / image side", "Crop", *names], rows)

        figure = page.new_figure(10, 3)
        finals = [whole.porosity, *np.diag(whole.transport_tensor)[axes]]
        panels = figure.subplots(1, len(names), sharey=True)
        for panel, name, column, final in zip(panels, names, values.T, finals, strict=True):
            panel.plot([*sides, 1], [*column, final], "o", alpha=0.6, markersize=4)
            panel.axhline(final, color="grey", linestyle=":")
            panel.set(title=name, xlabel="side / image side", xlim=(0, 1.05))
        halves = values[sides == 0.5]
        errors = halves.std(axis=0, ddof=1) / np.sqrt(len(halves))
        scatter = (
            (name, f"{final:.4g}", f"{mean:.4g}", f"{error:.2g}")
            for name, final, mean, error in zip(names, finals, halves.mean(0), errors, strict=True)
        )
        caption = (
            "Windows of the image, with mirror boundaries. In a large enough sample they settle."
        )
        return [
            page.heading("Is the sample large enough?"),
            page.picture(figure, caption),
            page.table(["", "Whole image", "Mean at half the side", "Its standard error"], scatter),
        ]


def _histogram(image: Image) -> list[page.Html]:
    length = image.shape[0]
    picks = range(0, length, math.ceil(math.prod(image.shape) / _HISTOGRAM_VOXELS))
    grey = image.stored(picks).ravel()
    whole, grey = grey.dtype.kind != "f", grey[np.isfinite(grey)].astype(float)
    bins: Any = 256
    if whole:  # each bin must hold as many whole numbers as the next
        width = math.ceil((np.ptp(grey) + 1) / bins)
        bins = np.arange(grey.min() - 0.5, grey.max() + width, width)
    figure = page.new_figure(7, 3)
    panel = figure.subplots()
    counts, edges = np.histogram(grey, bins)
    panel.stairs(counts, edges, fill=True, color="#7d8797")
    for level in image.thresholds:
        panel.axvline(level, color="C1")
    panel.set(xlabel="Grey value", ylabel="Voxels")
    caption = (
        f"The grey values in {len(picks)} of the {length} slices. The lines are the thresholds, "
        "which belong in the valleys."
    )
    return [page.heading("Histogram"), page.picture(figure, caption)]
