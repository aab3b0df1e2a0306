"""What films do to the pores that they fill: the salt concentrates, and B falls.

With eps/eps_0 the share that is still open, B = B_0 (eps/eps_0)^b, where b = ln B_0 / ln eps_0. Of
a tensor, B_0 is the entry through the thickness, and all fall alike. An electrode's ``Coating``
replaces that law, and changes the reacting area too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.domain import Medium
from fem_battery.numerics.splines import Spline, lookup, tabulate
from fem_battery.parameters.ageing import Coating
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

# Pores count as closed when this share of them is left.
CLOSED = 0.01


@with_methods
class FillingPores(NamedTuple):
    nodes: Indices  # at which they may fill
    exponents: Array  # b
    transport: Spline  # a coating's B/B_0 against the open share; empty for the power law
    area: Spline  # and its a/a_0
    closed: float

    @classmethod
    def of(cls, medium: Medium, nodes: Indices, coating: Coating | None) -> "FillingPores":
        if coating:
            shares = np.divide(coating.porosity, coating.porosity[0])[::-1]
            ratios = (_ratio(shares, each) for each in (coating.transport, coating.surface_area))
            return cls(nodes, np.zeros(0), next(ratios), next(ratios), max(shares.item(0), CLOSED))
        axes = medium.inverse_transport.shape[-1]
        transport = np.linalg.inv(medium.inverse_transport.reshape(-1, axes, axes)[nodes])[:, 0, 0]
        porosity = np.minimum(medium.porosity.ravel()[nodes], 1 - 1e-9)
        none = np.zeros((0, 0))
        return cls(nodes, np.log(transport) / np.log(porosity), none, none, CLOSED)

    @lean_kernel
    def narrow(self, nodal: Nodal) -> None:
        """From ``open_share``. Closed pores give NaN, so that no time step goes past them."""
        for i, n in enumerate(self.nodes):
            share = nodal.open_share[n]
            nodal.salt[n] /= share
            if not share > self.closed:
                nodal.hindrance[n] = math.nan
            elif self.transport.size:
                nodal.hindrance[n] = 1 / lookup(self.transport, share)[0]
                nodal.exposed[n] = lookup(self.area, share)[0]
            else:
                nodal.hindrance[n] = math.exp(-self.exponents[i] * math.log(share))


def _ratio(shares: Array, column: Sequence[float]) -> Spline:
    """By a monotone cubic in the logarithms, which is exact for a power law."""
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(np.log(shares), np.log(np.divide(column, column[0])[::-1]))
    return tabulate(lambda share: np.exp(curve(np.log(share))), shares[0], 1, knots=list(shares))
