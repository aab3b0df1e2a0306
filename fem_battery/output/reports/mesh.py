"""What ``homogenise`` writes for a meshed cell: a page of pictures, and fields for ParaView."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Patch

from fem_battery.geometry.meshing.cell_mesh import CellMesh, jacobians, lagrange
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.homogenisation.meshes.meshed import Analysis, MeshConduction
from fem_battery.output import page
from fem_battery.output.colours import phase_colours
from fem_battery.output.folder import REPORT
from fem_battery.output.rendering import render
from fem_battery.output.reports.properties import summary
from fem_battery.output.vtk import CHI
from fem_battery.output.vtu import write_vtu
from fem_battery.support.arrays import Array, Indices

_PLANES = ((0, 1), (1, 2), (2, 0))  # of the section that shows the flux along each axis


def write_outputs(
    folder: Path, name: str, geometry: UnitCell | CellMesh, analysis: Analysis
) -> None:
    mesh = analysis.mesh
    shares = zip(mesh.phases, mesh.phase_fractions(), strict=True)
    rows = [
        (p.name, f"{share:.5f}", f"{p.porosity:g}", f"{p.transport:.4g}", f"{p.conductivity:g}")
        for p, share in shares
    ]
    sides = " × ".join(f"{1e6 * side:.4g}" for side in mesh.size)
    parts = [
        _geometry(geometry, mesh),
        *summary(analysis.properties),
        page.heading("The cell"),
        page.paragraph(
            f"{sides} µm, in {len(mesh.elements):,} elements of degree {analysis.ionic.degree}."
        ),
        page.table(("Phase", "Volume fraction", "Porosity", "B", "Conductivity [S/m]"), rows),
    ]
    networks = (
        (analysis.ionic, "fields.vtu", "Flux in the electrolyte", "Flux / free flux"),
        (
            analysis.electronic,
            "solid_fields.vtu",
            "Current in the solid",
            "Current density / mean field [S/m]",
        ),
    )
    for network, file, title, label in networks:
        if network and network.mesh:
            _write_fields(folder / file, network)
            parts += [page.heading(title), _flux_picture(mesh, network, label, file)]
    page.write_page(folder / REPORT, f"Effective properties of {name}", parts)


def flux(network: MeshConduction, elements: Indices | slice, points: Array) -> Array:
    """k grad(x_j - chi_j), whose mean is B, at reference points: [element, point, i, j]."""
    mesh = network.mesh
    assert mesh is not None and network.potentials is not None
    jacobian = jacobians(mesh.points[mesh.elements[elements]], mesh.degree, points)
    slopes = jacobians(network.potentials[elements], network.degree, points)
    k = network.conductivity[elements, None, None, None]
    return k * np.linalg.solve(jacobian.mT, slopes.mT)


def _write_fields(path: Path, network: MeshConduction) -> None:
    mesh = network.mesh
    assert mesh is not None and network.potentials is not None
    reference = lagrange(mesh.dim, network.degree).points
    chi = mesh.at(reference) - mesh.origin - network.potentials
    chi -= np.average(chi.mean(axis=1), axis=0, weights=mesh.volumes)
    fluxes = flux(network, slice(None), reference)
    fields = {f"chi_{j}": chi[..., j] for j in range(mesh.dim)}
    fields |= {f"flux_{j}": fluxes[..., j] for j in range(mesh.dim)}
    write_vtu(path, mesh, network.degree, fields, CHI)


def _geometry(geometry: UnitCell | CellMesh, mesh: CellMesh) -> page.Html:
    figure = page.new_figure(9, 4)
    if isinstance(geometry, UnitCell) and mesh.dim == 3:
        view, panel = figure.subplots(1, 2)
        view.imshow(render(geometry))
        view.set_axis_off()
        caption = "The cell, with z up, and a section of the period that was meshed."
    else:
        panel, caption = figure.subplots(), "The phases in the period that was meshed."
    _draw_phases(panel, mesh, 0)
    shown = zip(mesh.phases, phase_colours(mesh.phases), mesh.phase_fractions(), strict=True)
    # A dollar sign in a user's name would start a formula.
    keys = [Patch(color=c, label=p.name.replace("$", r"\$")) for p, c, share in shown if share]
    panel.legend(handles=keys, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return page.picture(figure, caption)


def _flux_picture(mesh: CellMesh, network: MeshConduction, label: str, file: str) -> page.Html:
    assert network.mesh is not None
    figure = page.new_figure(9.2, 3.4 if mesh.dim == 3 else 4)
    panels = figure.subplots(1, mesh.dim)
    sections = []
    for axis, panel in enumerate(panels):
        _draw_phases(panel, mesh, axis)
        polygons, cut, centres, chosen = _section(network.mesh, axis)
        sizes = np.linalg.norm(flux(network, cut, centres)[..., axis], axis=-1)[chosen]
        sections.append((polygons, sizes))
        panel.set_title(f"Gradient along {'xyz'[axis]}", fontsize="medium")
    sizes = np.concatenate([[0], *(sizes for _, sizes in sections)])
    scale = Normalize(0, np.quantile(sizes, 0.98) or 1)
    for panel, (polygons, sizes) in zip(panels, sections, strict=True):
        drawn = PolyCollection(polygons, array=sizes, norm=scale, cmap="plasma", antialiased=False)
        panel.add_collection(drawn)
    figure.colorbar(drawn, ax=panels, label=label, shrink=0.8, extend="max")
    caption = f"Magnitude for a unit mean gradient along each axis. ParaView opens {file}."
    return page.picture(figure, caption)


def _plane(dim: int, axis: int) -> list[int]:
    return list(_PLANES[axis if dim == 3 else 0])


def _draw_phases(panel: Any, mesh: CellMesh, axis: int) -> None:
    polygons, cut, _, chosen = _section(mesh, axis)
    colours = np.array(phase_colours(mesh.phases))
    fills = colours[mesh.labels[cut[np.nonzero(chosen)[0]]]]
    panel.add_collection(PolyCollection(polygons, facecolors=fills, antialiased=False))
    i, j = _plane(mesh.dim, axis)
    limits = 1e6 * np.column_stack([mesh.origin, mesh.origin + mesh.size])
    panel.set(xlim=limits[i], ylim=limits[j], aspect="equal", facecolor=colours[mesh.holes])
    panel.set(xlabel=f"{'xyz'[i]} [µm]", ylabel=f"{'xyz'[j]} [µm]")


def _section(mesh: CellMesh, axis: int) -> tuple[list[Array], Indices, Array, np.ndarray]:
    """Small flat polygons (µm) that tile the middle section.

    Also gives the elements that they lie in, the reference centres of an element's pieces, and
    which [element, piece]s the polygons are.
    """
    plane = _plane(mesh.dim, axis)
    pieces = _subdivision(mesh.dim, 6 if len(mesh.elements) < 8000 else 3)
    cut = np.arange(len(mesh.elements))
    if mesh.dim == 3:
        normal = 3 - sum(plane)
        # Just off the middle, where the vertices of a symmetric mesh would lie.
        level = mesh.origin[normal] + 0.50013 * mesh.size[normal]
        heights = mesh.points[mesh.elements, normal] - level
        cut = np.flatnonzero(abs(heights).min(axis=1) <= np.ptp(heights, axis=1))
    corners = mesh.at(pieces.reshape(-1, mesh.dim), cut).reshape(len(cut), *pieces.shape)
    chosen = np.ones(corners.shape[:2], bool)
    polygons = corners[chosen]
    if mesh.dim == 3:
        above = (corners[..., normal] > level).sum(axis=-1)
        chosen = (above > 0) & (above < 4)
        corners = corners[chosen]
        rows = np.arange(len(corners))[:, None]
        corners = corners[rows, np.argsort(-corners[..., normal], axis=1)]
        # The edges that cross, in order round the polygon, for 1, 2 or 3 corners above.
        tops = np.array([[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 2, 2]])[above[chosen] - 1]
        bottoms = np.array([[1, 2, 3, 3], [2, 3, 3, 2], [3, 3, 3, 3]])[above[chosen] - 1]
        top, bottom = corners[rows, tops], corners[rows, bottoms]
        share = (level - bottom[..., normal]) / (top - bottom)[..., normal]
        polygons = bottom + share[..., None] * (top - bottom)
    return list(1e6 * polygons[..., plane]), cut, pieces.mean(axis=1), chosen


def _subdivision(dim: int, parts: int) -> Array:
    """Freudenthal's parts^dim equal pieces of the reference simplex, as [piece, corner, i]."""
    pieces = []
    for start in itertools.product(range(parts), repeat=dim):
        for steps in itertools.permutations(np.eye(dim)):
            corners = -np.diff(np.cumsum([start, *steps], axis=0), append=0)
            if corners.min() >= 0:
                pieces.append(corners / parts)
    return np.array(pieces)
