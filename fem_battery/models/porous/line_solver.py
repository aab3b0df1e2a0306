"""The direct solver of the P2D model, which leaves only two fluxes to be solved for.

With D the divergence, a Newton step for the fields of ``weak_form`` obeys

    salt       s n + D q = r                  diffusion  A_qq q + A_qj j + G_q n = r
    charge     D j - alpha n - beta d = r     Ohm        A_jj j + G_j n - D^T phi = r
    electrons  D j_s + alpha n + beta d = r   solid Ohm  A_ss j_s - D^T phi_s = r

where d = phi_s - phi. On a line, the total current j + j_s is an integral of the right-hand side,
plus the terminal's current. The first two balances then give n and d at each node from the fluxes,
and so hold to rounding. What is left is diffusion and the difference of the two Ohm's laws, for q
and j. That matrix is a mass plus a Laplacian, and needs no pivoting while beta is positive. A
phase change can turn it negative; a small pivot then fails the time step, which is tried shorter.
Ohm's law gives phi.

A double layer adds gamma d to the salt's balance. Adding g = gamma/beta times the charge's takes
that out again, and leaves (s - g alpha) n + D q + g D j.

The kernels take several elements at a time. An element's fluxes are its left end's, its right
end's, and then the inner ones.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.circuit import CHARGE, CURRENT, TEMPERATURE, VOLTAGE
from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID
from fem_battery.numerics.lanes import LANES, get, in_lanes, put, zeros
from fem_battery.numerics.vectors import combine, copy
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import formula, lean_kernel
from fem_battery.support.structs import with_methods

# An element's blocks, as [flux, flux] or [flux, node]. The rows of NODAL are s, alpha and beta.
# The last three are what the salt's and the charge's right-hand sides add to those of q and j.
_QQ, _QJ, _JJ, _SS, _GQ, _GJ, _NODAL, _Q_BY_SALT, _J_BY_SALT, _J_BY_CHARGE = range(10)
_LAYER = 10  # a block more, whose first row is gamma, if there is a double layer
# An element's unknowns, or their equations; and room for two vectors more.
_N, _PHI, _PHI_S, _Q, _J, _J_S, _TOTAL, _WORK = range(8)
_LEFT, _RIGHT = range(2)
_S, _ALPHA, _BETA = range(3)
# The entries of no element, in the order of ``Layout.pattern``: the solid's Ohm's law at the
# terminal, the current's own equation, the circuit's ``PATTERN``, and a foil's four.
_OHM_BY_V, _OHM_BY_I, _I_BY_J_S, _I_BY_I, _LOAD_BY_I, _LOAD_BY_V, _COUNT_BY_I = range(7)
_COUNT_BY_COUNT, _HEAT_BY_T, _FOIL_BY_Q, _Q_BY_FOIL, _J_BY_FOIL, _J_BY_J = range(7, 13)
_FOIL = 4  # its unknown follows the circuit's
# beta is at least this share of the line's own conductance, or 1/beta would swamp the rest.
_INERT = 1e-13


class Chain(NamedTuple):
    """The elements of a line. Element e is lane ``e % LANES`` of group ``e // LANES``."""

    order: Indices  # from left to right
    divergence: Array  # [node, flux]
    integral: Array  # [flux, node]: the flux with a given divergence, and zero at the right end
    entries: NDArray  # two rows: places among the Jacobian's entries, and among the blocks
    unknowns: NDArray  # two rows: the free unknowns, and one place for each among the elements'
    solved: Array  # [group, q and j in turn, lane]: 1, or 0 where the flux is known
    ionic: Array  # [group, flux, lane]: 1 where j is the total current
    current: int  # the first of the circuit's unknowns
    outer: int  # the first of the entries that belong to no element


