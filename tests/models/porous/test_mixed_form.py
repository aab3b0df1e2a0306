"""The weak form in 2D and 3D, on distorted and renumbered cells, with full tensors."""

import itertools
import re
from pathlib import Path

from fem_battery.support.parallel import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from scipy.spatial.transform import Rotation

import fem_battery as fb
from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID, Stencil, metric
from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.numerics.spaces import tabulate_space
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT

PAGE = Path(__file__).parents[3] / "docs/theory/weak-form.md"
C_0, D, T_PLUS, T, POROSITY = 1200.0, 3e-9, 0.3, 298.15, 0.4
ENERGIES = 9e3, 17e3
ELECTROLYTE = fb.Electrolyte(
    diffusivity_activation_energy=ENERGIES[0],
    conductivity_activation_energy=ENERGIES[1],
    concentration=C_0,
    diffusivity=D,
    conductivity="0.3 + 5e-4 * x",
    transference_number=T_PLUS,
)
JUNCTION = 2 * GAS_CONSTANT * T / FARADAY * (1 - T_PLUS)
AXES = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def tensors(axes):
    """B and sigma, with different principal axes."""
    turns = Rotation.from_euler("xyz", [[20, 35, 30], [-40, 10, -55]], degrees=True).as_matrix()
    principal = np.array([np.diag([0.1, 0.5, 0.3]), np.diag([7.0, 2.0, 4.0])])
    return (turns @ principal @ turns.mT)[:, :axes, :axes]


def scrambled_mesh(shape, n):
    """A smoothly bent box. Each cell lists its vertices in a random one of their valid orders."""
    axes, kind, random = AXES[shape], dolfinx.mesh.CellType[shape], np.random.default_rng(3)
    make = dolfinx.mesh.create_unit_square if axes == 2 else dolfinx.mesh.create_unit_cube
    plain = make(MPI.COMM_SELF, *[n] * axes, kind)
    x, cells = plain.geometry.x[:, :axes], plain.geometry.dofmaps[0]
    x = x + 0.15 * x * (1 - x) * np.cos(2 * np.roll(x, 1, axis=1) + 1)
    if cells.shape[1] == axes + 1:
        orders = np.array(list(itertools.permutations(range(axes + 1))))
    else:
        corners = basix.geometry(basix.CellType[shape]).astype(int)
        symmetries = itertools.product(itertools.permutations(range(axes)), corners)
        orders = np.array([(corners[:, p] ^ flip) @ 2 ** np.arange(axes) for p, flip in symmetries])
    cells = np.take_along_axis(cells, random.choice(orders, len(cells)), axis=1)
    numbers = random.permutation(len(x))
    geometry = ufl.Mesh(basix.ufl.element("P", shape, 1, shape=(axes,)))
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, numbers[cells], geometry, x[numbers.argsort()])


def weak_form(space):
    inverses = np.linalg.inv(tensors(space.points.shape[-1]))[:, None, None]
    stencil = Stencil(space, skew=True)
    porosity = np.full(space.weights.shape, POROSITY)
    return stencil, WeakForm.of(stencil, porosity, metric(space, inverses), ELECTROLYTE)


def at_nodes(state, nodes, reaction=0.0, temperature=T):
    given = {
        "salt": state[:nodes],
        "temperature": temperature,
        "open_share": 1,
        "hindrance": 1,
        "reaction": reaction,
    }
    return Nodal(*(np.zeros(nodes) + given.get(name, 0) for name in Nodal._fields))


@pytest.mark.parametrize(
    ("shape", "degree"),
    [("triangle", 2), ("quadrilateral", 2), ("tetrahedron", 1), ("hexahedron", 1)],
)
def test_the_residual_is_the_one_that_dolfinx_assembles_from_the_manuals_ufl(shape, degree):
    space = tabulate_space(scrambled_mesh(shape, 2), degree)
    vars(space)["lumped"] = np.zeros_like(space.lumped)  # UFL has one rule for all the terms
    mesh, fluxes, reference = space.function_space.mesh, space.function_space, space.reference
    nodal = basix.ufl.quadrature_element(shape, points=reference.nodes, weights=reference.weights)
    scalars = dolfinx.fem.functionspace(mesh, nodal)
    random, nodes = np.random.default_rng(5), space.weights.size

    def field(on, low, high):
        function = dolfinx.fem.Function(on)
        function.x.array[:] = random.uniform(low, high, function.x.array.size)
        return function

    u, phi, phi_s, rate, source = (field(scalars, 0.5, 1.5) for _ in range(5))
    q, j, j_s = (field(fluxes, -0.1, 0.1) for _ in range(3))
    rule = {"quadrature_points": reference.nodes, "quadrature_weights": reference.weights}
    pores, solid = (ufl.as_matrix(each.tolist()) for each in tensors(AXES[shape]))
    names = {
        "u": u,
        "phi": phi,
        "phi_s": phi_s,
        "du_dt": 1e-8 * rate,
        "S": source,
        "q": q,
        "j": j,
        "j_s": j_s,
    }
    names |= {
        "F": FARADAY,
        "R": GAS_CONSTANT,
        "T": T,
        "c_0": C_0,
        "D": D,
        "t_plus": T_PLUS,
        "porosity": POROSITY,
    }
    names |= {"B": pores, "sigma": solid, "kappa": 0.3 + 5e-4 * C_0 * u}
    names |= {"w": ufl.TestFunction(scalars), "v": ufl.TestFunction(fluxes)}
    names["dx"] = ufl.dx(metadata={"quadrature_rule": "custom", **rule})
    exec(re.search(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL)[1], names)
    # One form holds three equations, each with a switch, so that it is compiled once a space.
    on = dolfinx.fem.Constant(mesh, np.zeros(3))
    forms = dolfinx.fem.form(
        [sum(on[i] * each for i, each in enumerate(names[key])) for key in ("balances", "laws")],
        jit_options={"cffi_extra_compile_args": ["-O0"]},
    )

    at = scalars.dofmap.list.ravel()
    state = np.concatenate(
        [f.x.array[at] for f in (u, phi, phi_s)] + [f.x.array for f in (q, j, j_s)]
    )
    rest = np.zeros_like(state)
    ours, offset = np.zeros((2, state.size))
    form = weak_form(space)[1]
    rest[:nodes] = 1  # the electrolyte's two integrals have constants of their own
    form.residual(at_nodes(rest, nodes), T, rest, 0 * rest, offset)
    form.residual(
        at_nodes(state, nodes, source.x.array[at]), T, state, 1e-8 * rate.x.array[at], ours
    )
    ours = np.split(ours - offset, [3 * nodes])
    for i in (SALT, IONIC, SOLID):
        on.value[:] = np.eye(3)[i]
        balance, law = (dolfinx.fem.assemble_vector(each).array for each in forms)
        assert ours[0].reshape(3, -1)[i] == pytest.approx(balance[at], abs=1e-11)
        # The electrolyte's laws are splines, good to about this; the solid's law is exact.
        assert ours[1].reshape(3, -1)[i] == pytest.approx(law, abs=1e-11 if i == SOLID else 1e-6)


