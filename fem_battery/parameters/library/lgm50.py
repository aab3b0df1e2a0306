"""The LG M50, a 5 A h 21700 cell of graphite with silicon oxide | NMC 811.

It was measured by Chen, Brosa Planella, O'Regan, Gastol, Widanage and Kendrick (J. Electrochem.
Soc. 167, 080534, 2020). The electrolyte's laws are from Nyman, Behm and Lindbergh (Electrochim.
Acta 53, 6356, 2008). The values are those that PyBaMM distributes as Chen2020, as are the thermal
properties.
"""

from functools import cache

import numpy as np

from fem_battery.parameters.cell import Cell, Electrode, Particles, Separator, Thermal
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.library.conventions import rate_constant, started_at
from fem_battery.parameters.material import Material

GRAPHITE_PREFACTOR = 6.48e-7
GRAPHITE = Material(
    name="graphite",
    max_concentration=33133,
    ocp="0.2482 + 1.9793 * exp(-39.3631 * x) - 0.0909 * tanh(29.8538 * (x - 0.1234))"
    " - 0.04478 * tanh(14.9159 * (x - 0.2769)) - 0.0205 * tanh(30.4444 * (x - 0.6103))",
    diffusivity=3.3e-14,
    rate_constant=rate_constant(GRAPHITE_PREFACTOR, 33133),
    rate_activation_energy=35000,
)
NMC = Material(
    name="NMC",
    max_concentration=63104,
    ocp="4.4875 - 0.809 * x - 0.0428 * tanh(18.5138 * (x - 0.5542))"
    " - 17.7326 * tanh(15.789 * (x - 0.3117)) + 17.5842 * tanh(15.9308 * (x - 0.312))",
    diffusivity=4e-15,
    rate_constant=rate_constant(3.42e-6, 63104),
    rate_activation_energy=17800,
)
# Each layer's thickness in m, density in kg/m³ and specific heat in J/(kg K).
_LAYERS = {
    "copper": (12e-6, 8960, 385),
    "negative": (85.2e-6, 1657, 700),
    "separator": (12e-6, 397, 700),
    "positive": (75.6e-6, 3262, 700),
    "aluminium": (16e-6, 2700, 897),
}


@cache
def lgm50() -> Cell:
    cell = Cell(
        name="LG M50 (Chen et al. 2020)",
        negative=Electrode(
            thickness=85.2e-6,
            porosity=0.25,
            conductivity=215,
            particles=[
                Particles(material=GRAPHITE, radius=5.86e-6, surface_area=3 * 0.75 / 5.86e-6)
            ],
        ),
        separator=Separator(thickness=12e-6, porosity=0.47),
        positive=Electrode(
            thickness=75.6e-6,
            porosity=0.335,
            conductivity=0.18,
            particles=[Particles(material=NMC, radius=5.22e-6, surface_area=3 * 0.665 / 5.22e-6)],
        ),
        electrolyte=Electrolyte(
            concentration=1000,
            diffusivity="4.862e-10 - 3.972e-10 * (x / 1000) + 8.794e-11 * (x / 1000) ** 2",
            conductivity="3.329 * (x / 1000) - 2.51 * (x / 1000) ** 1.5 + 0.1297 * (x / 1000) ** 3",
            transference_number=0.2594,
        ),
        area=0.065 * 1.58,
        capacity=5.0,
        min_voltage=2.5,
        max_voltage=4.2,
        thermal=_thermal(),
    )
    return started_at(cell, 29866 / 33133, 17038 / 63104)


def _thermal() -> Thermal:
    """The can is taken to be full of these layers, and is cooled by still air."""
    thickness, density, specific_heat = np.transpose(list(_LAYERS.values()))
    return Thermal(
        density=float(np.average(density, weights=thickness)),
        specific_heat=float(np.average(specific_heat, weights=density * thickness)),
        volume=2.42e-5,
        surface_area=5.31e-3,
        heat_transfer_coefficient=10.0,
    )