@with_methods
class LineSolver(NamedTuple):
    chain: Chain
    blocks: Array  # [group, block, row, column, lane]
    matrix: Array  # [group, row, column, lane] for q and j in turn; then its factors
    given: Array  # [group, equation, node or flux, lane]
    found: Array
    x: Array  # [group, q and j in turn, lane]
    outer: Array  # the entries of the terminal, the circuit and any foil
    by_current: Array  # the solution for a unit current through the terminal

    @classmethod
    def of(cls, layout: Layout) -> "LineSolver":
        chain = _chain(layout)
        groups, size, _ = chain.ionic.shape
        return cls(
            chain,
            in_lanes(groups, _LAYER + layout.stencil.charging, size, size),
            in_lanes(groups, 2 * size, 2 * size),
            in_lanes(groups, _WORK + 1, size),
            in_lanes(groups, _WORK + 1, size),
            in_lanes(groups, 2 * size),
            np.zeros(_J_BY_J + 1 if layout.half else _FOIL_BY_Q),
            np.zeros(layout.size),
        )

    @lean_kernel
    def factor(self, entries: Array) -> None:
        chain, blocks = self.chain, self.blocks.flat
        for k in range(chain.entries.shape[1]):
            blocks[chain.entries[1, k]] = entries[chain.entries[0, k]]
        copy(entries[chain.outer :], self.outer)
        resistance = 0.0
        for e in chain.order:
            resistance += self.blocks[e // LANES, _JJ, _LEFT, _LEFT, e % LANES]
        for e in chain.order:
            beta = self.blocks[e // LANES, _NODAL, _BETA, :, e % LANES]
            for n in range(len(chain.divergence)):
                if abs(beta[n]) * resistance < _INERT:
                    beta[n] = _INERT / resistance
        for g in range(len(self.matrix)):
            self._assemble(g)
            _factor_inside(self.matrix, g)
        _factor_vertices(self.matrix, chain.order)
        self.by_current.fill(0.0)
        self._solve_at(1.0, self.by_current)

    @lean_kernel
    def solve(self, rhs: Array) -> None:
        outer, own, unit = (
            self.outer,
            rhs[self.chain.current :],
            self.by_current[self.chain.current :],
        )
        load, charge, heat = own[VOLTAGE], own[CHARGE], own[TEMPERATURE]
        self._solve_at(0.0, rhs)
        load -= outer[_LOAD_BY_I] * own[CURRENT] + outer[_LOAD_BY_V] * own[VOLTAGE]
        slope = outer[_LOAD_BY_I] * unit[CURRENT] + outer[_LOAD_BY_V] * unit[VOLTAGE]
        combine(1.0, rhs, load / slope, self.by_current, rhs)
        own[CHARGE] = (charge - outer[_COUNT_BY_I] * own[CURRENT]) / outer[_COUNT_BY_COUNT]
        own[TEMPERATURE] = heat / outer[_HEAT_BY_T]

    def _assemble(self, g: int) -> None:
        """The row of a known flux only says so.

        s and beta are replaced by their inverses, and gamma by g.
        """
        blocks, divergence, solved = self.blocks, self.chain.divergence, self.chain.solved
        nodes, size = divergence.shape
        for n in range(self._charged()):
            share = get(blocks, g, _LAYER, 0, n) / get(blocks, g, _NODAL, _BETA, n)
            storage = get(blocks, g, _NODAL, _S, n) - share * get(blocks, g, _NODAL, _ALPHA, n)
            put(share, blocks, g, _LAYER, 0, n)
            put(storage, blocks, g, _NODAL, _S, n)
        for n in range(nodes):
            per_s, per_beta = (
                1.0 / get(blocks, g, _NODAL, _S, n),
                1.0 / get(blocks, g, _NODAL, _BETA, n),
            )
            put(per_s, blocks, g, _NODAL, _S, n)
            put(per_beta, blocks, g, _NODAL, _BETA, n)
            for a in range(size):
                by_charge = divergence[n, a] * per_beta
                by_salt = get(blocks, g, _GJ, a, n) - by_charge * get(blocks, g, _NODAL, _ALPHA, n)
                put(get(blocks, g, _GQ, a, n) * per_s, blocks, g, _Q_BY_SALT, a, n)
                put(by_salt * per_s, blocks, g, _J_BY_SALT, a, n)
                put(by_charge, blocks, g, _J_BY_CHARGE, a, n)
        for a in range(size):
            of_q, of_j = get(solved, g, 2 * a), get(solved, g, 2 * a + 1)
            for b in range(size):
                qq, jq = get(blocks, g, _QQ, a, b), zeros()
                jj = get(blocks, g, _JJ, a, b) + get(blocks, g, _SS, a, b)
                for n in range(nodes):
                    qq -= get(blocks, g, _Q_BY_SALT, a, n) * divergence[n, b]
                    jq -= get(blocks, g, _J_BY_SALT, a, n) * divergence[n, b]
                    jj += get(blocks, g, _J_BY_CHARGE, a, n) * divergence[n, b]
                qj = get(blocks, g, _QJ, a, b)
                for n in range(self._charged()):
                    drawn = get(blocks, g, _LAYER, 0, n) * divergence[n, b]
                    qj -= get(blocks, g, _Q_BY_SALT, a, n) * drawn
                    jj -= get(blocks, g, _J_BY_SALT, a, n) * drawn
                one = 1.0 if a == b else 0.0
                put(of_q * qq + (1.0 - of_q) * one, self.matrix, g, 2 * a, 2 * b)
                put(of_q * qj, self.matrix, g, 2 * a, 2 * b + 1)
                put(of_j * jq, self.matrix, g, 2 * a + 1, 2 * b)
                put(of_j * jj + (1.0 - of_j) * one, self.matrix, g, 2 * a + 1, 2 * b + 1)

    def _charged(self) -> int:
        """How many of an element's nodes have a gamma."""
        return len(self.chain.divergence) if self.blocks.shape[1] > _LAYER else 0

    def _solve_at(self, terminal: float, rhs: Array) -> None:
        """Solve with this j_s at the positive terminal, in place of the load's equation."""
        chain, own, outer = self.chain, rhs[self.chain.current :], self.outer
        given, found, leaving = self.given.flat, self.found.flat, own[CURRENT]
        for k in range(chain.unknowns.shape[1]):
            given[chain.unknowns[1, k]] = rhs[chain.unknowns[0, k]]
        self._find_total(terminal)
        for g in range(len(self.x)):
            self._reduce(g)
        first, last = chain.order[0], chain.order[-1]
        if own.size > _FOIL:  # a foil's equation gives q there
            self.x[first // LANES, 0, first % LANES] = own[_FOIL] / outer[_FOIL_BY_Q]
        _solve_vertices(self.matrix, chain.order, self.x)
        for g in range(len(self.x)):
            self._recover(g)
        foil = self._find_levels()
        rhs.fill(0.0)
        for k in range(chain.unknowns.shape[1]):
            rhs[chain.unknowns[0, k]] = found[chain.unknowns[1, k]]
        own[CURRENT] = (leaving - outer[_I_BY_J_S] * terminal) / outer[_I_BY_I]
        fall = self._solid_ohm(last, _RIGHT) - outer[_OHM_BY_I] * own[CURRENT]
        own[VOLTAGE] = fall / outer[_OHM_BY_V]
        own[_FOIL:].fill(foil)

    def _find_total(self, terminal: float) -> None:
        """Integrate from the terminal. Each element's value at its right end is left in WORK."""
        given, found, order = self.given, self.found, self.chain.order
        for k in range(order.size - 1, -1, -1):
            g, lane = order[k] // LANES, order[k] % LANES
            found[g, _WORK, 0, lane] = terminal
            for n in range(len(self.chain.divergence)):
                terminal -= given[g, _PHI, n, lane] + given[g, _PHI_S, n, lane]

    def _reduce(self, g: int) -> None:
        """Write the right-hand sides of q and j, and eliminate the inner fluxes from them."""
        chain, blocks, given, found, x = self.chain, self.blocks, self.given, self.found, self.x
        nodes, size = chain.divergence.shape
        for n in range(self._charged()):
            drawn = get(blocks, g, _LAYER, 0, n) * get(given, g, _PHI, n)
            put(get(given, g, _N, n) + drawn, found, g, _N, n)
        of_salt = found if self._charged() else given
        for a in range(size):
            total = get(found, g, _WORK, 0)
            for n in range(nodes):
                total += chain.integral[a, n] * (get(given, g, _PHI, n) + get(given, g, _PHI_S, n))
            put(total, found, g, _TOTAL, a)
        for a in range(size):
            q, j = get(given, g, _Q, a), get(given, g, _J, a) - get(given, g, _J_S, a)
            for n in range(nodes):
                salt = get(of_salt, g, _N, n)
                q -= get(blocks, g, _Q_BY_SALT, a, n) * salt
                j -= get(blocks, g, _J_BY_SALT, a, n) * salt
                j += get(blocks, g, _J_BY_CHARGE, a, n) * get(given, g, _PHI, n)
            for b in range(size):
                j += get(blocks, g, _SS, a, b) * get(found, g, _TOTAL, b)
            known = get(chain.ionic, g, a) * get(found, g, _TOTAL, a)
            put(get(chain.solved, g, 2 * a) * q, x, g, 2 * a)
            put(get(chain.solved, g, 2 * a + 1) * j + known, x, g, 2 * a + 1)
        for i in range(2 * size - 2, -1, -1):
            value = get(x, g, i)
            for k in range(2 * size - 1, max(i, 3), -1):
                value -= get(self.matrix, g, i, k) * get(x, g, k)
            put(value, x, g, i)

    def _recover(self, g: int) -> None:
        """Find all else from the vertices' fluxes, but for a constant in both potentials."""
        chain, blocks, given, found, x = self.chain, self.blocks, self.given, self.found, self.x
        nodes, size = chain.divergence.shape
        for i in range(4, 2 * size):
            value = get(x, g, i)
            for k in range(i):
                value -= get(self.matrix, g, i, k) * get(x, g, k)
            put(value * get(self.matrix, g, i, i), x, g, i)
        for n in range(nodes):
            salt, reaction = get(given, g, _N, n), 0.0 - get(given, g, _PHI, n)
            for a in range(size):
                salt -= chain.divergence[n, a] * get(x, g, 2 * a)
                reaction += chain.divergence[n, a] * get(x, g, 2 * a + 1)
            if self._charged():
                salt -= get(blocks, g, _LAYER, 0, n) * reaction
            salt = salt * get(blocks, g, _NODAL, _S, n)
            drop = (reaction - get(blocks, g, _NODAL, _ALPHA, n) * salt) * get(
                blocks, g, _NODAL, _BETA, n
            )
            put(salt, found, g, _N, n)
            put(drop, found, g, _PHI_S, n)
        for a in range(size):
            fall, j = 0.0 - get(given, g, _J, a), get(x, g, 2 * a + 1)
            for b in range(size):
                fall += get(blocks, g, _JJ, a, b) * get(x, g, 2 * b + 1)
            for n in range(nodes):
                fall += get(blocks, g, _GJ, a, n) * get(found, g, _N, n)
            put(fall, found, g, _WORK, a)
            put(get(x, g, 2 * a), found, g, _Q, a)
            put(j, found, g, _J, a)
            put(get(found, g, _TOTAL, a) - j, found, g, _J_S, a)
        for n in range(nodes):
            phi = zeros()
            for a in range(size):
                phi += chain.integral[a, n] * get(found, g, _WORK, a)
            put(phi, found, g, _PHI, n)
            put(phi + get(found, g, _PHI_S, n), found, g, _PHI_S, n)

    def _find_levels(self) -> float:
        """Add those constants, from the grounded terminal on. It gives any foil's concentration."""
        chain, found, outer, foil = self.chain, self.found, self.outer, 0.0
        nodes, size = chain.divergence.shape
        if outer.size > _FOIL_BY_Q:
            g, lane = chain.order[0] // LANES, chain.order[0] % LANES
            blocks, foil = self.blocks[g, :, _LEFT, :, lane], self.given[g, _Q, _LEFT, lane]
            for a in range(size):
                foil -= blocks[_QQ, a] * found[g, _Q, a, lane]
                foil -= blocks[_QJ, a] * found[g, _J, a, lane]
                foil -= blocks[_GQ, a] * found[g, _N, a, lane]
            foil /= outer[_Q_BY_FOIL]
            level = -outer[_J_BY_FOIL] * foil - outer[_J_BY_J] * found[g, _J, _LEFT, lane]
        else:
            level = self._solid_ohm(chain.order[0], _LEFT)
        for e in chain.order:
            g, lane = e // LANES, e % LANES
            for n in range(nodes):
                found[g, _PHI, n, lane] += level
                found[g, _PHI_S, n, lane] += level
            for a in range(size):
                level -= found[g, _WORK, a, lane]
        return foil

    def _solid_ohm(self, e: int, end: int) -> float:
        """What that law leaves over at one end of an element."""
        g, lane, divergence = e // LANES, e % LANES, self.chain.divergence
        left = self.given[g, _J_S, end, lane]
        for a in range(divergence.shape[1]):
            left -= self.blocks[g, _SS, end, a, lane] * self.found[g, _J_S, a, lane]
        for n in range(len(divergence)):
            left += divergence[n, end] * self.found[g, _PHI_S, n, lane]
        return left


@formula
def _factor_inside(matrix: Array, g: int) -> None:
    """Eliminate from the last unknown down to the vertices' four, and invert the pivots."""
    for k in range(matrix.shape[1] - 1, 3, -1):
        inverse = 1.0 / get(matrix, g, k, k)
        put(inverse, matrix, g, k, k)
        for i in range(k):
            ratio = get(matrix, g, i, k) * inverse
            put(ratio, matrix, g, i, k)
            for j in range(k):
                put(get(matrix, g, i, j) - ratio * get(matrix, g, k, j), matrix, g, i, j)


@formula
def _factor_vertices(matrix: Array, order: Indices) -> None:
    """Go on from right to left, each element handing its left end to its neighbour."""
    for place in range(order.size - 1, -1, -1):
        own = matrix[order[place] // LANES, :, :, order[place] % LANES]
        for k in range(3, 1 if place else -1, -1):
            own[k, k] = 1 / own[k, k]
            for i in range(k):
                own[i, k] *= own[k, k]
                for j in range(k):
                    own[i, j] -= own[i, k] * own[k, j]
        before = matrix[order[place - 1] // LANES, :, :, order[place - 1] % LANES]
        for i in range(2 if place else 0):
            for j in range(2):
                before[2 + i, 2 + j] += own[i, j]


@formula
def _solve_vertices(matrix: Array, order: Indices, x: Array) -> None:
    q = j = 0.0
    for place in range(order.size - 1, -1, -1):
        g, lane = order[place] // LANES, order[place] % LANES
        own, ends = matrix[g, :, :, lane], x[g, :, lane]
        ends[3] += j
        ends[2] += q - own[2, 3] * ends[3]
        q = ends[0] - own[0, 2] * ends[2] - own[0, 3] * ends[3]
        j = ends[1] - own[1, 2] * ends[2] - own[1, 3] * ends[3]
    own = matrix[order[0] // LANES, :, :, order[0] % LANES]
    q = (q - own[0, 1] * j) * own[0, 0]
    j = (j - own[1, 0] * q) * own[1, 1]
    for e in order:
        own, ends = matrix[e // LANES, :, :, e % LANES], x[e // LANES, :, e % LANES]
        ends[0], ends[1] = q, j
        q = ends[2] = (ends[2] - own[2, 0] * q - own[2, 1] * j) * own[2, 2]
        j = ends[3] = (ends[3] - own[3, 0] * ends[0] - own[3, 1] * j - own[3, 2] * q) * own[3, 3]


@functools.lru_cache(maxsize=32)
def _chain(layout: Layout) -> Chain:
    space, stencil = layout.space, layout.stencil
    (count, nodes), size = space.weights.shape, space.dofs.shape[1]
    groups, order = -(-count // LANES), np.argsort(space.points[:, 0, 0])

    def places(*shape: int) -> Indices:
        """Those of an array [group, *shape, lane], as [element, *shape]."""
        every = np.arange(groups * np.prod(shape) * LANES).reshape(groups, *shape, LANES)
        return np.moveaxis(every, -1, 1).reshape(-1, *shape)[:count]

    masses, drives, _, nodal = stencil.blocks(np.arange(stencil.size))
    sources = np.full((count, _LAYER + stencil.charging, size, size), -1)
    sources[:, :_GQ] = masses.reshape(4, count, size, size).swapaxes(0, 1)
    sources[:, _GQ:_NODAL, :, :nodes] = (
        drives[:2].reshape(2, count, nodes, size).transpose(1, 0, 3, 2)
    )
    sources[:, _NODAL, :3, :nodes] = nodal[[0, 4 + SALT, 4 + SOLID]].swapaxes(
        0, 1
    )  # as in ``Slopes``
    sources[:, _LAYER:, 0, :nodes] = nodal[-1][:, None]
    entries = np.array([sources[sources >= 0], places(*sources.shape[1:])[sources >= 0]], np.uintp)

    numbers = np.full((count, _WORK + 1, size), -1)
    numbers[:, :_Q, :nodes] = layout.scalars.reshape(3, count, nodes).swapaxes(0, 1)
    numbers[:, _Q:_TOTAL] = layout.fluxes[:, space.dofs].swapaxes(0, 1)
    kept = layout.free[numbers] & (numbers >= 0)
    free = kept[:, _Q:_TOTAL].swapaxes(0, 1).copy()
    kept[order[:-1], _Q:, _RIGHT] = False  # the neighbour has that one
    unknowns = np.array([numbers[kept], places(*numbers.shape[1:])[kept]], np.uintp)

    solved, ionic = in_lanes(groups, 2 * size), in_lanes(groups, size)
    free[SALT, order[0], _LEFT] = False  # a foil gives q there
    solved.flat[places(size, 2)] = np.stack([free[SALT], free[IONIC] & free[SOLID]], axis=-1)
    ionic.flat[places(size)] = free[IONIC] & ~free[SOLID]
    divergence, integral = np.ascontiguousarray(space.reference.divergence), np.zeros((size, nodes))
    integral[np.arange(size) != _RIGHT] = np.linalg.inv(np.delete(divergence, _RIGHT, axis=1))
    return Chain(
        order, divergence, integral, entries, unknowns, solved, ionic, layout.current, stencil.size
    )
