"""The record that every cell problem returns, and that a cell's region can be built from."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError
from fem_battery.support.markup import for_notebook, paragraph, table

FORMAT_VERSION = 1
# How two notes begin, which no longer hold once the estimate or the size classes are chosen.
VOXELS_OWN, OWN_SOLID = (
    "B and the area are the voxels' own",
    "The particle is the image's own solid",
)
ESTIMATED = "B and the area are the estimates for the shape behind the voxels."
PERCENTILES = range(1, 100)  # of a size distribution
# The face across x at which each electrode meets the separator.
SEPARATOR_AT = {"negative": "last", "positive": "first"}
# The keys that a saved result has only if they hold something.
_OPTIONAL = (
    "provenance",
    "estimate",
    "electrode_tortuosity",
    "open_to",
    "interface_areas",
    "sizes",
    "solid",
)


@dataclass(frozen=True)
class SizeClass:
    """Particles of one size, as the radial particle with the same volume and reacting area.

    ``shape`` is "sphere", "cylinder" or "slab"; ``radius`` (m) is a slab's half-thickness.
    ``volume_fraction`` is of the whole cell, and the reacting area per volume follows from it:
    3, 2 or 1 times ``volume_fraction / radius``.
    """

    shape: str
    radius: float
    volume_fraction: float


@dataclass(frozen=True)
class OpenShare:
    """The shares of the connected porosity and of the reacting area that are open to a face.

    ``area`` is None if the reacting area is unknown or 0.
    """

    porosity: float
    area: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """B and the reacting area (1/m) of the shape behind an image's voxels.

    Each error is half the width of an interval that should hold the true value. The area and its
    error are None if the voxel size is unknown.
    """

    transport_tensor: NDArray[np.float64]
    transport_error: NDArray[np.float64]
    surface_area: float | None
    surface_area_error: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveProperties:
    """What a microstructure looks like from the scale of the electrode.

    ``porosity`` is the electrolyte's volume fraction, and ``connected_porosity`` the part on paths
    through, or open to an image's faces across x.
    ``transport_tensor`` is the transport efficiency B, with NaN where it was not solved.
    ``surface_area`` is the reacting area per volume, in 1/m; None if the size is unknown.
    ``active_fraction`` is the volume fraction of active material, which excludes binder.
    ``particles`` together have that volume and that area. For any direction e, e . B e lies between
    the same product with ``lower_bound`` and with ``upper_bound``. ``notes`` say what was assumed.
    ``electronic_conductivity`` is the solid network's effective tensor, in S/m. ``provenance``
    records how the result was made: its source, the version, and the options as they were applied.
    An image may have an ``estimate`` for the shape behind its voxels, and its own ``solid``,
    reduced to a few unknowns, which a cell then takes in place of the size classes. Its
    ``electrode_tortuosity`` is the factor that a symmetric cell with a blocking electrolyte gives.
    ``open_to`` has the shares that reach its "first" face across x, its "last", and "either".
    ``interface_areas`` (1/m) are between its labels, as "0/1". ``sizes`` has the diameters "D1" to
    "D99" (m), by volume, for each kind of phase, such as "pore", and for labelled "particles".
    """

    porosity: float
    connected_porosity: float
    surface_area: float | None
    transport_tensor: NDArray[np.float64]
    active_fraction: float
    particles: tuple[SizeClass, ...] = ()
    lower_bound: NDArray[np.float64] | None = None
    upper_bound: NDArray[np.float64] | None = None
    notes: tuple[str, ...] = ()
    electronic_conductivity: NDArray[np.float64] | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    estimate: Estimate | None = None
    electrode_tortuosity: float | None = None
    open_to: Mapping[str, OpenShare] = field(default_factory=dict)
    interface_areas: Mapping[str, float] = field(default_factory=dict)
    sizes: Mapping[str, Mapping[str, float]] = field(default_factory=dict, repr=False)
    solid: ReducedSolid | None = field(default=None, repr=False)

    @property
    def tortuosity(self) -> NDArray[np.float64]:
        """porosity / B_ii along each axis: NaN where it is blocked or was not solved."""
        diagonal = np.diag(self.transport_tensor)
        return self.porosity / np.where(diagonal > 0, diagonal, np.nan)

    @property
    def bruggeman(self) -> float:
        """The usual estimate of B, porosity^1.5."""
        return self.porosity**1.5

    @property
    def principal_axes(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """B's eigenvalues in rising order, and its unit eigenvectors as rows."""
        if np.isnan(self.transport_tensor).any():
            raise InputError("Principal axes need all of B, but not every axis was solved.")
        if self.provenance.get("boundary") == "mirror":
            raise InputError(
                "Mirror boundaries make B diagonal whatever the structure, so they give no "
                "principal axes. Solve the image with periodic boundaries."
            )
        values, columns = np.linalg.eigh(self.transport_tensor)
        signs = np.sign(columns[abs(columns).argmax(axis=0), range(len(values))])
        return np.where(values > 1e-13, values, 0), (columns * signs).T

    def estimated(self) -> "EffectiveProperties":
        """These properties with the estimate's B and area, from which to build a cell."""
        if (best := self.estimate) is None:
            raise InputError("there is no estimate. Homogenise the image with --estimate.")
        if best.surface_area == 0 and self.surface_area:
            raise InputError("the estimate of the area is 0: the voxels are too coarse for one.")
        notes = [note for note in self.notes if not note.startswith((VOXELS_OWN, "The bounds"))]
        bars = f"B_00 is {best.transport_tensor[0, 0]:.4g} ± {best.transport_error[0, 0]:.2g}"
        if best.surface_area:
            bars += f", and the area {best.surface_area:.4g} ± {best.surface_area_error:.2g} /m"
        return replace(
            with_area(self, best.surface_area),
            transport_tensor=best.transport_tensor,
            lower_bound=None,
            upper_bound=None,
            notes=tuple(dict.fromkeys([*notes, ESTIMATED, f"{bars}."])),
        )

    def _repr_html_(self) -> str:
        figures = {
            "porosity": self.porosity,
            "connected_porosity": self.connected_porosity,
            "active_fraction": self.active_fraction,
            "surface_area [1/m]": self.surface_area,
            "bruggeman": self.bruggeman,
            "electrode_tortuosity": self.electrode_tortuosity,
        }
        tensors = {
            "lower_bound": self.lower_bound,
            "upper_bound": self.upper_bound,
            "electronic_conductivity [S/m]": self.electronic_conductivity,
        }
        if self.estimate:
            tensors["estimate.transport_tensor"] = self.estimate.transport_tensor
            tensors["estimate.transport_error"] = self.estimate.transport_error
        # Rounded, so that the solver's noise shows as zero.
        by_axis = {
            f"transport_tensor[{i}]": r for i, r in enumerate(self.transport_tensor.round(9))
        }
        by_axis["tortuosity"] = self.tortuosity
        by_axis |= {f"{name}, diagonal": np.diag(t) for name, t in tensors.items() if t is not None}
        rows = [
            (name, *("–" if np.isnan(value) else f"{value + 0:.5g}" for value in values))
            for name, values in by_axis.items()
        ]
        parts = [
            table((), [(name, f"{v:.5g}") for name, v in figures.items() if v is not None]),
            table(("Axis", *map(str, range(len(self.tortuosity)))), rows),
            *map(paragraph, self.notes),
        ]
        return for_notebook("Effective properties", parts)

    def to_json(self) -> str:
        """The saved result, which ``homogenise`` and ``simulate`` accept as a geometry."""
        record = {"format_version": FORMAT_VERSION, **asdict(self), "tortuosity": self.tortuosity}
        for key in _OPTIONAL:
            if value := record.pop(key):
                record[key] = value
        lines = [f'  "{key}": {json.dumps(v, default=_listed)}' for key, v in record.items()]
        return "{\n" + ",\n".join(lines) + "\n}\n"


def with_area(properties: EffectiveProperties, area: float | None) -> EffectiveProperties:
    """Change the reacting area. The particles keep their volume, and the solid its diffusion."""
    scale = properties.surface_area / area if properties.surface_area and area else 1
    solid = properties.solid and rescaled(properties.solid, scale)
    particles = tuple(replace(each, radius=scale * each.radius) for each in properties.particles)
    return replace(properties, surface_area=area, particles=particles, solid=solid)


def rescaled(solid: ReducedSolid, scale: float) -> ReducedSolid:
    """The same diffusion, for a volume over area that is ``scale`` times as large."""
    return replace(solid, stiffness=tuple(tuple(scale**2 * k for k in r) for r in solid.stiffness))


def _listed(value: Any) -> Any:
    entries = value.astype(object)
    entries[np.isnan(value)] = None
    return entries.tolist()
