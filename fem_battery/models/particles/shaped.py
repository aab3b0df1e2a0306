"""Particles of their true shape, for the general two-scale model (the end of section ``homog``).

At each node of the cell stands a copy of one periodic cell's active material, in which lithium
diffuses as ``shaped_physics`` says. All of its wall sees the same electrolyte and potential drop,
but y differs along it, and so does j. The cell's reaction is b_et times the mean of j (``avjn1``).
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from fem_battery.support.parallel import MPI

import numpy as np
from scipy import sparse

from fem_battery.geometry.files import read_geometry
from fem_battery.geometry.meshing.cell_mesh import CellMesh, periodic_masters
from fem_battery.geometry.stacks.block import SOLID
from fem_battery.geometry.stacks.elements import Meshing, check_anisotropy, meshed_block
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.models.particles.interface import (
    BY_CONCENTRATION,
    BY_DROP,
    CONCENTRATION,
    DROP,
    POWER,
    REACTION,
    Site,
)
from fem_battery.models.particles.shaped_physics import (
    Transfer,
    diffusion,
    diffusion_slopes,
    rest_potential,
    surface_weights,
    transfer,
    wall_shares,
)
from fem_battery.numerics.networks import Edges, Network
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.solvers import PresetSolver
from fem_battery.parameters.cell import SHAPES
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

MAX_UNKNOWNS = 2_000_000
_SHELLS = 8


@dataclass(frozen=True, eq=False)
class Body:
    """A solid with a wall of area 1 and a volume of 1. ``shells`` average it at ``radii``."""

    network: Network
    areas: Array
    radii: Array
    shells: sparse.csr_array


@dataclass(frozen=True, eq=False)
class TrueShape:
    """For ``Particles(model=...)``: the active material of a periodic cell, or of its file.

    The shape is scaled to have the volume per area of the radial particle that it replaces, R/3
    for a sphere. ``anisotropy`` multiplies the diffusivity along each particle's own axes.
    ``mesh_resolution`` counts the elements round a particle, and ``degree`` is theirs.
    """

    geometry: UnitCell | CellMesh | str | os.PathLike
    anisotropy: Sequence[float] | None = None
    mesh_resolution: float | None = None
    degree: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.geometry, str | os.PathLike):
            object.__setattr__(self, "geometry", read_geometry(Path(self.geometry)))
        if not isinstance(self.geometry, UnitCell | CellMesh):
            raise InputError(f"geometry is {self.geometry!r:.60}; expected a cell or its file.")
        if self.anisotropy is not None:
            object.__setattr__(self, "anisotropy", check_anisotropy("anisotropy", self.anisotropy))
        self.meshing.settled(self.geometry)

    @property
    def meshing(self) -> Meshing:
        return Meshing(self.mesh_resolution, None, self.degree)

    def discretise(self, site: Site) -> "ShapedParticles":
        _check_size(site, self.meshing.nodes(self.geometry)[1])  # type: ignore[arg-type]
        _check_size(site, self.body.network.size)
        return ShapedParticles(site, self.body)

    @cached_property
    def body(self) -> Body:
        block = meshed_block(self.geometry, self.meshing, self.anisotropy)  # type: ignore[arg-type]
        if not block.areas.size:
            raise InputError("the geometry has no active material that meets the electrolyte.")
        solid, area = block.networks[SOLID], block.areas.sum()
        numbers = np.unique(periodic_masters(solid.points / block.size), return_inverse=True)[1]
        volume = solid.volumes.sum()
        network = solid.renumbered(numbers).scaled(stiffness=volume / area**2, mass=1 / volume)
        radii, shells = block.shells(_SHELLS, numbers)
        return Body(network, block.areas / area, radii, shells / shells.sum(axis=1)[:, None])


def _check_size(site: Site, nodes: float) -> None:
    if (unknowns := max(site.nodes.size, 1) * nodes) > MAX_UNKNOWNS:
        raise InputError(
            f"true-shape particles would have about {unknowns:.2g} unknowns; the limit is "
            f"{MAX_UNKNOWNS:,}. Lower their mesh_resolution or degree, or use fewer particles."
        )


class ShapedParticles:
    """The unknowns are ``[particle, node]``, and the balances are in A per m² of wall."""

    def __init__(self, site: Site, body: Body) -> None:
        self.site, self.body = site, body
        count, nodes = site.nodes.size, body.network.size
        self.size = count * nodes
        depth = np.repeat(site.radius / SHAPES[site.shape], nodes)  # volume per area
        copies = body.network.repeated(count)
        stiffness, mass = copies.stiffness / depth[:, None], copies.mass * depth[:, None]
        network = replace(copies, stiffness=stiffness.tocsr(), mass=mass.tocsr())
        self._edges, self._wall = Edges(network), network.wall
        self._areas = np.tile(body.areas, (count, 1))

        self.differential = np.ones(self.size, dtype=bool)
        self.owner = np.repeat(site.nodes, nodes)
        full = site.material.max_concentration * np.repeat(site.surface_area, nodes)
        self.lithium = full * network.volumes
        self.stoichiometries, self.surface = np.arange(self.size), np.unique(self._wall.nodes)
        shares = np.tile(wall_shares(body.network.wall, body.areas, nodes), count)
        self._surface_shares = np.sqrt(shares[self.surface])

        on_wall = np.broadcast_arrays(self._wall.nodes[:, :, None], self._wall.nodes[:, None, :])
        inside = self._edges.pattern(self.stoichiometries, self.stoichiometries)
        rows, columns = map(np.append, inside, on_wall)
        self._matrix = listed_matrix(rows, columns, self.size, MPI.COMM_SELF)
        self._solver = PresetSolver(self._matrix, "direct", "fem_battery_shaped_")

    def initial_state(self, stoichiometry: float) -> Array:
        return np.full(self.size, stoichiometry)

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        return rest_potential(self.site.material, self.site.kinetics, stoichiometry)

    @np.errstate(all="ignore")  # a wild Newton iterate overflows, and is then thrown away
    def residual(self, y: Array, rate: Array, local: Array, temperature: float, out: Array) -> None:
        site, reaction = self.site, self._reaction(y, local, temperature)
        out[:] = diffusion(self._edges, site.material, temperature, y, rate)
        out += self._tested(reaction.j)
        local[REACTION, site.nodes] += self._total(reaction.j)
        local[POWER, site.nodes] += self._total(reaction.j * reaction.thermoneutral)

    @np.errstate(all="ignore")
    def linearise(self, y: Array, local: Array, temperature: float, shift: float) -> None:
        site, basis = self.site, self._wall.basis
        reaction = self._reaction(y, local, temperature)
        inside = diffusion_slopes(self._edges, site.material, temperature, y, shift)
        on_wall = basis.mT @ ((self._areas * reaction.by_y)[..., None] * basis)
        entries = np.append(inside, on_wall)
        self._finite = np.isfinite(entries.sum())
        if self._finite:  # MUMPS would raise an error, where the stepper only needs a NaN
            self._matrix.setValuesCOO(entries)
            self._solver.update()
        self._by_y = reaction.by_y
        self._responses = []
        for row, slope in ((BY_CONCENTRATION, reaction.by_u), (BY_DROP, reaction.by_drop)):
            response = self._solved(self._tested(slope))
            local[row, site.nodes] += self._total(slope - self._by_y * self._wall.of(response))
            self._responses.append(response)

    def eliminate(self, rhs: Array, local: Array) -> None:
        rhs[:] = self._solved(rhs)
        local[REACTION, self.site.nodes] += self._total(self._by_y * self._wall.of(rhs))

    def substitute(self, rhs: Array, local: Array) -> None:
        for row, response in zip((CONCENTRATION, DROP), self._responses, strict=True):
            rhs -= response * local[row, self.owner]

    def weigh(self, y: Array, out: Array) -> None:
        out[:] = self.body.network.size**-0.5
        out[self.surface] += self._surface_shares * surface_weights(y[self.surface])

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.body.radii, y.reshape(-1, self.body.network.size) @ self.body.shells.T

    def _reaction(self, y: Array, local: Array, temperature: float) -> Transfer:
        site, facets = self.site, len(self.body.areas)
        u, drop = (
            np.repeat(local[row, site.nodes], facets)[:, None] for row in (CONCENTRATION, DROP)
        )
        return transfer(site.material, site.kinetics, temperature, self._wall.of(y), u, drop)

    def _tested(self, values: Array) -> Array:
        return self._wall.tested(self._areas * values, self.size)

    def _total(self, values: Array) -> Array:
        """b_et times each particle's mean over its wall."""
        means = (self._areas * values).reshape(-1, self.body.areas.size).sum(axis=1)
        return self.site.surface_area * means

    def _solved(self, rhs: Array) -> Array:
        return self._solver.solve(rhs).copy() if self._finite else np.full(self.size, np.nan)
