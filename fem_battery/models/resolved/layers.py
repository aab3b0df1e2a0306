"""The layers of a resolved cell, as networks per unit area, with x measured from their own start.

A layer with no geometry keeps its homogenised properties, on a line of elements. So does the
electrons' path through an electrode, unless its geometry's conductors are resolved.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import basix
import numpy as np
from scipy import sparse

from fem_battery.geometry.stacks.block import CONDUCTOR, PORES, SOLID
from fem_battery.geometry.stacks.stack import Stack
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.numerics.networks import Network, Trace, assemble
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import SHAPES, Electrode, Particles, Separator
from fem_battery.parameters.grading import sample, through
from fem_battery.support.arrays import Array

_SLABS = 8  # to average over, in a layer that is a single block
_SHELLS = 6
# Where the salt runs out, continuous elements follow the front only with this many to each of the
# P2D model's mixed ones.
FINER = 3


@dataclass(frozen=True, eq=False)
class Active:
    """One kind of particle: its network, and its surface, with ``areas`` and ``x`` at each point.

    ``shells[r, node]`` weighs the solid's nodes at each of ``radii``, for profiles.
    """

    name: str
    particles: Particles
    solid: Network
    pores: Trace
    conductor: Trace
    areas: Array
    x: Array
    radii: Array
    shells: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Layer:
    """The first and last nodes of ``pores`` and ``conductor`` stand for the faces that are used.

    ``slabs`` are the bounds of the slices that profiles average over.
    """

    name: str
    slabs: Array
    pores: Network
    conductor: Network | None = None
    actives: tuple[Active, ...] = ()
    stack: Stack | None = None


def resolved_layer(name: str, region: Separator, stack: Stack, resolution: Resolution) -> Layer:
    slabs = np.linspace(0, stack.thickness, (stack.count if stack.count > 1 else _SLABS) + 1)
    pores = stack.networks[PORES]
    if not isinstance(region, Electrode):
        return Layer(name, slabs, pores, stack=stack)
    conductor = stack.networks.get(CONDUCTOR) or _Line(name, region, resolution).network(
        partial(through, region.conductivity), np.ones_like, stack.wall_x
    )
    radii, shells = stack.block.shells(_SHELLS, stack.numbers[SOLID])
    active = Active(
        name.capitalize(),
        region.particles[0],
        stack.networks[SOLID],
        pores.wall,
        conductor.wall,
        stack.areas,
        stack.wall_x,
        radii,
        shells,
    )
    return Layer(name, slabs, pores, conductor, (active,), stack)


def homogenised_layer(name: str, region: Separator, resolution: Resolution) -> Layer:
    line = _Line(name, region, resolution, FINER)
    transport, porosity = partial(through, region.transport_at), partial(sample, region.porosity)
    pores = line.network(transport, porosity, line.x)
    if not isinstance(region, Electrode):
        return Layer(name, line.vertices, pores)
    conductor = line.network(partial(through, region.conductivity), np.ones_like, line.x)
    actives = []
    for number, particles in enumerate(region.particles, 1):
        areas = line.weights * region.surface_area_at(particles, line.x / region.thickness)
        x, present = line.x.reshape(-1, 1), areas.ravel() > 0
        x, areas = x[present], areas.reshape(-1, 1)[present]
        solid, radii = _radial(particles, x, x[:, 0] / region.thickness, areas[:, 0], resolution)
        shells = sparse.hstack(
            [sparse.diags_array(np.full(radii.size, a)) for a in areas[:, 0]], "csr"
        )
        trace = line.trace(x)
        label = name.capitalize() + (f" ({number})" if len(region.particles) > 1 else "")
        actives.append(Active(label, particles, solid, trace, trace, areas, x, radii, shells))
    return Layer(name, line.vertices, pores, conductor, tuple(actives))


def _radial(
    particles: Particles, x: Array, position: Array, areas: Array, resolution: Resolution
) -> tuple[Network, Array]:
    """One radial particle at each x, with the given reacting area, and the radii of its nodes."""
    dimension, degree = SHAPES[particles.shape], resolution.radial_degree
    mesh = radial_mesh(dimension, resolution.radial_elements, degree, resolution.radial_grading)
    nodes = degree * np.arange(len(mesh.mass))[:, None] + np.arange(degree + 1)
    radius = sample(particles.radius, position)
    volumes = areas * radius / dimension
    stiffness, mass = (
        sparse.kron(sparse.diags_array(factors), assemble(nodes, blocks), "csr")
        for factors, blocks in ((volumes / radius**2, mesh.stiffness), (volumes, mesh.mass))
    )
    surface = mesh.r.size * np.arange(1, len(x) + 1)[:, None] - 1
    wall = Trace(surface, np.ones((len(x), 1, 1)))
    return Network(np.repeat(x, mesh.r.size, axis=0), stiffness, mass, wall), mesh.r


class _Line:
    """Continuous elements through a layer, with Gauss points at ``x[element, point]``."""

    def __init__(
        self, name: str, region: Separator, resolution: Resolution, finer: int = 1
    ) -> None:
        count = finer * resolution.elements[("negative", "separator", "positive").index(name)]
        ends = np.union1d(np.linspace(0, 1, count + 1).round(9), np.round(region.corners(), 9))
        self.vertices, degree = region.thickness * ends, resolution.degree
        self._widths = np.diff(self.vertices)[:, None]
        self._element = basix.create_element(
            basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
        )
        along = self._element.points[:, 0].argsort().argsort()
        self._nodes = degree * np.arange(len(self._widths))[:, None] + along
        self._rule, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree)
        self.x, self.weights = self._at(self._rule), self._widths * weights

    def network(self, conductivity: Callable, storage: Callable, wall_x: Array) -> Network:
        """The two coefficients are functions of the position, from 0 to 1."""
        values, slopes = self._element.tabulate(1, self._rule)[..., 0]
        position = self.x.ravel() / self.vertices[-1]
        k, s = (self.weights * f(position).reshape(self.x.shape) for f in (conductivity, storage))
        stiffness = np.einsum("eq,qi,qj->eij", k / self._widths**2, slopes, slopes)
        mass = np.einsum("eq,qi,qj->eij", s, values, values)
        points = np.empty((self._nodes.max() + 1, 1))
        points[self._nodes, 0] = self._at(self._element.points)
        matrices = assemble(self._nodes, stiffness), assemble(self._nodes, mass)
        return Network(points, *matrices, self.trace(wall_x))

    def trace(self, x: Array) -> Trace:
        """At ``x[facet, point]``. A facet reads the polynomial of the element at its middle."""
        element = np.searchsorted(self.vertices[1:-1], x.mean(axis=1))
        reference = (x - self.vertices[element, None]) / self._widths[element]
        basis = self._element.tabulate(0, reference.reshape(-1, 1))
        return Trace(self._nodes[element], basis.reshape(*x.shape, -1))

    def _at(self, reference: Array) -> Array:
        return self.vertices[:-1, None] + self._widths * reference[:, 0]
