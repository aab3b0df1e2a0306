"""The parts of a report that meshed cells and images share."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from fem_battery.homogenisation.properties import PERCENTILES, EffectiveProperties
from fem_battery.output import page

QUOTED = "D10", "D50", "D90"
_WHAT_B_IS = (
    "B, the transport efficiency, is the electrolyte's effective conductivity or diffusivity over "
    "its bulk value. The tortuosity factor is the porosity over B. Axis 0 runs through the "
    "electrode."
)
_aligned = partial(page.aligned, gap="   ")


def summary(properties: EffectiveProperties) -> list[page.Html]:
    """The notes, the scalars, B beside Bruggeman's estimate, and its principal axes."""
    parts = [
        *map(page.note, properties.notes),
        page.table((), _scalar_rows(properties)),
        page.heading("Transport"),
        page.paragraph(_WHAT_B_IS),
        page.table(*_direction_rows(properties)),
        _beside_bruggeman(properties),
    ]
    if properties.estimate:
        header, *figures = _estimate_rows(properties)
        parts += [page.heading("The shape behind the voxels"), page.table(header, figures)]
    tensor = properties.transport_tensor
    if not np.isnan(tensor).any():
        parts += [
            page.heading("The voxels' own B" if properties.estimate else "The tensor B"),
            page.table((), _tensor_rows(tensor)),
        ]
    if properties.provenance.get("boundary") == "mirror":
        words = "Mirror boundaries make B diagonal. Its principal axes need periodic ones."
        parts.append(page.paragraph(words))
    elif not np.isnan(tensor).any():
        values, vectors = properties.principal_axes
        rows = [
            (_figure(value), "(" + ", ".join(f"{round(x, 3) + 0.0:.3f}" for x in vector) + ")")
            for value, vector in zip(values, vectors, strict=True)
        ]
        parts.append(page.table(("Principal value", "Direction"), rows))
    if properties.electronic_conductivity is not None:
        parts += [
            page.heading("Effective electronic conductivity [S/m]"),
            page.table((), _tensor_rows(properties.electronic_conductivity)),
        ]
    if properties.particles:
        classes = [
            (size.shape, f"{1e6 * size.radius:.4g}", f"{size.volume_fraction:.4f}")
            for size in properties.particles
        ]
        parts += [
            page.heading("Size classes" if properties.solid else "Particles for the cell model"),
            page.paragraph("Together they have the active volume and the reacting area above."),
            page.table(("Shape", "Radius [µm]", "Volume fraction"), classes),
        ]
    if properties.interface_areas:
        header, *figures = _interface_rows(properties)
        parts += [page.heading("Area by pair of labels"), page.table(header, figures)]
    if properties.sizes:
        header, *figures = _size_rows(properties)
        parts += [page.heading("Sizes"), page.table(header, figures), _distributions(properties)]
    if properties.provenance:
        made = [(key.replace("_", " "), _in_words(v)) for key, v in properties.provenance.items()]
        parts += [page.heading("How it was made"), page.table((), made)]
    return parts


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {_in_words(each)}" for key, each in value.items())
    if isinstance(value, list):
        gap = "; " if value and isinstance(value[0], list) else ", "
        return gap.join(map(_in_words, value))
    return "unknown" if value is None else str(value)


def plain_summary(properties: EffectiveProperties) -> str:
    """The same figures as text, for a terminal."""
    header, rows = _direction_rows(properties)
    blocks = [_aligned(_scalar_rows(properties)), _aligned([header, *rows])]
    if not np.isnan(properties.transport_tensor).any():
        blocks.append("Transport tensor B\n" + _aligned(_tensor_rows(properties.transport_tensor)))
    if properties.electronic_conductivity is not None:
        table = _aligned(_tensor_rows(properties.electronic_conductivity))
        blocks.append("Effective electronic conductivity [S/m]\n" + table)
    if properties.estimate:
        blocks.append("The shape behind the voxels\n" + _aligned(_estimate_rows(properties)))
    if properties.interface_areas:
        blocks.append(_aligned(_interface_rows(properties)))
    if properties.sizes:
        blocks.append(_aligned(_size_rows(properties)))
    if properties.notes:
        blocks.append("\n".join(f"Note: {note}" for note in properties.notes))
    return "\n\n".join(blocks)


def _scalar_rows(properties: EffectiveProperties) -> list[list[str]]:
    area, factor = properties.surface_area, properties.electrode_tortuosity
    return [
        ["Porosity", _figure(properties.porosity)],
        ["Connected porosity", _figure(properties.connected_porosity)],
        ["Active fraction", _figure(properties.active_fraction)],
        ["Reacting area [1/m]", "unknown" if area is None else f"{area:.5g}"],
        *([["Electrode tortuosity", f"{factor:.4f}"]] if factor else []),
    ]


