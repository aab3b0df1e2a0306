"""The Butler-Volmer relation (``DBV``, ``ddio``) and its bounded form (``starr``).

The transfer current j is positive when lithium leaves the solid. With u = c/c_0, z = 1 - y,
f = F/RT and eta = phi_s - phi - U,

    j = i0 [ (y/Y) exp(alpha_a f eta) - (z/Z) (u/C) exp(-alpha_c f eta) ],
    i0 = F k C^alpha_a Z^alpha_a Y^alpha_c,

where Y, Z and C are y, z and u held smoothly above zero within a margin of it. Outside the margins
the ratios are 1, and this is the usual relation. Inside, each one-way reaction is first order in
its reactant and the other stays finite, which is what the paper asks of ``starr``; the potential
at which j = 0 gains the logarithmic ends of ``fdU``. A small undershoot below zero reverses the
reaction that caused it, so no state is ever clipped.

The standard kinetics is the same formula with a margin too thin to matter.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics.splines import Spline, lookup
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT, arrhenius
from fem_battery.parameters.material import Material
from fem_battery.support.jit import lean_kernel
from fem_battery.text.reading import check_choice

MARGINS = {"standard": 1e-5, "bounded": 1e-3}

# The entries of the array that carries a reaction's constants into the kernels.
EXCHANGE, ANODIC, CATHODIC, INVERSE_THERMAL, MARGIN, NERNST, WARMING, TEMPERATURE = range(8)


@dataclass(frozen=True)
class Kinetics:
    """``nernstian`` adds the electrolyte's term of ``fdU``, (RT/F) log(c/c_0), to U."""

    form: str = "standard"
    nernstian: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "form", check_choice("kinetics", self.form, list(MARGINS)))

    @property
    def margin(self) -> float:
        return MARGINS[self.form]

    def constants(self, material: Material, temperature: float) -> NDArray[np.float64]:
        """What ``transfer_current`` needs to know of one material at one temperature."""
        reference = material.reference_temperature
        rate = arrhenius(material.rate_activation_energy, reference, temperature)
        inverse_thermal = FARADAY / (GAS_CONSTANT * temperature)
        alphas = material.alpha_anodic, material.alpha_cathodic
        return np.array(
            [
                FARADAY * material.rate_constant * rate,
                *alphas,
                inverse_thermal,
                self.margin,
                self.nernstian / (inverse_thermal * sum(alphas)),
                temperature - reference,
                temperature,
            ]
        )


@lean_kernel
def held_positive(s: float, margin: float) -> tuple[float, float]:
    """``s`` above the margin, margin/2 below zero, a parabola between; and the slope."""
    if s >= margin:
        return s, 1.0
    s = max(s, 0.0)
    return (s * s / margin + margin) / 2, s / margin


@lean_kernel
def butler_volmer(
    constants: NDArray, y: float, u: float, eta: float
) -> tuple[float, float, float, float]:
    """j in A/m², and its slopes in y, u and eta."""
    alpha_a, alpha_c, f = constants[ANODIC], constants[CATHODIC], constants[INVERSE_THERMAL]
    z = 1 - y
    Y, dY = held_positive(y, constants[MARGIN])
    Z, dZ = held_positive(z, constants[MARGIN])
    C, dC = held_positive(u, constants[MARGIN])
    log_c = math.log(C)
    eta -= constants[NERNST] * log_c
    log_i0 = alpha_a * (log_c + math.log(Z)) + alpha_c * math.log(Y)
    anodic = constants[EXCHANGE] * math.exp(log_i0 + alpha_a * f * eta) / Y
    cathodic = constants[EXCHANGE] * math.exp(log_i0 - alpha_c * f * eta) / (Z * C)

    j = anodic * y - cathodic * z * u
    by_eta = f * (alpha_a * anodic * y + alpha_c * cathodic * z * u)
    by_y = j * (alpha_c * dY / Y - alpha_a * dZ / Z)
    by_y += anodic * (1 - y * dY / Y) + cathodic * u * (1 - z * dZ / Z)
    by_u = (j * alpha_a - by_eta * constants[NERNST]) * dC / C - cathodic * z * (1 - u * dC / C)
    return j, by_y, by_u, by_eta


@lean_kernel
def transfer_current(
    constants: NDArray, ocp: Spline, entropic: Spline, y: float, u: float, drop: float
) -> tuple[float, float, float, float, float]:
    """j at a surface of stoichiometry y, with drop = phi_s - phi; its slopes in y, u and drop.

    Last comes the thermoneutral potential U - T dU/dT, which the heat balance needs.
    """
    Y, dY = held_positive(y, constants[MARGIN])
    Z, dZ = held_positive(1 - y, constants[MARGIN])
    inside, d_inside = (Y, dY) if y < 0.5 else (1 - Z, dZ)
    potential, slope = lookup(ocp, inside)
    by_temperature, its_slope = lookup(entropic, inside)
    potential += constants[WARMING] * by_temperature
    slope += constants[WARMING] * its_slope

    j, by_y, by_u, by_eta = butler_volmer(constants, y, u, drop - potential)
    thermoneutral = potential - constants[TEMPERATURE] * by_temperature
    return j, by_y - by_eta * slope * d_inside, by_u, by_eta, thermoneutral


def metal_current(exchange: float, u: Any, drive: Any) -> tuple[Any, Any, Any]:
    """j = 2 i0 sqrt(u) sinh(drive) out of lithium metal, and its slopes in u and in the drive.

    ``exchange`` is i0 at u = 1, u is held above zero, and the drive is F eta / 2RT.
    """
    scale = 2 * exchange * np.sqrt(u)
    j = scale * np.sinh(drive)
    return j, j / (2 * u), scale * np.cosh(drive)


def metal_drive(exchange: float, u: Any, j: Any) -> tuple[Any, Any, Any]:
    """The inverse of ``metal_current``, and its slopes in u and in j."""
    drive = np.arcsinh(j / (2 * exchange * np.sqrt(u)))
    _, by_u, by_drive = metal_current(exchange, u, drive)
    return drive, -by_u / by_drive, 1 / by_drive
