"""The energy equation in UFL, for a continuous temperature on the whole mesh.

For all test functions v, with C the heat capacity per volume and k the conductivity,

    (C dT/dt, v) + (k grad T, grad v) + <h (T - T_out), v> = (q, v) + the user's source.

A surface that is held at T_out has Nitsche's terms in place of h's. The heat that leaves through it
is then a function of the state, as it is everywhere else, and the balance of energy stays exact.

Matrices and vectors hold this rank's cells' share, over its own and its ghost unknowns.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from fem_battery.support.parallel import collectively

import dolfinx
import numpy as np
import scipy.sparse
import ufl
from numpy.typing import NDArray

from fem_battery.models.porous.heat import Cooling
from fem_battery.numerics.forms import compile_form
from fem_battery.numerics.functions import as_function, broken_space
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError

type Matrix = scipy.sparse.csr_array
_ROUNDING = 1e-14


def storage(capacity: ufl.Coefficient, rate: ufl.Argument, v: ufl.Argument) -> ufl.Form:
    return capacity * rate * v * ufl.dx


def conduction(k: ufl.Coefficient, T: ufl.Argument, v: ufl.Argument, dx: ufl.Measure) -> ufl.Form:
    return ufl.dot(k * ufl.grad(T), ufl.grad(v)) * dx


def with_the_winding(k: ufl.Coefficient, mesh: dolfinx.mesh.Mesh) -> ufl.core.expr.Expr:
    """From the axes outwards, along the layers and up, to the mesh's. It turns within each box."""
    x, y = (ufl.Jacobian(mesh)[i, 1] for i in range(2))
    x, y = (each / ufl.sqrt(x**2 + y**2) for each in (x, y))
    rows, axes = [[y, x, 0], [-x, y, 0], [0, 0, 1]], mesh.topology.dim
    turn = ufl.as_matrix([row[:axes] for row in rows[:axes]])
    return turn * k * turn.T


def transfer(excess: ufl.Argument, v: ufl.Argument, ds: ufl.Measure) -> ufl.Form:
    """Newton's law of cooling, for h = 1. ``excess`` is T - T_out."""
    return excess * v * ds


def held(k: ufl.Coefficient, excess: ufl.Argument, v: ufl.Argument, ds: ufl.Measure) -> ufl.Form:
    """The penalty goes as the conductance across the element, so it suits flat ones too."""
    space = v.ufl_function_space()
    n, degree = ufl.FacetNormal(space.mesh), space.ufl_element().degree
    across = ufl.JacobianInverse(space.mesh) * n
    penalty = 10 * (degree + 1) ** 2 * ufl.dot(n, k * n) * ufl.sqrt(ufl.dot(across, across))
    inflow, test_inflow = (ufl.dot(k * ufl.grad(each), n) for each in (excess, v))
    return (penalty * excess * v - inflow * v - test_inflow * excess) * ds(degree=2 * degree)


class Sink(NamedTuple):
    """The heat that leaves is ``matrix`` times T - T_out."""

    matrix: Matrix
    temperature: float | None  # T_out; None for the ambient one


