"""An electrolyte whose laws have T in them, in a temperature field.

The kernels read such laws at one temperature, the mean. Each node's are then moved to its own by
four factors. Theta stays the mean's, since its gradient must be that of the concentration alone.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.physics.transport import SaltTransport
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel
from fem_battery.support.structs import with_methods

_DIFFUSION, _RESISTIVITY, _ANIONS, _JUNCTION = range(4)
_SPACING = 10.0  # K, between the temperatures at which the laws are read
_Fields = NamedTuple("_Fields", [*WeakForm.__annotations__.items(), ("factors", Array)])  # type: ignore[misc]


@with_methods
class LocalForm(_Fields):
    """A ``WeakForm`` with ``factors``, as ``[law, node]``: each law at the node over the mean's."""

    fields, warm_to, _find_at_mean = WeakForm.fields, WeakForm.warm_to, WeakForm._find_laws
    residual, linearise = WeakForm.residual, WeakForm.linearise

    def _find_laws(self, cell: int, nodal: Nodal, temperature: float) -> np.uintp:
        """The factors' slopes in the salt are left out."""
        first = self._find_at_mean(cell, nodal, temperature)  # type: ignore[misc]
        for n in range(self.laws.size):  # type: ignore[attr-defined]
            at, node, factors = self.laws[n], first + np.uintp(n), self.factors  # type: ignore[attr-defined]
            at.slowness /= factors[_DIFFUSION, node]
            at.rho *= factors[_RESISTIVITY, node]
            at.d_rho *= factors[_RESISTIVITY, node]
            at.t_minus *= factors[_ANIONS, node]
            junction = factors[_JUNCTION, node] * nodal.temperature[node] / temperature
            at.warm = (junction - 1) * at.d_psi / at.d_theta
        return first


def find_factors(laws: SaltTransport, nodal: Nodal, mean: float, out: Array) -> None:
    """By a polynomial in T over this rank's nodes. It leaves ``laws`` at the mean."""
    low, high = nodal.temperature.min(initial=mean), nodal.temperature.max(initial=mean) + 1e-3
    if not high - low < 1e3:  # an iterate that will be rejected
        out.fill(np.nan)
        return
    points = chebyshev.chebpts1(3 + int((high - low) / _SPACING))
    scaled = (2 * nodal.temperature - low - high) / (high - low)
    degree, values, found = points.size - 1, np.empty_like(out), np.zeros_like(out)
    shares = chebyshev.chebvander(scaled, degree) @ np.linalg.inv(
        chebyshev.chebvander(points, degree)
    )
    for point, share in zip(points, shares.T, strict=True):
        _read(laws, (low + high + point * (high - low)) / 2, nodal.salt, values)
        found += share * values
    _read(laws, mean, nodal.salt, values)
    out.fill(1.0)
    np.divide(found, values, out=out, where=values != 0)


@lean_kernel
def _read(laws: SaltTransport, temperature: float, salt: Array, out: Array) -> None:
    laws.follow(temperature)
    for n, u in enumerate(salt):
        out[_DIFFUSION, n], out[_RESISTIVITY, n] = laws.theta(u)[1], laws.resistivity(u)[0]
        out[_ANIONS, n], out[_JUNCTION, n] = 1 - laws.transference(u)[0], laws.psi(u)[1]
