"""An image's active material, reduced to a few unknowns that stand in for a particle."""

from dataclasses import dataclass, field

import numpy as np

from fem_battery.support.errors import InputError

MAX_NODES = 200


@dataclass(frozen=True)
class ReducedSolid:
    """Diffusion among a few nodes, of which the first ``len(areas)`` are on the reacting surface.

    With L the solid's volume over its area, and Theta the integral of D_s dy, node i follows

        volumes_i dy_i/dt + sum_k stiffness_ik Theta(y_k) / L² + areas_i j_i / (F c_max L) = 0.

    ``volumes`` and ``areas`` each add up to 1, and each row of ``stiffness`` to 0. ``layers``
    counts inwards from the surface, which is 0.
    """

    # A checkpoint compares only the layers, for the rest differs a little between rank counts.
    layers: tuple[int, ...]
    volumes: tuple[float, ...] = field(compare=False)
    areas: tuple[float, ...] = field(compare=False)
    stiffness: tuple[tuple[float, ...], ...] = field(compare=False, repr=False)

    def __post_init__(self) -> None:
        size, surface = len(self.volumes), len(self.areas)
        lengths = {len(self.layers), len(self.stiffness), *map(len, self.stiffness)}
        if lengths != {size} or not 0 < surface <= size <= MAX_NODES:
            raise InputError(f"expected one entry for each of 1 to {MAX_NODES} nodes throughout.")
        if any(self.layers[:surface]) or min(self.layers[surface:], default=1) < 1:
            raise InputError("layers must be 0 for the nodes that have areas, and for no others.")
        for name, shares in (("volumes", self.volumes), ("areas", self.areas)):
            if min(shares) <= 0 or abs(sum(shares) - 1) > 1e-9:
                raise InputError(f"{name} must be positive, and add up to 1.")
        matrix = np.array(self.stiffness)
        faults = abs(matrix - matrix.T).max(), abs(matrix.sum(axis=1)).max()
        if max(*faults, -np.linalg.eigvalsh(matrix)[0]) > 1e-9 * abs(matrix).max():
            raise InputError(
                "stiffness must be symmetric, with rows that add up to 0 and no negative "
                "eigenvalue."
            )
