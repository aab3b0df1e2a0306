"""The LG M50 with the ageing of O'Kane et al. (Phys. Chem. Chem. Phys. 24, 7909, 2022).

The values are those that PyBaMM distributes as OKane2022, with every mechanism on: solvent-limited
SEI, partly reversible plating, pores that fill, stress, loss of active material, and cracks in the
graphite. The graphite's potential is Chen et al.'s formula, where PyBaMM's set has their table.
"""

from dataclasses import replace
from functools import cache
from typing import Any

from fem_battery.parameters.ageing import SEI, Cracks, Mechanics, Plating
from fem_battery.parameters.cell import Cell, Electrode
from fem_battery.parameters.library.lgm50 import lgm50


@cache
def lgm50_ageing() -> Cell:
    fresh = lgm50()
    loss: dict[str, Any] = {"assists_diffusion": True, "loss_rate": 2.7778e-7}
    graphite = Mechanics(
        youngs_modulus=15e9,
        poisson_ratio=0.3,
        partial_molar_volume=3.1e-6,
        critical_stress=60e6,
        cracks=Cracks(rate_constant=3.9e-20, sei_thickness=5e-13),
        **loss,
    )
    nmc = Mechanics(
        youngs_modulus=375e9,
        poisson_ratio=0.2,
        partial_molar_volume=1.25e-5,
        critical_stress=375e6,
        **loss,
    )
    films = {
        "sei": SEI(law="solvent", solvent_diffusivity=2.5e-22),
        "plating": Plating(decay_rate=1e-6),
    }
    negative = _ageing(fresh.electrodes["negative"], 30300, mechanics=graphite, **films)
    return replace(
        fresh,
        name="LG M50 with ageing (O'Kane et al. 2022)",
        negative=replace(negative, conductivity=215 * 0.75**1.5),
        positive=replace(
            _ageing(fresh.positive, 25000, mechanics=nmc), conductivity=0.18 * 0.665**1.5
        ),
        electrolyte=replace(
            fresh.electrolyte,
            diffusivity_activation_energy=17000,
            conductivity_activation_energy=17000,
        ),
    )


def _ageing(electrode: Electrode, energy: float, **mechanisms: Any) -> Electrode:
    """``energy`` is the activation energy of diffusion, in J/mol."""
    (particles,) = electrode.particles
    material = replace(particles.material, diffusivity_activation_energy=energy)
    return replace(electrode, particles=[replace(particles, material=material, **mechanisms)])