class EnergyEquation:
    """``conductivity`` and ``capacity`` are those of each of this rank's cells.

    ``source`` is as in ``Heat``. ``mass``, ``stiffness`` and the ``slopes`` share one pattern.
    If ``wound``, the conductivity is in the axes of a roll's layers.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        degree: int,
        conductivity: Array,
        capacity: Array,
        source: Callable | None,
        wound: bool = False,
    ) -> None:
        self.space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
        self._comm = mesh.comm
        self.properties = {"conductivity": conductivity, "heat_capacity": capacity}
        self._trial, self._test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self._k = as_function(broken_space(mesh, 0, conductivity.shape[1:]), conductivity)
        if wound:
            self._k = with_the_winding(self._k, mesh)
        capacity = as_function(broken_space(mesh, 0), capacity)
        mass = compile_form(storage(capacity, self._trial, self._test), mesh.comm)
        self._assembled = dolfinx.fem.create_matrix(mass)
        numbers, starts = self.space.dofmap.index_map, self._assembled.indptr
        self.size = numbers.size_local + numbers.num_ghosts
        # DOLFINx leaves room for what other ranks would add.
        self._ours = self._assembled.indices < self.size
        starts = np.append(0, np.cumsum(self._ours))[starts]
        self._pattern = self._assembled.indices[self._ours], starts.astype(np.int32)
        self.mass = self._matrix(mass)
        dx = ufl.dx(degree=2 * degree + 2) if wound else ufl.dx
        self.stiffness = self._bilinear(conduction(self._k, self._trial, self._test, dx))
        self.sinks: list[Sink] = []
        self._sink_slopes = np.zeros_like(self.mass.data)
        self.source = None if source is None else UsersSource(self.space, source)

    def network(self) -> Matrix:
        """Conduction along the grid lines of each box, by quadrature at its nodes; for multigrid.

        A simplex keeps all its links. Every row has its diagonal entry, and adds up to nothing.
        """
        whole, degree = self.stiffness, self.space.ufl_element().degree
        if not self.space.mesh.ufl_cell().is_simplex:
            dx = ufl.dx(scheme="GLL", degree=2 * degree - 1)
            whole = self._bilinear(conduction(self._k, self._trial, self._test, dx))
        listed, own = whole.tocoo(), np.arange(self.size)
        (rows, columns), sizes = listed.coords, np.sqrt(whole.diagonal())
        kept = (rows != columns) & (abs(listed.data) > _ROUNDING * sizes[rows] * sizes[columns])
        rows, columns, links = rows[kept], columns[kept], listed.data[kept]
        entries = np.append(links, -np.bincount(rows, links, self.size))
        places = np.append(rows, own), np.append(columns, own)
        return scipy.sparse.csr_array((entries, places), whole.shape)

    def area(self, facets: NDArray[np.int32]) -> float:
        """Of these (cell, facet) pairs, over all the ranks."""
        ds = self._measure(facets)
        return self._comm.allreduce(self._bilinear(transfer(self._trial, self._test, ds)).sum())

    def cool(self, facets: NDArray[np.int32], cooling: Cooling) -> None:
        arguments = self._trial, self._test, self._measure(facets)
        if cooling.coefficient is None:
            matrix = self._bilinear(held(self._k, *arguments))
        else:
            matrix = self._bilinear(transfer(*arguments))
            matrix.data *= cooling.coefficient
        self._sink_slopes += matrix.data
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        self.sinks.append(Sink(matrix, cooling.temperature))

    def losses(self, t: float, temperature: Array, ambient: float) -> Array:
        """What each unknown's equation loses to the sinks, less what the user's source gives."""
        lost = np.zeros(self.size)
        for sink in self.sinks:
            lost += sink.matrix @ (temperature - (sink.temperature or ambient))
        if self.source:
            lost -= dolfinx.fem.assemble_vector(self.source.at(t, temperature)[0]).array
        return lost

    def slopes(self, t: float, temperature: Array) -> Matrix:
        """Those of ``losses``."""
        entries = self._sink_slopes
        if self.source and (form := self.source.at(t, temperature)[1]):
            entries = entries - self._matrix(form).data
        return scipy.sparse.csr_array((entries, *self._pattern), (self.size, self.size))

    def _measure(self, facets: NDArray[np.int32]) -> ufl.Measure:
        return ufl.ds(1, domain=self.space.mesh, subdomain_data=[(1, facets.ravel())])

    def _bilinear(self, form: ufl.Form) -> Matrix:
        return self._matrix(compile_form(form, self._comm))

    def _matrix(self, form: dolfinx.fem.Form) -> Matrix:
        self._assembled.data[:] = 0
        dolfinx.fem.assemble_matrix(self._assembled, form)
        entries = self._assembled.data[self._ours]
        return scipy.sparse.csr_array((entries, *self._pattern), (self.size, self.size))


class UsersSource:
    """The user's form, and its derivative in T if it has one."""

    def __init__(self, space: dolfinx.fem.FunctionSpace, source: Callable) -> None:
        mesh, v = space.mesh, ufl.TestFunction(space)
        self._temperature = dolfinx.fem.Function(space, name="T")
        self.time = dolfinx.fem.Constant(mesh, 0.0)
        with collectively(mesh.comm):
            self.form = form = source(self._temperature, v, self.time)
            _check_source(form, v, mesh)
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._temperature))
        self._forms: Sequence = [
            None if each.empty() else compile_form(each, mesh.comm) for each in (form, slope)
        ]

    def at(self, t: float, temperature: Array) -> Sequence[dolfinx.fem.Form | None]:
        self.time.value, self._temperature.x.array[:] = t, temperature
        return self._forms

    def given(self, t: float, temperature: Array) -> Array:
        """The heat for each of this rank's own unknowns, from the cells of every rank."""
        heat = dolfinx.fem.assemble_vector(self.at(t, temperature)[0])
        heat.scatter_reverse(dolfinx.la.InsertMode.add)
        return heat.array[: heat.index_map.size_local]


def _check_source(form: object, v: ufl.Argument, mesh: dolfinx.mesh.Mesh) -> None:
    if not isinstance(form, ufl.Form) or form.arguments() != (v,):
        raise InputError(
            "source must give a UFL form that is linear in v, such as 1e4 * v * ufl.dx; it gave "
            f"{str(form)!r:.80}."
        )
    if form.ufl_domains() != (mesh.ufl_domain(),):
        raise InputError("source is on another mesh than the model's, T.function_space.mesh.")
    if others := {each.integral_type() for each in form.integrals()} - {"cell", "exterior_facet"}:
        raise InputError(f"source may have dx and ds, but has an integral of type {others.pop()}.")
