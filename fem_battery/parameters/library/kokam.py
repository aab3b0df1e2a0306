"""The paper's example: one layer of a Kokam graphite | Li(Ni0.4 Co0.6)O2 pouch cell.

The geometry and the electrolyte are from Richardson, Foster, Ranom, Please and Ramos, "Charge
transport modelling of lithium ion batteries". The paper omits the rate constants, diffusivities and
open-circuit potentials. They are fits to Ecker et al. 2015 (J. Electrochem. Soc. 162, A1836 and
A1849), with the values that PyBaMM distributes.
"""

import math
from functools import cache

from fem_battery.parameters.cell import Cell, Electrode, Particles, Separator
from fem_battery.parameters.constants import arrhenius
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.library.conventions import started_at
from fem_battery.parameters.material import Material

# Ecker's rate constants multiply sqrt(c c_s (c_max - c_s)); ours multiply the same in fractions.
GRAPHITE = Material(
    name="graphite",
    max_concentration=31920,
    ocp="0.716502 * exp(-369.028 * x) + 0.12193 * exp(-35.6478 * (x - 0.0530947))"
    " - 0.0189193 * tanh(21.1967 * (x - 0.196176)) - 0.0169644 * tanh(27.1365 * (x - 0.312832))"
    " - 0.0199313 * tanh(28.5697 * (x - 0.614221)) - 0.931153 * exp(36.328 * (x - 1.10743))"
    " + 0.140031",
    # This fit alone is referred to 296 K.
    diffusivity=f"{arrhenius(30300, 296, 296.15)} * (8.4e-13 * exp(-11.3 * x) + 8.2e-15)",
    diffusivity_activation_energy=30300,
    rate_constant=1.11e-10 * 31920 * math.sqrt(1000),
    rate_activation_energy=53400,
    reference_temperature=296.15,
)
LNC = Material(
    name="LNC",
    max_concentration=48580,
    ocp="-2.35211 * x - 0.0747061 * tanh(31.886 * (x - 0.0219921))"
    " + 6.34984 * tanh(2.66395 * (x - 0.174352)) - 0.640243 * tanh(5.48623 * (x - 0.439245))"
    " - 3.82383 * tanh(4.12167 * (x - 0.176187)) - 0.0542123 * tanh(18.2919 * (x - 0.762272))"
    " + 4.23285",
    diffusivity="3.7e-13 - 3.4e-13 * exp(-12 * (x - 0.62) ** 2)",
    diffusivity_activation_energy=80600,
    rate_constant=3.01e-11 * 48580 * math.sqrt(1000),
    rate_activation_energy=43600,
    reference_temperature=296.15,
)


@cache
def kokam() -> Cell:
    cell = Cell(
        name="Kokam graphite | LNC cell",
        negative=Electrode(
            thickness=74e-6,
            porosity=0.329,
            transport=0.162,
            conductivity=14,
            particles=[Particles(material=GRAPHITE, radius=13.7e-6, surface_area=81548)],
        ),
        separator=Separator(thickness=20e-6, porosity=0.508, transport=0.304),
        positive=Electrode(
            thickness=54e-6,
            porosity=0.296,
            transport=0.1526,
            conductivity=68.1,
            particles=[Particles(material=LNC, radius=6.5e-6, surface_area=188455)],
        ),
        electrolyte=Electrolyte(
            concentration=1000,
            diffusivity="5.3e-10 * exp(-7.1e-4 * x)",
            conductivity="1e-4 * x * (5.2 - 0.002 * x + 2.3e-7 * x ** 2) ** 2",
            transference_number=0.26,
        ),
        area=8.585e-3,
        capacity=0.15625,
        min_voltage=2.5,
        max_voltage=4.2,
    )
    return started_at(cell, 27523 / 31920, 12631 / 48580)
