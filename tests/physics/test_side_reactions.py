"""A new reaction is written once, as values, and then runs in every model."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY
from fem_battery.physics.surface import Reaction, State
from fem_battery.physics.thermal import thermal_voltage
from fem_battery.support.structs import with_methods


@with_methods
class Film(NamedTuple):
    """Lithium is trapped by Tafel's law, in a film that slows its own growth."""

    exchange: float = 0.4  # A/m²
    alpha: float = 0.3
    volume: float = 0.0  # m³/mol

    @property
    def states(self):
        return [State("the film", initial=1e-4, scale=1e-3, lithium=1.0, volume=self.volume)]

    def react(self, at, rates):
        tafel = np.exp(-self.alpha * (at.drop - 0.2) / thermal_voltage(at.temperature))
        current = -self.exchange * tafel * 1e-4 / at.states[0]
        rates[0] = -current / FARADAY
        return Reaction(current, potential=0.2, thermoneutral=0.2)


@dataclass(frozen=True, kw_only=True)
class Filmed(fb.Particles):
    film: Film

    @property
    def side_reactions(self):
        return (self.film,)


KOKAM = fb.load_cell("kokam")
CIRCLES = fb.Lattice("square", solid_fraction=0.39, radius=9e-6)
COARSE = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=3)
MESH = {"mesh_resolution": 10, "particle_degree": 2, "cells": 2}
MODELS = {
    "p2d": {},
    "p4d": {"model": fb.P4D(fb.Pouch(elements=2))},
    "two-scale": {"model": fb.TwoScale(**MESH), "negative": CIRCLES},
    "resolved": {"model": fb.Resolved(**MESH), "negative": CIRCLES},
}
STEPS = ["Charge at 1C for 300 s", "Rest for 100 s"]


def filmed(*films, **changes):
    particles = Filmed(**vars(KOKAM.negative.particles[0]) | changes, film=Film(*films))
    return replace(KOKAM, negative=replace(KOKAM.negative, particles=particles), soc=0.5)


@pytest.mark.parametrize("model", MODELS)
def test_a_side_reaction_takes_lithium_from_the_solid_and_conserves_it(model):
    with_film, without = (
        fb.simulate(cell, STEPS, resolution=COARSE, **MODELS[model])
        for cell in (filmed(), filmed(0.0))
    )
    assert with_film.lithium_drift < 1e-10
    soc = "Negative electrode SOC"
    assert without[soc][-1] - with_film[soc][-1] > 1e-3  # so a dropped film would show as a drift


@pytest.mark.parametrize("model", MODELS)
def test_a_film_that_only_slows_itself_grows_as_the_root_of_time(model):
    """With alpha = 0, s ds/dt is constant."""
    options, cell = MODELS[model], filmed(0.4, 0.0)
    solution = fb.simulate(
        cell, "Rest for 200 s", resolution=replace(COARSE, tolerance=1e-6), **options
    )
    grown = np.sqrt(1e-8 + 2 * 0.4 * 1e-4 / FARADAY * 200) - 1e-4  # mol/m²
    # The geometry's circles are scaled so that two cells fill the electrode.
    radius = 9e-6 * KOKAM.negative.thickness / (2 * CIRCLES.size[0])
    depth = radius / 2 if "negative" in options else KOKAM.negative.particles[0].radius / 3
    lost = -np.diff(solution["Negative electrode SOC"][[0, -1]])[0]
    assert lost * 31920 * depth == pytest.approx(grown, rel=1e-4)  # a hundred steps' tolerance


def test_salt_is_conserved_and_so_grows_more_concentrated_as_a_film_fills_the_pores():
    volume, negative = 5e-4, KOKAM.negative
    solution = fb.simulate(filmed(0.4, 0.0, volume), "Rest for 2000 s", resolution=COARSE)
    film = np.sqrt(1e-8 + 2 * 0.4 * 1e-4 / FARADAY * 2000)
    pores = sum(each.thickness * each.porosity for each in KOKAM.regions.values())
    filled = negative.thickness * negative.particles[0].surface_area * volume * film
    assert filled / pores > 0.03 and solution.lithium_drift < 1e-10
    # The salt evens out in a minute, over which the film grows by 1%.
    expected = KOKAM.electrolyte.concentration * pores / (pores - filled)
    assert solution.profiles.electrolyte_concentration[-1] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(fb.InputError, match="pores are fixed, and the film fills them"):
        fb.simulate(filmed(0.4, 0.0, volume), "Rest for 1 s", **MODELS["resolved"])
