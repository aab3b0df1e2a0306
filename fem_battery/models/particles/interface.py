"""What a cell model asks of the particles at its nodes, which only transport lithium.

A population's unknowns are ``[unknown, particle]``. Each particle has some points on its surface,
and arrays over those are flat, in the order ``[point, particle]``. Lithium leaves through each at
the intercalation current ``flux``, in A/m², which the surface law gives. So the equations are

    F(y, dy/dt) + E flux = 0.
"""

import typing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.cell import SHAPES
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.support.arrays import Array, Indices


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """One kind of particle, with a radius for each node at which it stands."""

    radius: Array
    shape: str
    material: Material
    radial_elements: int
    radial_degree: int
    radial_grading: float | None = None

    @property
    def depth(self) -> Array:
        """Each particle's volume over its area."""
        return self.radius / SHAPES[self.shape]

    @property
    def outflow(self) -> Array:
        """How fast 1 A/m² lowers each particle's mean stoichiometry."""
        return 1 / (FARADAY * self.material.max_concentration * self.depth)


class Anatomy(typing.NamedTuple):
    """What one particle's unknowns stand for."""

    volumes: Array  # the mean stoichiometry that a unit of each gives
    differential: NDArray[np.bool_]
    stoichiometries: slice  # those that lie between 0 and 1
    surface: Indices  # those of them on the reacting surface
    areas: Array  # each surface point's share of it

    @classmethod
    def radial(cls, volumes: Array) -> "Anatomy":
        """Stoichiometries from the centre outwards."""
        size = volumes.size
        return cls(volumes, np.ones(size, bool), slice(0, size), np.array([size - 1]), np.ones(1))


class Population(typing.Protocol):
    """``temperature`` has an entry for each particle.

    A diffusivity that has T of its own is taken at one temperature for them all.
    """

    def anatomy(self) -> Anatomy: ...

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        """One particle's unknowns at this mean stoichiometry, and the stoichiometry outermost."""

    def read_surface(self, y: Array, given: Array) -> None:
        """Write the surface law's STOICHIOMETRY and any GRADIENT. Both are linear in ``y``."""

    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        """Write F + E flux."""

    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        """Factor their Jacobian A, given the flux's ``slopes`` in each of the law's rows."""

    def solve(self, rhs: Array, flux: Array) -> None:
        """Replace ``rhs`` by A^-1 (rhs - E flux)."""

    def weigh(self, y: Array, out: Array) -> None:
        """Write error weights such that the 2-norm over one particle is its relative error."""

    def profile(self, y: Array) -> tuple[Array, Array]:
        """Radii as fractions of R, and the stoichiometry there as ``[..., particle, radius]``."""


class ParticleModel(typing.Protocol):
    """What ``Particles.model`` holds: a description that can build a population."""

    def discretise(self, site: Site) -> Population: ...