def temperature(x, warming):
    return T + warming * np.cos(2 * x[..., 0] + x[..., 1])


def manufactured(x, warming):
    """u, phi and phi_s, which are at rest on the boundary; and q, j and j_s."""

    def scalars(x):
        bump = np.sin(np.pi * x).prod(axis=-1)
        return np.array([1 + 0.4 * bump, 0.2 * bump * x[..., 0], bump * np.exp(x[..., 1])])

    steps = 1e-30j * np.eye(x.shape[-1])
    du, dphi, dphi_s = np.stack([scalars(x + step).imag / 1e-30 for step in steps], axis=-1)
    (b, sigma), u = tensors(x.shape[-1]), scalars(x)[0][..., None]
    local = temperature(x, warming)[..., None]
    faster_salt, faster_ions = (np.exp(e / GAS_CONSTANT * (1 / T - 1 / local)) for e in ENERGIES)
    j = -faster_ions * (0.3 + 5e-4 * C_0 * u) * (dphi - JUNCTION * local / T * du / u) @ b
    q = -faster_salt * FARADAY * C_0 * D * du @ b - (1 - T_PLUS) * j
    return scalars(x), np.array([q, j, -dphi_s @ sigma])


def manufactured_errors(shape, degree, n, warming):
    space = tabulate_space(scrambled_mesh(shape, n), degree)
    stencil, form = weak_form(space)
    x, nodes = space.points, space.weights.size
    exact, fluxes = manufactured(x, warming)
    divergence = sum(
        (manufactured(x + step, warming)[1] - manufactured(x - step, warming)[1])[..., axis] / 2e-5
        for axis, step in enumerate(1e-5 * np.eye(x.shape[-1]))
    )
    state, sources, residual = np.zeros((3, 3 * (nodes + space.flux_size)))
    state[:nodes], rate, local = 1, np.zeros(nodes), temperature(x, warming).ravel()
    form.residual(at_nodes(state, nodes), T, state, rate, sources)  # the boundary terms
    sources[: 3 * nodes] = (space.weights * divergence).ravel()

    numbers = np.split(np.arange(state.size), [3 * nodes])
    pattern = tuple(stencil.pattern(*(each.reshape(3, -1) for each in numbers)))
    entries = np.zeros(stencil.size)
    slopes = stencil.slopes(entries, form.solid_masses)
    for _ in range(6 if warming else 4):
        nodal = at_nodes(state, nodes, temperature=local)
        form.residual(nodal, T, state, rate, residual)
        form.linearise(nodal, T, state, 0.0, slopes)
        jacobian = scipy.sparse.csc_array((entries, pattern))
        jacobian.eliminate_zeros()
        # Without a reaction the solid is on its own.
        for fields in ([SOLID], [SALT, IONIC]):
            block = np.concatenate([each.reshape(3, -1)[fields].ravel() for each in numbers])
            step = scipy.sparse.linalg.spsolve(
                jacobian[block][:, block], (residual - sources)[block]
            )
            state[block] -= step

    found = [space.flux_at_nodes(each) for each in state[3 * nodes :].reshape(3, -1)]
    squares = (
        (state[: 3 * nodes].reshape(exact.shape) - exact) ** 2,
        ((found - fluxes) ** 2).sum(-1),
    )
    return np.sqrt((np.array(squares) * space.weights).sum(axis=(2, 3)))


@pytest.mark.parametrize(
    ("shape", "degree", "sizes", "warming"),
    [
        ("triangle", 1, (6, 12), 0),
        ("triangle", 2, (4, 8), 0),
        ("quadrilateral", 1, (6, 12), 0),
        ("quadrilateral", 2, (4, 8), 0),
        ("quadrilateral", 2, (4, 8), 25),  # K, from node to node
        ("tetrahedron", 1, (2, 3), 0),
        ("hexahedron", 1, (2, 3), 0),
    ],
)
def test_a_manufactured_solution_with_rotated_tensors_converges_at_its_order(
    shape, degree, sizes, warming
):
    coarse, fine = (manufactured_errors(shape, degree, n, warming) for n in sizes)
    scalars, fluxes = np.log(coarse / fine) / np.log(sizes[1] / sizes[0])
    # The order is k + 1. At the Gauss points of boxes it is up to one more.
    # The margins allow for such coarse meshes.
    for rates in (scalars, fluxes):
        assert (degree + 0.8 < rates).all() and (rates < degree + 2.2).all()
