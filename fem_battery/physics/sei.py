"""The solid-electrolyte interphase: its growth, on a surface or in cracks, and its resistance.

With L the film's thickness, rho its resistivity, j the intercalation current and f = F/RT,

    X = exp(-f (phi_s - phi - U_sei - rho L j) / 2),

and the current of growth, before Arrhenius's factor, is

    reaction-limited      -j0 X,
    solvent-limited       -F D c / L,
    both in series (EC)   -F c / (1 / (k X) + L / D).

These are the laws of Marquis (thesis, Oxford, 2020) and Yang et al. (J. Power Sources 360, 28,
2017). The film's drop is rho L times the current of all the reactions, and so is implicit.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from fem_battery.numerics.complex_step import exp
from fem_battery.parameters.ageing import SEI
from fem_battery.parameters.constants import FARADAY
from fem_battery.physics.surface import FILM_DROP, Point, Reaction, State
from fem_battery.physics.thermal import Arrhenius, thermal_voltage
from fem_battery.results import columns
from fem_battery.support.structs import with_methods

_REFERENCE = 298.15  # K


@with_methods
class Film(NamedTuple):
    """The film's thickness, from the state that counts the moles grown since the start."""

    grown: int  # that state's number; -1 if there is no film
    initial: float
    molar_volume: float

    def thickness(self, at: Point) -> Any:
        """The film stays when area is lost, and so thickens."""
        return (self.initial + self.molar_volume * at.every[self.grown]) * (1 / at.area())


@with_methods
class Growth(NamedTuple):
    by_reaction: bool  # whether the reaction limits it
    by_diffusion: bool
    exchange: float  # j0 or F c k, in A/m²
    supply: float  # F c D, in A/m
    potential: float
    resistivity: float
    activation: Arrhenius
    charge: float  # z F, for a mole of film

    @classmethod
    def of(cls, sei: SEI) -> "Growth":
        solvent = FARADAY * sei.of_law("solvent_concentration")
        return cls(
            sei.law != "solvent",
            sei.law != "reaction",
            sei.of_law("exchange_current_density") + solvent * sei.of_law("rate_constant"),
            solvent * sei.of_law("solvent_diffusivity"),
            sei.potential,
            sei.resistivity,
            Arrhenius.of(sei.activation_energy, _REFERENCE),
            sei.lithium_per_molecule * FARADAY,
        )

    def current(self, at: Point, thickness: Any) -> Any:
        warmer = self.activation.factor(at.temperature)
        if not self.by_reaction:
            return -warmer * self.supply / thickness
        ohmic = self.resistivity * thickness * at.intercalation * (1 / at.exposed)
        eta = at.drop + at.film_drop - self.potential - ohmic
        rate = self.exchange * exp(eta * (-0.5 / thermal_voltage(at.temperature)))
        if self.by_diffusion and rate.real > 0:
            rate *= self.supply / (self.supply + rate * thickness)
        return -warmer * rate


@with_methods
class SurfaceFilm(NamedTuple):
    growth: Growth
    film: Film
    volume: float  # of pore that a mole takes

    @property
    def states(self) -> list[State]:
        film, lithium = self.film, self.growth.charge / FARADAY
        scale = film.initial / film.molar_volume
        return [
            State("the SEI", 0.0, scale, lithium, self.volume, column=columns.LOST_TO_SEI),
            State.reported("its thickness", film.initial, 1e-5, columns.SEI_THICKNESS),
        ]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        thickness, growth = self.film.thickness(at), self.growth
        current = growth.current(at, thickness)
        rates[0], rates[1] = current * (-at.area() / growth.charge), thickness
        return Reaction(current, growth.potential, growth.potential)


@with_methods
class CrackFilm(NamedTuple):
    """Cracks carry no other reaction, and their film adds no resistance."""

    growth: Growth
    length: int  # the number of the state that is the cracks' length
    roughness: float  # their area over the surface's, for each metre of that
    initial: float  # mol/m²
    molar_volume: float
    volume: float

    @property
    def states(self) -> list[State]:
        amounts = self.initial, self.initial, self.growth.charge / FARADAY, self.volume
        return [State("the SEI on cracks", *amounts, column=columns.LOST_TO_CRACKS)]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        growth, ratio = self.growth, self.roughness * at.every[self.length].real
        thickness = at.states[0] * (self.molar_volume / (ratio * at.area()))
        current = ratio * growth.current(at, thickness)
        rates[0] = current * (-at.area() / growth.charge)
        return Reaction(current, growth.potential, growth.potential)


@with_methods
class FilmResistance(NamedTuple):
    """It comes after every term that passes a current."""

    film: Film
    resistivity: float

    @property
    def states(self) -> list[State]:
        return [State(FILM_DROP, 0.0, scale=10.0, differential=False)]  # weighed as a potential is

    def react(self, at: Point, rates: NDArray) -> Reaction:
        rates[0] = self.film.thickness(at) * at.current * (self.resistivity / at.area())
        return Reaction(0.0, 0.0, 0.0)
