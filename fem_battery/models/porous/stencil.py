"""Which of the mixed form's unknowns meet in an element, and where its Jacobian's entries lie."""

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.spaces import MixedSpace
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.structs import table_type

# Each scalar, and the flux whose divergence stands in its balance.
SALT, IONIC, SOLID = range(3)

# A link is a node and a flux that meet. Its products are those of that flux with each trial flux at
# that node, in their mass matrix; they are listed link after link.
LINK = table_type(**dict.fromkeys(("node", "flux", "first", "end"), np.uint32))
PRODUCT = table_type(trial=np.uint32, pair=np.uint32)


class Slopes(NamedTuple):
    """The Jacobian's blocks that change, as ``[cell, pair]``, ``[cell, link]`` or ``[node]``."""

    diffusion_by_q: Array
    diffusion_by_j: Array
    ohm_by_j: Array
    diffusion_by_salt: Array
    ohm_by_salt: Array
    storage: Array
    charge_by: Array  # [scalar, node]
    electrons_by: Array
    salt_by: Array  # [phi or phi_s, node]; with no double layer, it has no rows


# The blocks as (equation, unknown). In each list, those of ``Slopes`` come first.
_FLUX_BY_FLUX = (SALT, SALT), (SALT, IONIC), (IONIC, IONIC), (SOLID, SOLID)
_FLUX_BY_SCALAR = (SALT, SALT), (IONIC, SALT), (IONIC, IONIC), (SOLID, SOLID)
_SCALAR_BY_FLUX = (SALT, SALT), (IONIC, IONIC), (SOLID, SOLID)
_SCALAR_BY_SCALAR = (SALT, SALT), *((row, column) for row in (IONIC, SOLID) for column in range(3))
_CHARGING = (SALT, IONIC), (SALT, SOLID)  # which follow those where there is a double layer


class Stencil:
    """Without ``skew``, fluxes along different axes do not meet.

    With ``charging``, a double layer makes the salt's balance depend on the potentials.
    """

    def __init__(self, space: MixedSpace, skew: bool, charging: bool = False) -> None:
        reference, self.space, self.charging = space.reference, space, charging
        self._nodal = _SCALAR_BY_SCALAR + (_CHARGING if charging else ())
        links, chosen = (
            reference.links,
            np.flatnonzero(skew | (reference.terms[3] == reference.terms[4])),
        )
        link = np.zeros(reference.divergence.shape, dtype=np.int64)
        link[*links] = np.arange(links.shape[1])
        # The lumping reaches from a node to the fluxes on its line, all of which it is linked to.
        linked = link[*reference.terms[:2, chosen]]
        self.chosen = chosen[np.argsort(linked, kind="stable")]
        self.pairs, pair = np.unique(reference.terms[1:3, self.chosen], axis=1, return_inverse=True)
        self.products = np.array(
            list(zip(reference.terms[2, self.chosen], pair.ravel(), strict=True)), PRODUCT
        )
        ends = np.cumsum(np.bincount(linked, minlength=links.shape[1]))
        self.links = np.array(list(zip(*links, [0, *ends], ends, strict=False)), LINK)
        self.divergence = reference.divergence[*links] * space.signs.take(links[1], 1)
        sizes = [self.pairs.shape[1], self.links.size, self.links.size, space.weights.shape[1]]
        counts = map(len, (_FLUX_BY_FLUX, _FLUX_BY_SCALAR, _SCALAR_BY_FLUX, self._nodal))
        self._shapes = [(n, len(space.dofs), size) for n, size in zip(counts, sizes, strict=True)]
        self._ends = np.cumsum([0, *map(np.prod, self._shapes)]).tolist()
        self.size = self._ends[-1]

    def on(self, space: MixedSpace) -> "Stencil":
        """The same, on its mesh after a stretch along the axes."""
        other = copy.copy(self)
        other.space = space
        return other

    def masses(self, metric: Array) -> Array:
        """Each product's share of (K v, v'), as ``[cell, product]``, from ``metric`` of K."""
        reference, signs = self.space.reference, self.space.signs
        node, test, trial, r, s = reference.terms[:, self.chosen]
        lumping = self.space.lumped[:, r] * reference.lumping[self.chosen]
        masses = metric[:, node, r, s] * (reference.products[self.chosen] + lumping)
        return np.ascontiguousarray(masses * signs[:, test] * signs[:, trial])

    def pattern(self, scalars: Indices, fluxes: Indices) -> Indices:
        """The row and column of each of the Jacobian's entries, given each unknown's number."""
        node = scalars.reshape(3, *self.space.weights.shape)
        flux = fluxes[:, self.space.dofs]
        (test, trial), (linked_node, linked_flux) = self.pairs, self.space.reference.links
        blocks = [(flux[i][:, test], flux[j][:, trial]) for i, j in _FLUX_BY_FLUX]
        blocks += [(flux[i][:, linked_flux], node[j][:, linked_node]) for i, j in _FLUX_BY_SCALAR]
        blocks += [(node[i][:, linked_node], flux[j][:, linked_flux]) for i, j in _SCALAR_BY_FLUX]
        blocks += [(node[i], node[j]) for i, j in self._nodal]
        return np.hstack([np.reshape(block, (2, -1)) for block in blocks])

    def blocks(self, entries: NDArray) -> list[NDArray]:
        """Views of the four lists of blocks, each as ``[block, cell, pair or link or node]``."""
        parts = zip(self._ends, self._ends[1:], self._shapes, strict=False)
        return [entries[first:end].reshape(shape) for first, end, shape in parts]

    def slopes(self, entries: Array, solid_masses: Array) -> Slopes:
        """Write the constant blocks at the start of ``entries``, and give views of the others."""
        fluxes, drives, divergences, scalars = self.blocks(entries)
        np.add.at(fluxes[-1].T, self.products["pair"], solid_masses.T)
        drives[2:], divergences[:] = -self.divergence, self.divergence
        nodal = scalars.reshape(len(scalars), self.space.weights.size)
        return Slopes._make([*fluxes[:3], *drives[:2], nodal[0], *np.split(nodal[1:], [3, 6])])


def metric(space: MixedSpace, tensor: Array) -> Array:
    """A tensor K as the reference element sees it: J^T K J / |det J|."""
    return space.piola.mT @ tensor @ space.jacobians


def is_skew(metrics: Array) -> bool:
    """Whether any of these couples two axes by more than rounding."""
    scales = np.sqrt(np.abs(np.diagonal(metrics, axis1=-1, axis2=-2)))
    coupling = np.abs(np.triu(metrics, 1))
    return bool((coupling > 1e-9 * scales[..., None] * scales[..., None, :]).any())
