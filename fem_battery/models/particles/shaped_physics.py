"""A solid of any shape: diffusion inside it (``nixon``), and the reaction on its wall (``spiro``).

The resolved model and the true-shape particles both use these. With Theta the integral of D_s dy
and A the anisotropy, the balance for each test function w is, in amperes,

    F c_max [ (dy/dt, w) + (A grad Theta(y), grad w) ] + <j, w> = 0.
"""

from typing import NamedTuple

import numpy as np

from fem_battery.numerics.networks import Edges, Trace
from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.kinetics import Kinetics, transfer_current
from fem_battery.support.arrays import Array
from fem_battery.support.jit import kernel


class Transfer(NamedTuple):
    """``transfer_current`` at many points: j in A/m², its slopes, and U - T dU/dT."""

    j: Array
    by_y: Array
    by_u: Array
    by_drop: Array
    thermoneutral: Array


def diffusion(edges: Edges, material: Material, temperature: float, y: Array, rate: Array) -> Array:
    """The first two terms of the balance."""
    theta = material.diffusivity_factor(temperature) * look_up(material.kirchhoff_spline, y)[0]
    flux = edges.conductance * edges.fall(theta)
    return FARADAY * material.max_concentration * edges.balance(flux, rate)


def diffusion_slopes(
    edges: Edges, material: Material, temperature: float, y: Array, shift: float
) -> Array:
    slope = material.diffusivity_factor(temperature) * look_up(material.kirchhoff_spline, y)[1]
    by_first, by_second = (edges.conductance * slope[end] for end in (edges.first, edges.second))
    return FARADAY * material.max_concentration * edges.slopes(by_first, -by_second, shift)


def transfer(
    material: Material, kinetics: Kinetics, temperature: float, y: Array, u: Array, drop: Array
) -> Transfer:
    constants = kinetics.constants(material, temperature)
    points = (np.broadcast_to(each, y.shape).flatten() for each in (y, u, drop))
    values = _transfer(constants, material.ocp_spline, material.entropic_spline, *points)
    return Transfer(*values.reshape(5, *y.shape))


def rest_potential(material: Material, kinetics: Kinetics, y: float) -> float:
    """A guess at the drop with no current."""
    return float(material.open_circuit_potential(np.clip(y, kinetics.margin, 1 - kinetics.margin)))


def surface_weights(y: Array) -> Array:
    """Near an empty or full surface the kinetics depends on the relative error of y or 1 - y.

    Single nodes of a wall may pass 0 or 1 on their own, so the weight stops growing sooner than a
    radial particle's does.
    """
    return 0.5 + 0.02 / (abs(np.minimum(y, 1 - y)) + 1e-3)


def wall_shares(wall: Trace, areas: Array, size: int) -> Array:
    """A positive share of the wall for each of ``size`` nodes. They add up to 1."""
    shares = Trace(wall.nodes, wall.basis**2).tested(areas, size)
    return shares / shares.sum()


def look_up(spline: Spline, x: Array) -> Array:
    """A law's values and slopes, stacked."""
    return _look_up(spline, x.ravel()).reshape(2, *x.shape)


@kernel
def _look_up(spline: Spline, x: Array) -> Array:
    out = np.empty((2, x.size))
    for i in range(x.size):
        out[0, i], out[1, i] = lookup(spline, x[i])
    return out


@kernel
def _transfer(
    constants: Array, ocp: Spline, entropic: Spline, y: Array, u: Array, drop: Array
) -> Array:
    out = np.empty((5, y.size))
    for i in range(y.size):
        out[0, i], out[1, i], out[2, i], out[3, i], out[4, i] = transfer_current(
            constants, ocp, entropic, y[i], u[i], drop[i]
        )
    return out
