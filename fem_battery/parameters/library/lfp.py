"""A 2.3 A h graphite | LFP power cell, as PyBaMM distributes it under the name Prada2013.

The layers, the diffusivities and the electrolyte are from Prada et al. 2013. That set takes the
graphite's open-circuit potential and kinetics from the LG M50, the LFP's open-circuit potential
from Afshar, Morris and Khajepour (arXiv:1709.03970), and its kinetics from Kashkooli et al. (J.
Appl. Electrochem. 47, 281, 2017). It has no thermal properties.
"""

from dataclasses import replace
from functools import cache

from fem_battery.parameters.cell import Cell, Electrode, Particles, Separator
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.library import lgm50
from fem_battery.parameters.library.conventions import rate_constant, started_at
from fem_battery.parameters.material import Material

_SALT = 1200

GRAPHITE = replace(
    lgm50.GRAPHITE,
    max_concentration=30555,
    diffusivity=3e-15,
    rate_constant=rate_constant(lgm50.GRAPHITE_PREFACTOR, 30555, _SALT),
)
LFP_PREFACTOR = 6e-7
LFP = Material(
    name="LFP",
    max_concentration=22806,
    ocp="3.4077 - 0.020269 * x + 0.5 * exp(-150 * x) - 0.9 * exp(-30 * (1 - x))",
    diffusivity=5.9e-18,
    rate_constant=rate_constant(LFP_PREFACTOR, 22806, _SALT),
    rate_activation_energy=39570,
)


@cache
def lfp() -> Cell:
    cell = Cell(
        name="Graphite | LFP cell (Prada et al. 2013)",
        negative=Electrode(
            thickness=34e-6,
            porosity=0.36,
            conductivity=215 * (1 - 0.36) ** 1.5,
            particles=[Particles(material=GRAPHITE, radius=5e-6, surface_area=3 * 0.58 / 5e-6)],
        ),
        separator=Separator(thickness=25e-6, porosity=0.45),
        positive=Electrode(
            thickness=80e-6,
            porosity=0.426,
            conductivity=0.33795074 * (1 - 0.426) ** 1.5,
            particles=[Particles(material=LFP, radius=50e-9, surface_area=3 * 0.374 / 50e-9)],
        ),
        electrolyte=Electrolyte(
            concentration=_SALT,
            diffusivity=2e-10,
            conductivity="0.41253 + 5.007 * (x / 1000) - 4.7212 * (x / 1000) ** 2"
            " + 1.5094 * (x / 1000) ** 3 - 0.16018 * (x / 1000) ** 4",
            transference_number=0.36,
        ),
        area=0.18,
        capacity=2.3,
        min_voltage=2.0,
        max_voltage=3.6,
        temperature=298.0,
    )
    return started_at(cell, 0.81, 0.0038)
