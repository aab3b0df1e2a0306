"""DOLFINx functions, from values that are held element by element."""

from fem_battery.support.parallel import MPI  # noqa: F401

import basix.ufl
import dolfinx
import numpy as np
from numpy.typing import NDArray


def broken_space(
    mesh: dolfinx.mesh.Mesh, degree: int, shape: tuple[int, ...] | None = None
) -> dolfinx.fem.FunctionSpace:
    """Discontinuous elements, whose unknowns are the values at equally spaced nodes."""
    even = basix.LagrangeVariant.equispaced if degree else basix.LagrangeVariant.unset
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, even, shape=shape)
    return dolfinx.fem.functionspace(mesh, element)


def as_function(
    space: dolfinx.fem.FunctionSpace, values: NDArray, name: str = "f"
) -> dolfinx.fem.Function:
    """``values`` are by cell, unknown and component, over this rank's own cells. Collective."""
    function, mesh, size = dolfinx.fem.Function(space, name=name), space.mesh, space.dofmap.bs
    dofs = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    function.x.array.reshape(-1, size)[dofs.ravel()] = np.reshape(values, (-1, size))
    function.x.scatter_forward()
    return function
