"""Particles of their true shape, for the general two-scale model.

At each node of the cell stands a copy of one periodic cell's active material, in which lithium
diffuses as ``solid`` says. All of its surface sees the same electrolyte and potential drop, but y
differs along it, and so does j. The cell's reaction is the reacting area times the mean of j.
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
from fem_battery.geometry.stacks.elements import Meshing, check_anisotropy, meshed_block
from fem_battery.geometry.stacks.share import SOLID
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.particles.solid import SolidDiffusion, surface_shares
from fem_battery.models.safeguards import node_weights
from fem_battery.numerics.networks import Edges, Network
from fem_battery.numerics.petsc_matrices import listed_matrix
from fem_battery.numerics.solvers import PresetSolver
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

MAX_UNKNOWNS = 2_000_000
_SHELLS = 8


@dataclass(frozen=True, eq=False)
class Body:
    """A solid with a surface of area 1 and a volume of 1. ``shells`` average it at ``radii``."""

    network: Network
    areas: Array
    radii: Array
    shells: sparse.csr_array


@dataclass(frozen=True, eq=False)
class TrueShape:
    """For ``Particles(model=...)``: the active material of ``geometry``, a cell or its file.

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
        solid, area = block.network(SOLID), block.areas.sum()
        numbers = np.unique(periodic_masters(solid.points / block.size), return_inverse=True)[1]
        volume = solid.volumes.sum()
        network = solid.renumbered(numbers).scaled(stiffness=volume / area**2, mass=1 / volume)
        radii, shells = block.shells(_SHELLS, solid, numbers)
        return Body(network, block.areas / area, radii, shells / shells.sum(axis=1)[:, None])


def _check_size(site: Site, nodes: float) -> None:
    if (unknowns := max(site.radius.size, 1) * nodes) > MAX_UNKNOWNS:
        raise InputError(
            f"true-shape particles would have about {unknowns:.2g} unknowns; the limit is "
            f"{MAX_UNKNOWNS:,}. Lower their mesh_resolution or degree, or use fewer particles."
        )


class ShapedParticles:
    """One network holds them all, particle after particle. Its balances are in A/m²."""

    def __init__(self, site: Site, body: Body) -> None:
        self.body, nodes = body, body.network.size
        depth = np.repeat(site.depth, nodes)[:, None]
        copies = body.network.repeated(site.radius.size)
        stiffness, mass = copies.stiffness / depth, copies.mass * depth
        edges = Edges(replace(copies, stiffness=stiffness.tocsr(), mass=mass.tocsr()))
        self._diffusion, self._surface = SolidDiffusion(edges, site.material), copies.wall
        self._particle_of_edge = edges.first // nodes
        self._shares = np.sqrt(surface_shares(body.network.wall, body.areas, nodes))[:, None]

        every, facets = np.arange(copies.size), self._surface.nodes
        on_surface = np.broadcast_arrays(facets[:, :, None], facets[:, None, :])
        rows, columns = map(np.append, edges.pattern(every, every), on_surface)
        self._matrix = listed_matrix(rows, columns, copies.size, MPI.COMM_SELF)
        self._solver = PresetSolver(self._matrix, "direct", "fem_battery_shaped_")

    def anatomy(self) -> Anatomy:
        network = self.body.network
        surface, areas = np.unique(network.wall.nodes), self.body.areas.ravel()
        return Anatomy.radial(network.volumes)._replace(surface=surface, areas=areas)

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        return np.full(self.body.network.size, stoichiometry), stoichiometry

    def read_surface(self, y: Array, given: Array) -> None:
        values = self._surface.of(y.T.ravel()).reshape(y.shape[1], self.body.areas.size)
        given[STOICHIOMETRY] = values.T.ravel()

    @np.errstate(all="ignore")  # a wild Newton iterate overflows, and is then thrown away
    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        temperature = temperature[self._particle_of_edge]
        inside = self._diffusion.residual(temperature, y.T.ravel(), rate.T.ravel())
        out.T[:] = (inside + self._surface.tested(self._weighted(flux), y.size)).reshape(y.T.shape)

    @np.errstate(all="ignore")
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        inside = self._diffusion.slopes(temperature[self._particle_of_edge], y.T.ravel(), shift)
        basis, by_y = self._surface.basis, self._weighted(slopes[STOICHIOMETRY])
        entries = np.append(inside, basis.mT @ (by_y[..., None] * basis))
        self._finite = np.isfinite(entries.sum())
        if self._finite:  # MUMPS would raise an error, where the stepper only needs a NaN
            self._matrix.setValuesCOO(entries)
            self._solver.update()

    @np.errstate(all="ignore")
    def solve(self, rhs: Array, flux: Array) -> None:
        whole = rhs.T.ravel() - self._surface.tested(self._weighted(flux), rhs.size)
        rhs.T[:] = self._solver.solve(whole).reshape(rhs.T.shape) if self._finite else np.nan

    def weigh(self, y: Array, out: Array) -> None:
        out[:] = len(y) ** -0.5 + self._shares * node_weights(y)

    def profile(self, y: Array) -> tuple[Array, Array]:
        return self.body.radii, y.mT @ self.body.shells.T.toarray()

    def _weighted(self, values: Array) -> Array:
        """Values at the surface's points, times their areas, as the network's [facet, point]."""
        areas = self.body.areas
        return (values.reshape(areas.size, -1).T * areas.ravel()).reshape(-1, areas.shape[1])