def _estimate_rows(properties: EffectiveProperties) -> list[list[str]]:
    """A header, and then the voxels' value, the estimate and its error bar for each figure."""
    best = properties.estimate
    assert best is not None
    tensors = properties.transport_tensor, best.transport_tensor, best.transport_error
    rows = [["", "Voxels", "Estimate", "Error bar"]]
    for i, (own, value, error) in enumerate(zip(*map(np.diag, tensors), strict=True)):
        if not np.isnan(own):
            rows.append([f"B_{i}{i}", _figure(own), _figure(value), f"± {error:.2g}"])
    areas = properties.surface_area, best.surface_area, best.surface_area_error
    if None not in areas:
        own, value, error = areas
        rows.append(["Reacting area [1/m]", f"{own:.4g}", f"{value:.4g}", f"± {error:.2g}"])
    return rows


def _interface_rows(properties: EffectiveProperties) -> list[list[str]]:
    rows = [[pair, f"{area:.5g}"] for pair, area in properties.interface_areas.items()]
    return [["Labels", "Area [1/m]"], *rows]


def _size_rows(properties: EffectiveProperties) -> list[list[str]]:
    rows = [
        [_size_name(name), *(f"{1e6 * sizes[key]:.3g}" for key in QUOTED)]
        for name, sizes in properties.sizes.items()
    ]
    return [["Diameter by volume [µm]", *QUOTED], *rows]


def _size_name(name: str) -> str:
    measure = "equivalent diameter" if name == "particles" else "local thickness"
    return f"{name.capitalize()}, {measure}"


def _distributions(properties: EffectiveProperties) -> page.Html:
    figure = page.new_figure(7, 3.6)
    panel = figure.subplots()
    for name, sizes in properties.sizes.items():
        panel.plot(1e6 * np.array(list(sizes.values())), PERCENTILES, label=_size_name(name))
    panel.set(xlabel="Diameter [µm]", ylabel="Volume in smaller sizes [%]", ylim=(0, 100))
    panel.set(xlim=(0, None), yticks=[0, 10, 50, 90, 100])
    panel.grid(axis="y", color="#d8dde5")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    caption = "Local thickness is the diameter of the largest ball in a phase that covers a point."
    return page.picture(figure, caption)


def _direction_rows(properties: EffectiveProperties) -> tuple[list[str], list[list[str]]]:
    """A header, and a row for each axis that was solved."""
    diagonal = np.diag(properties.transport_tensor)
    columns = {"Axis": list(map(str, range(len(diagonal)))), "B": list(map(_figure, diagonal))}
    for name, bound in (("Lower", properties.lower_bound), ("Upper", properties.upper_bound)):
        if bound is not None:
            columns[f"{name} bound"] = [f"{value:.6f}" for value in np.diag(bound)]
    columns["Tortuosity"] = [
        "blocked" if np.isnan(value) else f"{value:.4f}" for value in properties.tortuosity
    ]
    columns["Bruggeman"] = [_figure(properties.bruggeman)] * len(diagonal)
    columns["Bruggeman's error"] = [
        f"{properties.bruggeman / value - 1:+.1%}" if value > 0 else "" for value in diagonal
    ]
    rows = [[column[i] for column in columns.values()] for i in np.flatnonzero(~np.isnan(diagonal))]
    return list(columns), rows


def _tensor_rows(tensor: np.ndarray) -> list[list[str]]:
    """The components to the same decimal place, so that rounding noise shows as zero."""
    largest = np.nanmax(abs(tensor))
    places = max(4 - int(np.floor(np.log10(largest))), 0) if largest > 0 else 5
    return [
        ["not solved" if np.isnan(x) else f"{round(x, places) + 0.0: .{places}f}" for x in row]
        for row in tensor
    ]


def _figure(value: float) -> str:
    return f"{value:.5f}" if value == 0 or value >= 1e-3 else f"{value:.3e}"


def _beside_bruggeman(properties: EffectiveProperties) -> page.Html:
    figure = page.new_figure(6.4, 3.6)
    panel = figure.subplots()
    porosity = np.linspace(0, 1, 101)
    panel.plot(porosity, porosity**1.5, color="#566173", label="Bruggeman, $ε^{1.5}$")
    panel.plot(porosity, porosity, ":", color="#566173", label="Straight channels, $ε$")
    for axis, value in enumerate(np.diag(properties.transport_tensor)):
        if not np.isnan(value):
            label = f"$B_{{{axis}{axis}}}$ = {value:.4f}"
            (mark,) = panel.plot(properties.porosity, value, "os^"[axis], label=label)
            mark.set(markersize=11 - 2 * axis, fillstyle="none", clip_on=False)
    panel.set(xlabel="Porosity ε", ylabel="Transport efficiency B", xlim=(0, 1))
    panel.set_ylim(bottom=0)
    panel.legend(frameon=False)
    return page.picture(figure, "B along each axis, beside Bruggeman's estimate.")
