"""The main reactions of a surface: intercalation, and lithium metal.

Intercalation follows Butler and Volmer. With u = c/c_0, z = 1 - y, f = F/RT and the overpotential
eta = phi_s - phi - U,

    j = i0 [ (y/Y) exp(alpha_a f eta) - (z/Z) (u/C) exp(-alpha_c f eta) ],
    i0 = F k (C Z)^a Y^b,

where Y, Z and C are y, z and u held smoothly above zero within a margin of it. Outside the margins
the ratios are 1, and this is the usual relation. Inside, each one-way reaction is first order in
its reactant and the other stays finite, so the potential at which j = 0 has logarithmic ends. A
small undershoot below zero reverses the reaction that caused it, so no state is ever clipped.

The standard kinetics has a margin too thin to matter, and the orders a = alpha_a and b = alpha_c.
The paper's bounded kinetics divides both orders by alpha_a + alpha_c.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.complex_step import exp, held_positive, log, value_at
from fem_battery.numerics.splines import Spline
from fem_battery.parameters.cell import SHAPES, LithiumMetal
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.grading import sample
from fem_battery.parameters.material import Material
from fem_battery.physics.ageing import with_ageing
from fem_battery.physics.double_layer import DoubleLayer
from fem_battery.physics.hysteresis import HystereticIntercalation
from fem_battery.physics.surface import Point, Reaction, SurfaceLaw
from fem_battery.physics.thermal import Arrhenius, thermal_voltage
from fem_battery.support.errors import InputError
from fem_battery.support.jit import formula
from fem_battery.support.structs import with_methods
from fem_battery.text.reading import check_choice

MARGINS = {"standard": 1e-5, "bounded": 1e-3}


@with_methods
class ButlerVolmer(NamedTuple):
    exchange: float  # F k, in A/m²
    activation: Arrhenius
    alpha_a: float
    alpha_c: float
    order_a: float
    order_b: float
    margin: float
    nernst: float  # U gains this times (RT/F) log(c/c_0)

    def current(self, at: Point, potential: Any) -> Any:
        y, z, u = at.stoichiometry, 1 - at.stoichiometry, at.salt
        salt = held_positive(u, self.margin)
        log_y = log(held_positive(y, self.margin))
        log_cz = log(salt * held_positive(z, self.margin))
        f_eta = (at.drop - potential) * (1 / thermal_voltage(at.temperature))
        if self.nernst:
            f_eta -= self.nernst * log(salt)
        log_i0 = self.order_a * log_cz + self.order_b * log_y
        log_i0 += self.activation.exponent(at.temperature)
        anodic = y * exp(log_i0 - log_y + self.alpha_a * f_eta)
        cathodic = z * u * exp(log_i0 - log_cz - self.alpha_c * f_eta)
        return self.exchange * (anodic - cathodic)


@with_methods
class Intercalation(NamedTuple):
    """Into a solid whose open-circuit potential is U(y) + (T - T_ref) dU/dT(y)."""

    kinetics: ButlerVolmer
    ocp: Spline
    entropic: Spline

    def react(self, at: Point, rates: NDArray) -> Reaction:
        y = self.within_range(at.stoichiometry)
        potential, thermoneutral = self.potentials(y, at.temperature)
        return Reaction(self.kinetics.current(at, potential), potential, thermoneutral)

    def within_range(self, y: Any) -> Any:
        margin = self.kinetics.margin
        return held_positive(y, margin) if y.real < 0.5 else 1 - held_positive(1 - y, margin)

    def potentials(self, y: Any, temperature: float) -> tuple[Any, Any]:
        """U, and U - T dU/dT."""
        by_temperature = value_at(self.entropic, y)
        thermoneutral = value_at(self.ocp, y) - self.kinetics.activation.reference * by_temperature
        return thermoneutral + temperature * by_temperature, thermoneutral


@with_methods
class Metal(NamedTuple):
    """Lithium metal, with j = 2 i0 sqrt(c/c_0) sinh(F eta / 2RT). It is the zero of potential."""

    exchange: float
    margin: float

    def react(self, at: Point, rates: NDArray) -> Reaction:
        scale = metal_scale(self.exchange, held_positive(at.salt, self.margin))
        return Reaction(
            scale * np.sinh(at.drop * (0.5 / thermal_voltage(at.temperature))), 0.0, 0.0
        )


@formula
def metal_scale(exchange: float, u: Any) -> Any:
    """The current out of lithium metal, over sinh(F eta / 2RT)."""
    return 2 * exchange * np.sqrt(u)


@dataclass(frozen=True)
class Kinetics:
    """``nernstian`` adds the salt's term, RT log(c/c_0) / F (alpha_a + alpha_c), to each OCP."""

    form: str = "standard"
    nernstian: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "form", check_choice("kinetics", self.form, list(MARGINS)))

    def butler_volmer(self, material: Material) -> ButlerVolmer:
        alphas = float(material.alpha_anodic), float(material.alpha_cathodic)
        divisor = sum(alphas) if self.form == "bounded" else 1.0
        return ButlerVolmer(
            FARADAY * material.rate_constant,
            Arrhenius.of(material.rate_activation_energy, material.reference_temperature),
            *alphas,
            order_a=alphas[0] / divisor,
            order_b=alphas[1] / divisor,
            margin=MARGINS[self.form],
            nernst=self.nernstian / sum(alphas),
        )

    def law(
        self, surface: Any, concentration: float = 0.0, least_resistance: float = 0.0
    ) -> SurfaceLaw:
        """Of ``Particles`` or of ``LithiumMetal``. A particle model may bring its own OCP.

        Plating needs the electrolyte's initial ``concentration``. ``least_resistance`` is in series
        with any double layer.
        """
        capacitance = surface.double_layer_capacitance
        layer = [DoubleLayer.of(capacitance, least_resistance)] if capacitance else []
        if isinstance(surface, LithiumMetal):
            metal = Metal(float(surface.exchange_current_density), MARGINS[self.form])
            return SurfaceLaw([metal, *layer])
        material, kinetics = surface.material, self.butler_volmer(surface.material)
        if own := getattr(surface.model, "intercalation", None):
            if material.hysteresis:
                name = type(surface.model).__name__
                raise InputError(f"{name} particles have their own OCP, and take no hysteresis.")
            main = own(kinetics)
        else:
            main = Intercalation(kinetics, material.ocp_spline, material.entropic_spline)
        if material.hysteresis:
            main = HystereticIntercalation.of(main, material)
        terms = with_ageing([main, *surface.side_reactions], surface, concentration) + layer
        law = SurfaceLaw(terms, sees_gradient=bool(own), sees_mean=bool(surface.mechanics))
        law.depth = sample(surface.radius, [0.5]).item() / SHAPES[surface.shape]
        return law
