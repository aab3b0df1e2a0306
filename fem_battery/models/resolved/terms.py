"""The equations in the pores and the particles, term by term.

The unknowns are u = c/c_0 and P = phi - (2RT/F) psi(u) in the pores, y in the active material,
phi_s, and any states of the surface. With Theta and psi the integrals of ``physics.transport``, the
ionic current is i = -kappa B grad P. The surface law gives the whole current j, and the part j_in
that comes out of the solid. For each test function w, with <.,.> the integral over the surface,

    lithium    F c_0 (eps du/dt, w) + (B grad Theta, grad w) - (t+ i, grad w) - <j, w> = 0
    charge     -(i, grad w) - <j, w> = 0
    solid      F c_max [(dy/dt, w) + (A grad Theta_s, grad w)] + <j_in, w> = 0
    electrons  (sigma grad phi_s, grad w) + <j, w> = 0

all in A per m² of cell. eps and B are 1 in open pores. The rows of u hold the first line less
t+(c_0) times the second: they then hardly depend on P, which suits a block preconditioner.

A term reads the slots of this rank, and adds its share of the rows there. ``reacting`` has the
surface's terms, and ``terminals`` the circuit's.
"""

import typing

import numpy as np

from fem_battery.numerics.fluxes import DRIFT, KIRCHHOFF, MEAN, Flux, Piece, storage
from fem_battery.numerics.slots import Field
from fem_battery.numerics.splines import Spline, look_up, lookup
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.transport import SaltTransport, SolidTransport, junction_voltage
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel

VALUES, SLOPES = range(2)


class Term(typing.Protocol):
    def residual(
        self, t: float, temperature: float, x: Array, rates: Array, out: Array
    ) -> None: ...

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]: ...


class Pores:
    """Transport in the electrolyte."""

    def __init__(self, salt: Field, ionic: Field, electrolyte: SaltTransport) -> None:
        self.salt, self.ionic, self.electrolyte = salt, ionic, electrolyte
        # The current moves the salt only where t+ differs from its value at c_0.
        self._carried = [ionic, salt] if np.ptp(electrolyte.laws.transference[:, 1]) else [ionic]

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        theta, *conductivities = self._laws(temperature, x, VALUES)
        for piece in storage(self.salt, self.electrolyte.charge):
            piece.add_product(rates, out)
        Flux(self.salt, self.salt).add_balance(theta, out)
        for field, kappa in zip(self._carried, conductivities, strict=True):
            Flux(field, self.ionic, MEAN, kappa).add_product(x, out)

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        conductivities = self._laws(temperature, x, VALUES)[1:].copy()
        d_theta, *slopes = self._laws(temperature, x, SLOPES)
        potential = x[self.ionic.slots].copy()
        pieces: list[Piece] = [Flux(self.salt, self.salt, KIRCHHOFF, d_theta)]
        for field, kappa, d_kappa in zip(self._carried, conductivities, slopes, strict=True):
            pieces.append(Flux(field, self.ionic, MEAN, kappa))
            pieces.append(Flux(field, self.salt, DRIFT, d_kappa, potential))
        return pieces + storage(self.salt, self.electrolyte.charge * shift)

    def _laws(self, temperature: float, x: Array, which: int) -> Array:
        """Theta, kappa and perhaps (t+ - t+(c_0)) kappa; or their slopes."""
        u = x[self.salt.slots]
        laws = np.empty((1 + len(self._carried), u.size))
        _pore_laws(self.electrolyte, temperature, u, which, laws)
        return laws


class Solid:
    """Diffusion in the active material."""

    def __init__(self, lithium: Field, material: Material) -> None:
        self.lithium, self.material = lithium, material
        self.solid, self._charge = SolidTransport.of(material), FARADAY * material.max_concentration

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        for piece in storage(self.lithium, self._charge):
            piece.add_product(rates, out)
        self._diffuse(temperature, x, out)

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        field, slopes = self.lithium, self._kirchhoff(x, SLOPES)
        flux = Flux(field, field, KIRCHHOFF, slopes, factor=self._factor(temperature))
        return [flux, *storage(field, self._charge * shift)]

    def heat_of_mixing(self, temperature: float, x: Array) -> float:
        """This rank's, in W/m²: U times the current that diffusion brings to each node."""
        material, own = self.material, self.lithium.own
        self._diffuse(temperature, x, losses := np.zeros(own.stop))
        ocp, entropic = (
            look_up(s, x[own])[0] for s in (material.ocp_spline, material.entropic_spline)
        )
        return -(ocp + (temperature - material.reference_temperature) * entropic) @ losses[own]

    def _diffuse(self, temperature: float, x: Array, out: Array) -> None:
        flux = Flux(self.lithium, self.lithium, factor=self._factor(temperature))
        flux.add_balance(self._kirchhoff(x, VALUES), out)

    def _factor(self, temperature: float) -> float:
        return self._charge * self.solid.diffusion.factor(temperature)

    def _kirchhoff(self, x: Array, which: int) -> Array:
        y = x[self.lithium.slots]
        _tabled(self.solid.kirchhoff, y, which, found := np.empty(y.size))
        return found


class Conductor:
    """Ohm's law for the electrons."""

    def __init__(self, electrons: Field) -> None:
        self._flux = Flux(electrons, electrons)

    def residual(self, t: float, temperature: float, x: Array, rates: Array, out: Array) -> None:
        self._flux.add_product(x, out)

    def jacobian(self, temperature: float, x: Array, shift: float) -> list[Piece]:
        return [self._flux]


def junction_potential(electrolyte: SaltTransport, temperature: float, u: Array) -> Array:
    """phi - P, and its slope in u."""
    return junction_voltage(temperature) * look_up(electrolyte.laws.junction, u)


@lean_kernel
def _tabled(spline: Spline, y: Array, which: int, out: Array) -> None:
    for i in range(y.size):
        value, slope = lookup(spline, y[i])
        out[i] = slope if which else value


@lean_kernel
def _pore_laws(
    electrolyte: SaltTransport, temperature: float, u: Array, which: int, out: Array
) -> None:
    initial, faster = electrolyte.transference(1.0)[0], electrolyte.diffusion.factor(temperature)
    conduction = electrolyte.conduction.factor(temperature)
    for i in range(u.size):
        theta, d_theta = electrolyte.theta(u[i])
        rho, d_rho = electrolyte.resistivity(u[i])
        kappa = conduction / rho
        out[0, i] = faster * (d_theta if which else theta)
        out[1, i] = -kappa * d_rho / rho if which else kappa
        if len(out) > 2:
            t_plus, d_t_plus = electrolyte.transference(u[i])
            out[2, i] = (t_plus - initial) * out[1, i] + (d_t_plus * kappa if which else 0.0)
