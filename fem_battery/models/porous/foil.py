"""The lithium foil of a half cell, as a boundary of the electrolyte at x = 0.

The foil is the grounded terminal. It passes the ionic current j = 2 i0 sinh(-F phi / 2RT) and no
anions. Its one unknown is the concentration u at its surface, the multiplier of that condition.
"""

from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.numerics.splines import lookup
from fem_battery.parameters.cell import LithiumMetal
from fem_battery.physics.kinetics import Kinetics, held_positive, metal_drive
from fem_battery.support.arrays import Array


class Foil:
    """``anions``, ``current`` and ``surface`` are the numbers of q, j and u at the foil."""

    def __init__(
        self,
        metal: LithiumMetal,
        form: WeakForm,
        kinetics: Kinetics,
        anions: int,
        current: int,
        surface: int,
    ) -> None:
        self.metal, self.form, self.margin = metal, form, kinetics.margin
        self.anions, self.current, self.surface = anions, current, surface

    def residual(self, u: Array, temperature: float, out: Array) -> None:
        """Add the boundary terms of the two flux laws; the outward normal is -x."""
        (theta, drive), _ = self._traces(u, temperature)
        out[self.surface] = u[self.anions]
        out[self.anions] -= theta
        out[self.current] -= drive

    def jacobian(self, u: Array, temperature: float) -> list[float]:
        """The entries (u, q), (q, u), (j, u) and (j, j)."""
        _, slopes = self._traces(u, temperature)
        return [1.0, *(-slope for slope in slopes)]

    def _traces(self, u: Array, temperature: float) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """F c_0 Theta and phi - (2RT/F) psi; the first's slope in u, the second's in u and j."""
        diffusion, _, thermal = self.form.constants(temperature)
        laws, concentration = self.form.electrolyte.splines, u.item(self.surface)
        theta, d_theta = lookup(laws.kirchhoff, concentration)
        psi, d_psi = lookup(laws.junction, concentration)
        positive, d_positive = held_positive(concentration, self.margin)
        exchange = self.metal.exchange_current_density
        drive, by_u, by_j = metal_drive(exchange, positive, u.item(self.current))
        return (diffusion * theta, -thermal * (drive + psi)), (
            diffusion * d_theta,
            -thermal * (by_u * d_positive + d_psi),
            -thermal * by_j,
        )
