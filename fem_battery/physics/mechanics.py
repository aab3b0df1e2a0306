"""The stress in a sphere that swells with lithium, and the three things that it does.

The radial stress is zero at the surface. The hoop stress there, positive in tension, is

    sigma = Omega Y (mean c - surface c) / (3 (1 - nu))

(Ai et al., J. Electrochem. Soc. 167, 013512, 2020). It multiplies the diffusivity by
1 + 2 Omega² Y c / (9 (1 - nu) RT). Tension takes active material away (Reniers et al., JES 166,
A3189, 2019) and lengthens cracks (Deshpande et al., JES 159, A1730, 2012):

    d(eps_s)/dt = -beta (2 sigma / 3 sigma_c)²,      dl/dt = k (b sigma sqrt(pi l))^m.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from numpy.typing import NDArray

from fem_battery.numerics.complex_step import exp, log
from fem_battery.parameters.ageing import Mechanics
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.laws import at_temperature, evaluate
from fem_battery.parameters.material import Material
from fem_battery.physics.surface import LOST_SHARE, Point, Reaction, State
from fem_battery.results import columns
from fem_battery.support.structs import with_methods

# The names of the two states that keep the books of lost material.
UNDRAWN, STRANDED = "lithium not drawn from lost material", "lithium in lost material"
_ALL_LOST = 0.99


@with_methods
class Stress(NamedTuple):
    stiffness: float  # Pa for a unit of stoichiometry

    @classmethod
    def of(cls, mechanics: Mechanics, material: Material) -> "Stress":
        strain = mechanics.partial_molar_volume * material.max_concentration / 3
        return cls(float(strain * mechanics.youngs_modulus / (1 - mechanics.poisson_ratio)))

    @property
    def states(self) -> list[State]:
        return [State.reported("the stress", 0.0, math.inf, columns.STRESS)]

    def hoop(self, at: Point) -> Any:
        return self.stiffness * (at.mean - at.stoichiometry)

    def react(self, at: Point, rates: NDArray) -> Reaction:
        rates[0] = self.hoop(at)
        return Reaction(0.0, 0.0, 0.0)


@with_methods
class MaterialLoss(NamedTuple):
    """The share 1 - s of the particles is lost, with the lithium that it held at the time.

    The particles' own equation is unchanged, and so goes on as if all were there. What they seem to
    give up and do not, (1 - s) j/F, is a state, so that the inventory stays linear and exact.
    """

    stress: Stress
    rate: float  # beta (2 / 3 sigma_c)²
    volume: float  # of pore that is filled when all is lost, for each m²

    @property
    def states(self) -> list[State]:
        lost = State(LOST_SHARE, 0.0, 1e-3, 0.0, self.volume, felt=False, column=columns.LAM)
        return [
            lost._replace(limit=_ALL_LOST, end="active material lost"),
            State(UNDRAWN, 0.0, math.inf, lithium=1.0, felt=False),
            State(STRANDED, 0.0, 1e-3, felt=False),  # as a share of the sites at the start
        ]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        hoop = self.stress.hoop(at)
        losing = hoop * hoop * ((hoop.real > 0) * self.rate / at.fraction)
        rates[0] = losing if 1 - at.active < _ALL_LOST else math.nan
        rates[1], rates[2] = at.intercalation * ((1 - at.active) / FARADAY), losing * at.mean
        return Reaction(0.0, 0.0, 0.0)


@with_methods
class Cracking(NamedTuple):
    stress: Stress
    rate: float  # k, in SI units
    factor: float  # b
    exponent: float
    initial: float
    longest: float  # the particles' radius

    @property
    def states(self) -> list[State]:
        length = State("the cracks", self.initial, self.initial, felt=False, column=columns.CRACKS)
        return [length._replace(limit=self.longest, end="particles cracked through")]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        length = at.states[0].real
        intensity = self.stress.hoop(at) * (self.factor * math.sqrt(math.pi * length))
        rates[0] = 0.0 if 0 < length < self.longest else math.nan
        if intensity.real > 0:
            rates[0] += self.rate * exp(self.exponent * log(intensity))
        return Reaction(0.0, 0.0, 0.0)


@lru_cache(maxsize=16)
def under_stress(material: Material, mechanics: Mechanics) -> Material:
    """The material with the stress's factor in its diffusivity."""
    stiffness = Stress.of(mechanics, material).stiffness
    kelvins = 2 * mechanics.partial_molar_volume * stiffness / (3 * GAS_CONSTANT)

    def diffusivity(y: NDArray, temperature: float) -> NDArray:
        plain = evaluate(at_temperature(material.diffusivity, temperature), y)
        return plain * material.diffusivity_factor(temperature) * (1 + kelvins * y / temperature)

    return replace(material, diffusivity=diffusivity, diffusivity_activation_energy=0.0)
