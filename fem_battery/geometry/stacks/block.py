"""One periodic cell with Lagrange elements. DOLFINx assembles its networks, or pieces of them."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from scipy import sparse
from scipy.spatial import KDTree

from fem_battery.geometry.meshing.cell_mesh import SIMPLEX, CellMesh
from fem_battery.geometry.stacks.share import SOLID, shell_numbers
from fem_battery.numerics.forms import compile_form
from fem_battery.numerics.networks import Network, Trace
from fem_battery.support.arrays import Array, Indices

_VARIANT = basix.LagrangeVariant.equispaced


class MeshedMedium(NamedTuple):
    """Elements of a ``degree`` on a mesh, with each one's storage and conductivity."""

    mesh: CellMesh
    degree: int
    storage: Array
    tensors: Array

    def subset(self, chosen: Indices) -> "MeshedMedium":
        return MeshedMedium(
            self.mesh.subset(chosen), self.degree, self.storage[chosen], self.tensors[chosen]
        )

    def nodes(self) -> Indices:
        """DOLFINx's numbers, as [element, a]."""
        return _nodes(self._space())

    def matrices(self, nodes: Indices) -> list[sparse.csr_array]:
        """The stiffness and the mass in SI units, for nodes numbered from 0 as [element, a]."""
        space, dim, unit = self._space(), self.mesh.dim, self.mesh.size[0]
        original = np.asarray(space.mesh.topology.original_cell_index)

        def by_element(values: Array) -> dolfinx.fem.Function:
            constants = dolfinx.fem.functionspace(space.mesh, ("DG", 0, values.shape[1:]))
            function = dolfinx.fem.Function(constants)
            function.x.array.reshape(values.shape)[constants.dofmap.list[:, 0]] = values[original]
            return function

        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx = ufl.dx(degree=2 * self.degree + (self.mesh.degree > 1))
        forms = {
            dim - 2: ufl.inner(by_element(self.tensors) * ufl.grad(u), ufl.grad(v)) * dx,
            dim: by_element(self.storage) * u * v * dx,
        }
        theirs, found = np.empty(nodes.max() + 1, np.int64), []
        theirs[nodes] = _nodes(space)
        for power, form in forms.items():
            matrix = dolfinx.fem.assemble_matrix(compile_form(form, MPI.COMM_SELF))
            found.append(unit**power * sparse.csr_array(matrix.to_scipy())[theirs][:, theirs])
        return found

    def _space(self) -> dolfinx.fem.FunctionSpace:
        mesh, cell = self.mesh, SIMPLEX[self.mesh.dim]
        shape = basix.ufl.element("Lagrange", cell, mesh.degree, _VARIANT, shape=(mesh.dim,))
        points = mesh.points / mesh.size[0]
        domain = dolfinx.mesh.create_mesh(MPI.COMM_SELF, mesh.elements, ufl.Mesh(shape), points)
        return dolfinx.fem.functionspace(
            domain, basix.ufl.element("Lagrange", cell, self.degree, _VARIANT)
        )


class Space(NamedTuple):
    """The cell's ``elements`` that a network fills, their ``nodes[element, a]``, and its wall."""

    medium: MeshedMedium
    elements: Indices
    nodes: Indices
    points: Array
    wall: Trace


@dataclass(frozen=True, eq=False)
class Block:
    """The ``spaces`` in the periodic ``mesh``, with their faces not yet joined.

    They are PORES, with each phase's porosity and transport efficiency; SOLID, the active material;
    and perhaps CONDUCTOR, with conductivities in S/m. ``areas`` and ``wall_points`` are the
    reacting surface's quadrature rule, as [facet, point].
    """

    mesh: CellMesh
    spaces: Mapping[str, Space]
    areas: Array
    wall_points: Array

    @property
    def size(self) -> Array:
        return self.mesh.size

    def network(self, name: str) -> Network:
        space = self.spaces[name]
        stiffness, mass = space.medium.matrices(space.nodes)
        return Network(space.points, stiffness, mass, space.wall)

    @functools.cached_property
    def depths(self) -> Array:
        """Of the solid's nodes, under the surface."""
        box = self.size
        tree = KDTree(self.wall_points.reshape(-1, box.size) % box % box, boxsize=box)
        return tree.query(self.spaces[SOLID].points)[0]

    def shells(
        self, count: int, solid: Network, numbers: Indices
    ) -> tuple[Array, sparse.csr_array]:
        """Radii as fractions, and the weights [radius, column] of the solid's nodes at each.

        ``numbers`` gives each node's column.
        """
        present, shell = np.unique(
            shell_numbers(self.depths, self.depths.max(), count), return_inverse=True
        )
        inside = sparse.csr_array((solid.mass.diagonal(), (shell, numbers)))
        surface = np.bincount(numbers, solid.wall.tested(self.areas, solid.size))
        radii = np.append((present + 0.5) / count, 1.0)
        return radii, sparse.vstack([inside, sparse.csr_array(surface[None])], "csr")


def _nodes(space: dolfinx.fem.FunctionSpace) -> Indices:
    return space.dofmap.list[np.argsort(space.mesh.topology.original_cell_index)].astype(np.int64)
