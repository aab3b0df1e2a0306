"""How far every cell model lets one Newton step go, and how it weighs errors near the ends.

Each rule returns how many times too long the step u - step is, which is 1 for a safe one. Anything
above 1 also forces another iteration. On the side of an exponential or a pole, Newton's steps are
short however far off the root is, so a step that is safe may still not be the last.
"""

from typing import Any

from fem_battery.parameters.electrolyte import DEPLETED
from fem_battery.physics.surface import DROP, POTENTIAL, STOICHIOMETRY, SurfacePoints
from fem_battery.support.arrays import Array
from fem_battery.support.jit import formula, lean_kernel

# One step may move an overpotential by this much, and use up this share of what is left of the salt
# or of a surface's lithium or vacancies. Further out, the exponentials make the tangent useless.
MAX_VOLTS, MAX_DEPLETION = 0.15, 0.9
# A last step must be well below RT/F in a potential, and a small share of the salt.
LAST_VOLTS, LAST_SHARE = 5e-3, 0.05
_NOT_THE_LAST = 1.001


@lean_kernel
def salt_excess(u: Array, step: Array) -> float:
    excess = 1.0
    for i in range(u.size):
        left = abs(u[i]) + DEPLETED
        if abs(step[i]) > LAST_SHARE * left:
            excess = max(max(excess, _NOT_THE_LAST), step[i] / (MAX_DEPLETION * left))
    return excess


@lean_kernel
def surface_excess(surface: SurfacePoints, step: Array) -> float:
    """``step`` has the rows of what the surface is given."""
    excess = 1.0
    for p in range(step.shape[1]):
        y, fall = surface.given[STOICHIOMETRY, p], step[STOICHIOMETRY, p]
        left, volts = abs(y if fall > 0 else 1 - y), abs(step[DROP, p])
        excess = max(max(excess, volts / MAX_VOLTS), abs(fall) / (MAX_DEPLETION * left + 1e-5))
        if max(volts, abs(fall * surface.slopes[POTENTIAL, STOICHIOMETRY, p])) > LAST_VOLTS:
            excess = max(excess, _NOT_THE_LAST)
    return excess


@lean_kernel
def solid_excess(y: Array, step: Array) -> float:
    """The laws turn a corner at 0 and at 1, so a step out across either cannot be the last."""
    crossings = 0
    for i in range(y.size):
        crossings += (abs(y[i] - 0.5) <= 0.5 + 1e-7) & (abs(y[i] - step[i] - 0.5) > 0.5 + 5e-7)
    return _NOT_THE_LAST if crossings else 1.0


@formula
def salt_weight(u: Any) -> Any:
    """The salt's error counts relatively, since the potentials go as its logarithm."""
    return 0.1 / (abs(u) + DEPLETED)


@formula
def surface_weight(y: Any, floor: float) -> Any:
    """Near an empty or full surface, the kinetics depends on the relative error of y or 1 - y.

    The weight stops growing within ``floor`` of the end.
    """
    return 0.5 + 0.02 / (abs(0.5 - abs(y - 0.5)) + floor)


def node_weights(y: Array) -> Array:
    """Single nodes of a surface may pass 0 or 1 on their own, so their floor is a wide one."""
    return surface_weight(y, 1e-3)
