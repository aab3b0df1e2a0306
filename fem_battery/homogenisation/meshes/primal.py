"""The cell problem of periodic homogenisation, with a conductivity k for each phase.

For each direction j, find the periodic chi_j with

    div(k grad(x_j - chi_j)) = 0,    k grad(x_j - chi_j) . n = 0 on insulating surfaces.

Then B_ij is the mean over the box of k (delta_ij - d chi_j / d x_i). That equals the mean of
k grad(x_i - chi_i) . grad(x_j - chi_j), the least that any periodic chi can give, so conforming
elements bound B from above.
"""

from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl

from fem_battery.geometry.meshing.cell_mesh import SIMPLEX, CellMesh, barycentric, lagrange
from fem_battery.homogenisation.meshes.energy import CellUnknowns, least_energy
from fem_battery.numerics.forms import compile_form
from fem_battery.support.arrays import Array, Indices


@dataclass(frozen=True)
class SharedMesh:
    """A conducting mesh, shared out among the ranks and scaled to a box of unit volume.

    The arrays have a row for each of this rank's elements: its number in the whole mesh, its
    nodes' coordinates, its periodic vertices' numbers and its conductivity.
    """

    mesh: dolfinx.mesh.Mesh
    size: Array
    geometry_degree: int
    elements: Indices
    nodes: Array
    vertices: Indices
    conductivity: Array

    def at(self, reference: Array) -> Array:
        """The coordinates of reference points in every element, as [element, point, i]."""
        element = lagrange(len(self.size), self.geometry_degree)
        return element.tabulate(0, reference)[0, :, :, 0] @ self.nodes


def distribute(mesh: CellMesh, conductivity: Array, comm: MPI.Comm) -> SharedMesh:
    size = mesh.size / mesh.size.prod() ** (1 / mesh.dim)
    points = mesh.fractions * size
    given = slice(None if comm.rank == 0 else 0)
    element = _element(mesh.dim, mesh.degree, shape=(mesh.dim,))
    shared = dolfinx.mesh.create_mesh(comm, mesh.elements[given], ufl.Mesh(element), points[given])
    mine = np.asarray(shared.topology.original_cell_index)
    vertices = np.unique(mesh.masters[mesh.elements[:, : mesh.dim + 1]], return_inverse=True)[1]
    nodes = points[mesh.elements[mine]]
    return SharedMesh(shared, size, mesh.degree, mine, nodes, vertices[mine], conductivity[mine])


def quadrature(dim: int, degree: int) -> tuple[Array, Array]:
    """The points and weights of both problems: two degrees above what straight elements need.

    With the same points and positive weights, the bounds cannot cross, even on curved elements.
    """
    points, weights = basix.make_quadrature(SIMPLEX[dim], 2 * degree)
    if weights.min() < 0:  # as in the default rule of degree 8 on tetrahedra
        return basix.make_quadrature(SIMPLEX[dim], 2 * degree, basix.QuadratureType.xiao_gimbutas)
    return points, weights


def solve_primal(domain: SharedMesh, degree: int) -> tuple[Array, Array]:
    """B from above, and x_j - chi_j as [element, node, j] for this rank's elements.

    ``degree`` is at least the geometry's, so that x_j is itself a finite-element function.
    """
    mesh, dim = domain.mesh, len(domain.size)
    space = dolfinx.fem.functionspace(mesh, _element(dim, degree))
    k = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    k.x.array[k.function_space.dofmap.list[:, 0]] = domain.conductivity

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    points, weights = quadrature(dim, degree)
    dx = ufl.dx(
        scheme="custom", metadata={"quadrature_points": points, "quadrature_weights": weights}
    )
    energy = compile_form(k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, mesh.comm)
    stiffness = dolfinx.fem.petsc.assemble_matrix(energy)
    stiffness.assemble()

    dofs, owned = space.dofmap.list, space.dofmap.index_map.size_local
    element, node = np.divmod(np.unique(dofs, return_index=True)[1][:owned], dofs.shape[1])
    reference = lagrange(dim, degree).points
    x = domain.at(reference)[element, node]
    unknowns = CellUnknowns(
        x / domain.size, x, domain.vertices[element], barycentric(reference)[node]
    )
    try:
        tensor, minimisers = least_energy(stiffness, unknowns, mesh.comm)
    finally:
        stiffness.destroy()

    fields = dolfinx.la.vector(space.dofmap.index_map, dim)
    fields.array[: owned * dim] = minimisers.ravel()
    fields.scatter_forward()
    return tensor, fields.array.reshape(-1, dim)[dofs]


def _element(
    dim: int, degree: int, shape: tuple[int, ...] | None = None
) -> ufl.AbstractFiniteElement:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", SIMPLEX[dim], degree, variant, shape=shape)
