"""The energy equation of one meshed cell: its properties and cooling, given or from the cell."""

from collections.abc import Sequence

from fem_battery.support.parallel import MPI, collectively

import numpy as np

from fem_battery.geometry.layers.pouch import REGIONS
from fem_battery.geometry.layers.spiral import SpiralGrid
from fem_battery.models.porous.domain import COLLECTORS, Domain
from fem_battery.models.porous.energy import EnergyEquation
from fem_battery.models.porous.heat import LIMITS, UNITS, Cooling, Heat
from fem_battery.models.porous.surfaces import OuterSurface
from fem_battery.models.porous.zones import at_nodes
from fem_battery.parameters.cell import Cell
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

# Copper and aluminium at 300 K, in W/(m K).
FOIL_CONDUCTIVITY = dict(zip(COLLECTORS, (401.0, 237.0), strict=True))


def energy_equation(heat: Heat, cell: Cell, domain: Domain, *, patch: bool) -> EnergyEquation:
    """The sides of a ``patch`` are planes of symmetry, which no heat crosses."""
    _check_laws(cell)
    if "negative" not in cell.regions:
        raise InputError("a half cell has no temperature field; use thermal 'lumped'.")
    mesh = domain.space.function_space.mesh
    regions = [r for r in REGIONS if mesh.comm.allreduce(bool(domain.cells(r).any()), MPI.LOR)]
    conductivity, capacity = (_by_cell(name, heat, cell, domain, regions) for name in LIMITS)
    if patch:  # its sealed sides would turn a tilted tensor's flux back
        conductivity = conductivity * np.eye(mesh.topology.dim)
    alike = conductivity == conductivity[:, :1, :1] * np.eye(mesh.topology.dim)
    wound = domain.space.frames is not None and not mesh.comm.allreduce(alike.all(), MPI.LAND)
    if wound:  # on one side of each foil, x runs inwards
        signs = np.sign(np.diagonal(domain.space.jacobians[:, 0], axis1=1, axis2=2))
        conductivity = conductivity * signs[:, None] * signs[..., None]
    equation = EnergyEquation(mesh, heat.degree, conductivity, capacity, heat.source, wound)

    surface, cooling = OuterSurface(domain), heat.cooling
    free = surface.part("faces" if patch else "all")
    if cooling is None:
        names = "heat_transfer_coefficient", "surface_area"
        conductance = np.prod(_of_cell(cell, "cooling, which may be an empty list", *names))
        area = domain.extent * equation.area(surface.facets[free])
        equation.cool(surface.facets[free], Cooling(coefficient=float(conductance / area)))
    free |= not patch  # a roll's core may be cooled by name
    for number, each in reversed(list(enumerate(cooling or (), 1))):
        chosen = surface.part(each.on) & free
        if not mesh.comm.allreduce(bool(chosen.any()), MPI.LOR):
            cause = "later cooling overrides it" + (", or it is a patch's side" if patch else "")
            warn(f"heat: cooling {number} has no effect, since {cause}.")
        equation.cool(surface.facets[chosen], each)
        free &= ~chosen
    return equation


def check_tabs(heat: Heat, grid: SpiralGrid) -> None:
    """A section joins a tabless foil at its inner end, which is not where heat would leave it."""
    for side in filter(grid.is_tabless_section, grid.roll.collectors):
        for each in heat.cooling or ():
            if each.on in ("tabs", f"{side}_tab"):
                raise InputError(
                    f"cooling is on {each.on!r}, but the {side} foil is tabless, and a section "
                    "does not have the edge that is its tab. Use the p4d model."
                )


def notes_of_copies(heat: Heat, cell: Cell, meshed: int) -> list[str]:
    """For a flat cell, of whose pairs so many are ``meshed``."""
    if meshed >= cell.pairs or not (heat.cooling or heat.source):
        return []
    return [
        f"The mesh has {meshed} of the cell's {cell.pairs} pairs, and the rest are cooled alike. "
        f"So cooling on a face acts {cell.pairs / meshed:.3g} times over. To cool only the outside "
        "of the stack, give the pouch more pairs."
    ]


def _check_laws(cell: Cell) -> None:
    """Such a law is tabulated at one temperature at a time, for all the particles."""
    for name, electrode in cell.electrodes.items():
        if any(each.material.family for each in electrode.particles):
            raise InputError(
                f"the {name} particles' diffusivity has T in it, which cannot follow a temperature "
                "field. Give it at one temperature with an activation energy, or use 'lumped'."
            )


def _by_cell(name: str, heat: Heat, cell: Cell, domain: Domain, regions: Sequence[str]) -> Array:
    """A property's mean in each element. The conductivity is a tensor in the space's axes."""
    space, comm = domain.space, domain.space.function_space.mesh.comm
    axes, tensor = space.points.shape[-1], name == "conductivity"
    found = np.zeros((*space.weights.shape, axes, axes) if tensor else space.weights.shape)
    if isinstance(given := getattr(heat, name), dict):
        for region in given.keys() - {*regions}:
            warn(f"heat: {name} is given for the {region}, which the mesh does not have.")
    for region in regions:
        value, cells = heat.given(name, region), domain.cells(region)
        if value is None:
            value = _usual(name, region, cell, domain)
        label = f"heat: {name} of the {region}, in {UNITS[name]},"
        values = at_nodes(label, value, space, cells, tensor, LIMITS[name])
        with collectively(comm):
            values = _as_tensors(label, values, axes) if tensor else values
            found[cells] = values.reshape(-1, *found.shape[1:])
    return np.einsum("cn,cn...->c...", space.weights / space.weights.sum(axis=1)[:, None], found)


def _usual(name: str, region: str, cell: Cell, domain: Domain) -> float:
    wanted = f"the {name} of the {region}"
    if name == "conductivity":
        return FOIL_CONDUCTIVITY.get(region) or _of_cell(cell, wanted, name)[0]
    volume = domain.space.function_space.mesh.comm.allreduce(domain.space.weights.sum())
    whole = np.prod(_of_cell(cell, wanted, "density", "specific_heat", "volume"))
    return float(whole / (domain.extent * volume))


def _of_cell(cell: Cell, instead: str, *names: str) -> list[float]:
    if missing := [name for name in names if getattr(cell.thermal, name) is None]:
        raise InputError(
            f"the temperature field needs the cell's thermal {' and '.join(missing)}. Add that "
            f"under [cell.thermal] in a case file; or under [heat], give {instead}."
        )
    return [getattr(cell.thermal, name) for name in names]


def _as_tensors(label: str, values: Array, axes: int) -> Array:
    if values.ndim == 1:
        return values[:, None, None] * np.eye(axes)
    if values.shape[-1] < axes:
        raise InputError(f"{label} is a 2×2 tensor, and a 3D mesh needs a 3×3 one.")
    tensors = values[:, :axes, :axes]
    symmetric = np.allclose(tensors, tensors.mT, rtol=1e-6, atol=1e-9)
    if not symmetric or (np.linalg.eigvalsh(tensors) <= 0).any():
        raise InputError(f"{label} must be a symmetric tensor with positive eigenvalues.")
    return tensors
