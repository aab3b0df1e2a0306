"""What the cell model asks of the particles at its nodes.

Each particle sees two numbers, the electrolyte's concentration c/c_0 and the potential drop
phi_s - phi, and gives back one: the reaction current b_et j in A/m³. Its own unknowns are
eliminated from each Newton step, so that the cell's matrix holds only fields. With y the
particles' unknowns and F their equations,

    A = dF/dy,           B = dF/d(c, drop),
    C = d(b_et j)/dy,    D = d(b_et j)/d(c, drop).

The two sides exchange these through one work array, ``local[row, node]``.
"""

import typing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import Kinetics
from fem_battery.support.arrays import Array

CONCENTRATION, DROP, REACTION, BY_CONCENTRATION, BY_DROP, POWER = range(6)
ROWS = 6


@dataclass(frozen=True, kw_only=True, eq=False)
class Site:
    """One kind of particle, at the nodes where it stands. The arrays have an entry for each."""

    nodes: NDArray[np.int64]
    radius: Array
    surface_area: Array
    shape: str
    material: Material
    kinetics: Kinetics
    radial_elements: int
    radial_degree: int


class Population(typing.Protocol):
    """``y``, ``rate``, ``out`` and ``rhs`` are flat arrays of ``size`` entries."""

    size: int
    differential: NDArray[np.bool_]
    # Each unknown's node, and the lithium that a unit of it stands for, in mol per m³ of electrode.
    owner: NDArray[np.int64]
    lithium: Array
    # The unknowns that are stoichiometries, and those of them that lie on the reacting surface.
    stoichiometries: NDArray[np.int64]
    surface: NDArray[np.int64]

    def initial_state(self, stoichiometry: float) -> Array: ...

    def rest_potential(self, stoichiometry: float, temperature: float) -> float:
        """A guess at the drop with no current."""

    def residual(self, y: Array, rate: Array, local: Array, temperature: float, out: Array) -> None:
        """Write F. Add b_et j to REACTION, and b_et j (U - T dU/dT) to POWER."""

    def linearise(self, y: Array, local: Array, temperature: float, shift: float) -> None:
        """Factor A, and add D - C A^-1 B to BY_CONCENTRATION and BY_DROP."""

    def eliminate(self, rhs: Array, local: Array) -> None:
        """Replace ``rhs`` by A^-1 rhs, and add C times that to REACTION."""

    def substitute(self, rhs: Array, local: Array) -> None:
        """Subtract A^-1 B times the changes in CONCENTRATION and DROP from ``rhs``."""

    def weigh(self, y: Array, out: Array) -> None:
        """Write error weights such that the 2-norm over one particle is its relative error."""

    def profile(self, y: Array) -> tuple[Array, Array]:
        """Radii as fractions of R, and the stoichiometry there as ``[particle, radius]``."""


class ParticleModel(typing.Protocol):
    """What ``Particles.model`` holds: a description that can build a population."""

    def discretise(self, site: Site) -> Population: ...
