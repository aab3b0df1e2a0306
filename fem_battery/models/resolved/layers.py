"""The layers of a resolved cell, as networks per unit area, with x measured from their own start.

A layer with no geometry keeps its homogenised properties, on a line of elements. So does the
electrons' path through an electrode, unless its geometry's conductors are resolved. Rank 0 has the
lines, but every rank's surface reads the line of a resolved electrode, whose nodes are all shared.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from fem_battery.support.parallel import MPI

import basix
import numpy as np
from scipy import sparse

from fem_battery.geometry.stacks.share import (
    CONDUCTOR,
    HIGH,
    LOW,
    PORES,
    SHELLS,
    ActiveBody,
    Share,
    Surface,
    tied_faces,
)
from fem_battery.models.particles.radial_mesh import radial_mesh
from fem_battery.numerics.exchange import Reader
from fem_battery.numerics.networks import Network, Trace, assemble
from fem_battery.numerics.parts import NetworkPart
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import SHAPES, Electrode, Particles, Separator
from fem_battery.parameters.grading import sample, through
from fem_battery.support.arrays import Array, Indices

# The faces of each layer that ions cross.
OPEN = {"negative": (HIGH,), "separator": (LOW, HIGH), "positive": (LOW,)}
_SLABS = 8  # to average over, in a layer that is a single block
# Where the salt runs out, continuous elements follow the front only with this many to each of the
# P2D model's mixed ones.
FINER = 3
_NO_WALL = Trace(np.zeros((0, 1), int), np.zeros((0, 1, 1)))


@dataclass(frozen=True, eq=False)
class Active:
    """One kind of particle. ``shells`` weighs the solid's nodes at each of ``radii``, in turn.

    ``depth`` is the solid's volume over its area, and ``density`` the area of all the kinds that
    plate, for each m³ of electrode. Each is one value, or one for each point of the surface.
    """

    name: str
    particles: Particles
    solid: NetworkPart
    surface: Surface
    radii: Array
    shells: Callable[[], Iterator[Array]]
    depth: Array | float
    density: Array | float


@dataclass(frozen=True, eq=False)
class Layer:
    """``slabs`` are the bounds of the slices that profiles average over.

    The own x of a layer that is ``turned`` runs against the cell's, and so do its profiles.
    """

    name: str
    slabs: Array
    pores: NetworkPart
    conductor: NetworkPart | None = None
    actives: tuple[Active, ...] = ()
    share: Share | None = None
    turned: bool = False

    @property
    def collector(self) -> int:
        """The face of an electrode on which its current collector lies."""
        return LOW if (self.name == "negative") != self.turned else HIGH

    def turned_into(self, name: str) -> "Layer":
        """An electrode's mirror image, as the other electrode."""
        actives = (
            replace(each, name=_label(name, number, len(self.actives)))
            for number, each in enumerate(self.actives, 1)
        )
        return replace(self, name=name, actives=tuple(actives), turned=not self.turned)


def resolved_layer(
    name: str, region: Separator, share: Share, kinds: Sequence[Particles], resolution: Resolution
) -> Layer:
    """``kinds`` are the materials of the share's bodies."""
    slabs = np.linspace(0, share.thickness, (share.count if share.count > 1 else _SLABS) + 1)
    if not isinstance(region, Electrode):
        return Layer(name, slabs, share.pores, share=share)
    comm, line = share.pores.graph.halo.comm, _Line(name, region, resolution)
    conductor = share.conductor or _on_root(
        line.network(partial(through, region.conductivity), np.ones_like), slice(None), comm
    )
    actives, bodies = [], list(zip(share.bodies, kinds, strict=True))
    density = sum(body.open_area for body, each in bodies if each.plating) / share.thickness
    for number, (body, particles) in enumerate(bodies, 1):
        surface = replace(
            body.surface, conductor=body.surface.conductor or line.reader(body.surface.x, conductor)
        )
        present = np.flatnonzero(comm.allreduce(np.bincount(body.shells, minlength=SHELLS)))
        radii, label = np.append((present + 0.5) / SHELLS, 1.0), _label(name, number, len(kinds))
        shells = partial(_shells, body, present)
        depth = comm.allreduce(body.solid.volumes.sum()) / body.open_area
        actives.append(Active(label, particles, body.solid, surface, radii, shells, depth, density))
    return Layer(name, slabs, share.pores, conductor, tuple(actives), share)


