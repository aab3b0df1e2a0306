"""The mixed elements on a DOLFINx mesh of any dimension."""

from dataclasses import dataclass, replace
from functools import cached_property

from fem_battery.support.parallel import MPI  # noqa: F401

import basix
import dolfinx
import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.reference import ReferenceElement, reference_element
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError

# Not a round ratio, on which rounding would decide.
_FLAT = np.pi


@dataclass(frozen=True, eq=False)
class MixedSpace:
    """Arrays over the cells that this rank owns. Flux unknowns have DOLFINx's local numbers.

    In a cell, flux unknown ``dofs[cell, a]`` multiplies the Piola transform of the reference
    function a: v = sign J v_a / |det J|.

    Where there are ``frames``, the mesh is wound, and all else is in the axes of its layers: points
    are those of the layers laid flat, and ``frames`` turn vectors into the mesh's axes.
    """

    function_space: dolfinx.fem.FunctionSpace  # of one flux
    reference: ReferenceElement
    points: Array  # [cell, node, axis]
    weights: Array  # [cell, node]: the volume that each node stands for
    jacobians: Array  # [cell, node, axis, reference axis]
    dofs: Indices  # [cell, flux]
    signs: Array  # [cell, flux]
    flux_size: int  # ghosts included
    flux_points: Array  # [flux unknown, axis]: where each one sits
    corners: Array  # [cell, vertex, axis]
    frames: Array | None = None  # [cell, node, axis of the mesh, axis]
    upright: bool = True  # whether x is known to be the direction through the thickness

    @cached_property
    def piola(self) -> Array:
        """J / |det J|."""
        return self.jacobians * (self.reference.weights / self.weights)[..., None, None]

    @cached_property
    def basis(self) -> Array:
        """Each flux function, ``[cell, node, axis, flux]``. It is dense, so for small meshes."""
        return self.piola @ self.reference.values * self.signs[:, None, None]

    @cached_property
    def divergence(self) -> Array:
        """The weight times div v, ``[cell, node, flux]``. It is dense too."""
        return self.reference.divergence * self.signs[:, None]

    @cached_property
    def lumped(self) -> NDArray[np.bool_]:
        """``[cell, reference axis]``: where the flux mass is lumped: in the plane of the layers.

        Through the thickness the element is then exactly the 1D one. Unless the mesh is upright,
        only flat elements are taken to have a plane, so that turning the mesh changes nothing.
        """
        if not self.upright:
            lengths = np.linalg.norm(self.jacobians, axis=2).mean(axis=1)
            long = lengths > _FLAT * lengths.min(axis=1, keepdims=True)
            return long & ((~long).sum(axis=1, keepdims=True) == 1)
        tangents = np.abs(self.jacobians).mean(axis=1)
        return tangents[:, 1:].sum(axis=1) > 1e-6 * tangents[:, 0]

    def flux_at_nodes(self, flux: Array) -> Array:
        """The vector that these unknowns stand for, as ``[cell, node, axis]``."""
        local = flux[self.dofs] * self.signs
        values = self.reference.values
        along = (local @ values.reshape(-1, values.shape[-1]).T).reshape(self.points.shape)
        return np.einsum("cnir,cnr->cni", self.piola, along)

    def turned(self, vectors: Array) -> Array:
        """Vectors at the nodes, in the mesh's own axes."""
        return vectors if self.frames is None else np.matvec(self.frames, vectors)

    def divergence_at_nodes(self, flux: Array) -> Array:
        """For any leading axes of ``flux``, ``[..., cell, node]``."""
        return (flux[..., self.dofs] * self.signs) @ self.reference.divergence.T / self.weights

    def outflow(self, cells: NDArray) -> Array:
        """For each flux unknown, the integral of v . n over these cells' boundaries."""
        through = self.signs[cells] * self.reference.divergence.sum(axis=0)
        return np.bincount(self.dofs[cells].ravel(), through.ravel(), self.flux_size)

    def summed(self, values: NDArray) -> NDArray:
        """Values on the flux unknowns, added up over the ranks that share each one."""
        if self.function_space.mesh.comm.size == 1:
            return values
        vector = dolfinx.la.vector(self.function_space.dofmap.index_map)
        vector.array[:] = values
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()


