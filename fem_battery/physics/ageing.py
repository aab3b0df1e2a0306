"""The terms that a kind of particle's SEI, plating and mechanics add to its surface law."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.cell import Particles
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.grading import quadrature, sample
from fem_battery.physics.mechanics import Cracking, MaterialLoss, Stress
from fem_battery.physics.plating import PlatedLithium
from fem_battery.physics.sei import CrackFilm, Film, FilmResistance, Growth, SurfaceFilm
from fem_battery.physics.surface import PORE_SALT, Point, Reaction, State, states_of
from fem_battery.support.errors import InputError
from fem_battery.support.structs import with_methods


@with_methods
class PoreSalt(NamedTuple):
    """Where pores fill, a model steps the salt's amount. This reports its concentration."""

    initial: float = 1.0

    @property
    def states(self) -> list[State]:
        return [State.reported(PORE_SALT, self.initial, np.inf)]

    def react(self, at: Point, rates: NDArray) -> Reaction:
        rates[0] = at.salt
        return Reaction(0.0, 0.0, 0.0)


def with_ageing(reactions: Sequence[Any], particles: Particles, concentration: float) -> list:
    """``reactions``, and then the rest. ``concentration`` is the electrolyte's at the start."""
    if particles.ageing and not concentration:
        raise InputError(f"this model cannot take {particles.ageing[0]}.")
    terms, film = list(reactions), Film(-1, 0.0, 0.0)
    if sei := particles.sei:
        film = Film(len(states_of(terms)), sei.thickness, sei.molar_volume)
        terms.append(SurfaceFilm(Growth.of(sei), film, sei.fills_pores * sei.molar_volume))
    if plating := particles.plating:
        kinetics = FARADAY * plating.rate_constant, float(concentration), plating.alpha_cathodic
        volume = plating.fills_pores * plating.molar_volume
        terms.append(
            PlatedLithium(*kinetics, plating.decay_rate, plating.irreversible, film, volume)
        )
    terms += _mechanical(particles, len(states_of(terms)))
    if sei and sei.resistivity:
        terms.append(FilmResistance(film, sei.resistivity))
    if any(state.volume for state in states_of(terms)):
        terms.append(PoreSalt())
    return terms


def _mechanical(particles: Particles, first: int) -> list:
    """``first`` is the number that their first state will have."""
    mechanics, sei = particles.mechanics, particles.sei
    if not mechanics:
        return []
    stress = Stress.of(mechanics, particles.material)
    terms: list[Any] = [stress]
    if mechanics.loss_rate and mechanics.critical_stress:
        rate = mechanics.loss_rate * (2 / (3 * mechanics.critical_stress)) ** 2
        # The first film counts as part of the solid only while the solid under it is active.
        terms.append(MaterialLoss(stress, rate, sei.thickness * sei.fills_pores if sei else 0.0))
    if cracks := mechanics.cracks:
        length = first + len(states_of(terms))
        radius = float(sample(particles.radius, quadrature()[0]).min())
        paris = cracks.rate_constant / 3600, cracks.stress_factor, cracks.exponent
        terms.append(Cracking(stress, *paris, cracks.length, radius))
        if sei:
            roughness, volume = 2 * cracks.width * cracks.density, sei.molar_volume
            amounts = cracks.sei_thickness / volume, volume, sei.fills_pores * volume
            terms.append(CrackFilm(Growth.of(sei), length, roughness, *amounts))
    return terms