def homogenised_layer(
    name: str, region: Separator, resolution: Resolution, comm: MPI.Comm
) -> Layer:
    line, tied = _Line(name, region, resolution, FINER), tied_faces(OPEN[name])
    transport, porosity = partial(through, region.transport_at), partial(sample, region.porosity)
    pores = _on_root(line.network(transport, porosity), tied[PORES], comm)
    if not isinstance(region, Electrode):
        return Layer(name, line.vertices, pores)
    electrons = line.network(partial(through, region.conductivity), np.ones_like)
    conductor, actives = _on_root(electrons, tied[CONDUCTOR], comm), []
    for number, particles in enumerate(region.particles, 1):
        x = line.x.ravel()
        areas = line.weights.ravel() * region.surface_area_at(particles, x / region.thickness)
        x, areas = x[areas > 0], areas[areas > 0]
        network, radii = _radial(particles, x, x / region.thickness, areas, resolution)
        solid, points = _on_root(network, [], comm), np.arange(x.size if comm.rank == 0 else 0)
        x, areas, outermost = (
            x[points],
            areas[points],
            Reader((radii.size * (points + 1) - 1).astype(np.uint32)),
        )
        readers = line.reader(x, pores), outermost, line.reader(x, conductor)
        surface = Surface(*readers, areas, x, points, points[:0], np.zeros((0, 2)))
        shells = partial(map, partial(np.kron, areas), np.eye(radii.size))
        label, position = _label(name, number, len(region.particles)), x / region.thickness
        depth = sample(particles.radius, position) / SHAPES[particles.shape]
        density = sum(region.surface_area_at(p, position) for p in region.particles if p.plating)
        actives.append(Active(label, particles, solid, surface, radii, shells, depth, density))
    return Layer(name, line.vertices, pores, conductor, tuple(actives))


def _label(name: str, number: int, count: int) -> str:
    return name.capitalize() + (f" ({number})" if count > 1 else "")


def _on_root(network: Network, shared: list[int] | slice, comm: MPI.Comm) -> NetworkPart:
    keys, owners = np.arange(network.size), np.zeros(network.size, int)
    owners[shared] = -1
    return NetworkPart.of(network, keys, owners, comm, keys[:0])


def _shells(body: ActiveBody, present: Indices) -> Iterator[Array]:
    """Those that are ``present``, and then the surface."""
    masses, graph = body.solid.self_masses(), body.solid.graph
    for shell in present:
        yield np.pad(masses * (body.shells == shell), (0, graph.size - masses.size))
    body.surface.solid.add_tested(body.surface.areas, 1.0, areas := np.zeros(graph.size))
    yield areas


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
    return Network(np.repeat(x, mesh.r.size)[:, None], stiffness, mass, _NO_WALL), mesh.r


class _Line:
    """Continuous elements through a layer, with Gauss points at ``x[element, point]``."""

    def __init__(
        self, name: str, region: Separator, resolution: Resolution, finer: int = 1
    ) -> None:
        place = ("negative", "separator", "positive").index(name)
        knots = [0, *(resolution.spacing[place] if resolution.spacing else ()), 1]
        even = np.linspace(0, 1, finer * resolution.elements[place] + 1)
        ends = np.interp(even, np.linspace(0, 1, len(knots)), knots)
        ends = np.union1d(ends.round(9), np.round(region.corners(), 9))
        self.vertices, degree = region.thickness * ends, resolution.degree
        self._widths = np.diff(self.vertices)[:, None]
        self._element = basix.create_element(
            basix.ElementFamily.P, basix.CellType.interval, degree, basix.LagrangeVariant.gll_warped
        )
        along = self._element.points[:, 0].argsort().argsort()
        self._nodes = degree * np.arange(len(self._widths))[:, None] + along
        self._rule, weights = basix.make_quadrature(basix.CellType.interval, 2 * degree)
        self.x, self.weights = self._at(self._rule), self._widths * weights

    def network(self, conductivity: Callable, storage: Callable) -> Network:
        """The two coefficients are functions of the position, from 0 to 1."""
        values, slopes = self._element.tabulate(1, self._rule)[..., 0]
        position = self.x.ravel() / self.vertices[-1]
        k, s = (self.weights * f(position).reshape(self.x.shape) for f in (conductivity, storage))
        stiffness = np.einsum("eq,qi,qj->eij", k / self._widths**2, slopes, slopes)
        mass = np.einsum("eq,qi,qj->eij", s, values, values)
        points = np.empty((self._nodes.max() + 1, 1))
        points[self._nodes, 0] = self._at(self._element.points)
        matrices = assemble(self._nodes, stiffness), assemble(self._nodes, mass)
        return Network(points, *matrices, _NO_WALL)

    def reader(self, x: Array, part: NetworkPart) -> Reader:
        """Of a ``part`` of this line, at these points."""
        x, picks = np.unique(x, return_inverse=True)
        element = np.searchsorted(self.vertices[1:-1], x)
        reference = (x[:, None] - self.vertices[element, None]) / self._widths[element]
        basis = self._element.tabulate(0, np.append(reference, [[0]], axis=0))[0, :-1].mT
        nodes = part.graph.nodes(self._nodes[element]).astype(np.int64)
        return Reader(picks.astype(np.uint32), Trace(nodes, basis))

    def _at(self, reference: Array) -> Array:
        return self.vertices[:-1, None] + self._widths * reference[:, 0]