def tabulate_space(mesh: dolfinx.mesh.Mesh, degree: int) -> MixedSpace:
    reference = reference_element(mesh.basix_cell(), degree)
    space = dolfinx.fem.functionspace(mesh, reference.element)
    dimension = mesh.topology.dim
    count = mesh.topology.index_map(dimension).size_local

    shapes = _shapes(mesh)
    table = shapes.tabulate(1, reference.nodes)[..., 0]
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], :dimension]
    jacobians = np.einsum("rnv,cvi->cnir", table[1:], vertices - vertices[:, :1])
    volumes = np.linalg.det(jacobians)
    orientation = np.sign(volumes[:, :1])
    if mesh.comm.allreduce(bool((volumes * orientation <= 0).any())):
        raise InputError("the mesh has an element that is flat or tangled.")

    # Where two cells see a facet differently, DOLFINx renumbers and negates these nodal functions.
    size = reference.element.dim
    order = np.tile(np.arange(1.0, size + 1), (count, 1))
    if space.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
        if count:  # DOLFINx divides by it
            permutations = mesh.topology.get_cell_permutation_info()[:count]
            space.element.T_apply(order.reshape(-1), permutations, 1)
    seats = np.argsort(np.abs(order), axis=1)
    dofs = np.take_along_axis(space.dofmap.list[:count], seats, axis=1).astype(np.int64)
    flux_size = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
    flux_points = np.full((flux_size, dimension), np.nan)
    flux_points[dofs] = shapes.tabulate(0, reference.flux_points)[0, ..., 0] @ vertices
    return MixedSpace(
        function_space=space,
        reference=reference,
        points=table[0] @ vertices,
        weights=reference.weights * np.abs(volumes),
        jacobians=jacobians,
        dofs=dofs,
        signs=orientation * np.sign(np.take_along_axis(order, seats, axis=1)),
        flux_size=flux_size,
        flux_points=flux_points,
        corners=vertices[:, : len(basix.geometry(mesh.basix_cell()))],
    )


def laid_flat(
    space: MixedSpace, origins: Array, sides: Array, lengths: Array, frames: Array
) -> MixedSpace:
    """The space on curved boxes with right angles, whose sides at the nodes are ``lengths``."""
    reference, corners = space.reference, basix.geometry(space.function_space.mesh.basix_cell())

    def placed(points: Array) -> Array:
        return origins[:, None] + sides[:, None] * points

    flux_points = space.flux_points.copy()
    flux_points[space.dofs] = placed(reference.flux_points)
    return replace(
        space,
        points=placed(reference.nodes),
        weights=reference.weights * np.abs(lengths.prod(axis=-1)),
        jacobians=lengths[..., None] * np.eye(sides.shape[1]),
        flux_points=flux_points,
        corners=placed(corners),
        frames=frames,
    )


def in_mesh(mesh: dolfinx.mesh.Mesh, points: Array) -> Array:
    """Where these points of the reference cell lie in each of this rank's cells."""
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    vertices = mesh.geometry.x[mesh.geometry.dofmaps[0][:count], : mesh.topology.dim]
    return _shapes(mesh).tabulate(0, points)[0, ..., 0] @ vertices


def _shapes(mesh: dolfinx.mesh.Mesh) -> basix.finite_element.FiniteElement:
    cmap = mesh.geometry.cmaps[0]
    variant = basix.LagrangeVariant(cmap.variant)
    return basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), cmap.degree, variant)


def wrapped_around(space: MixedSpace) -> MixedSpace:
    """The space on one column of boxes along x, made periodic across its sides."""
    places, outflow = space.reference.flux_points, np.sign(space.reference.divergence.sum(axis=0))
    dofs, signs = space.dofs.copy(), space.signs.copy()
    for along in places.T[1:]:
        near, far = (np.flatnonzero(np.isclose(along, end)) for end in (0, 1))
        dofs[:, far] = dofs[:, near]
        signs[:, far] = -signs[:, near] * outflow[near] * outflow[far]
    return replace(space, dofs=dofs, signs=signs)
