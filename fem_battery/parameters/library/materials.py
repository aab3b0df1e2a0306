"""Published materials, with their sources and the ranges in which their fits hold.

The values were taken from the parameter files of PyBaMM (BSD-3) and MPET (MIT), which name the
papers below. A material's stoichiometry limits are its valid range.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.constants import N_A

from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.laws import Fit
from fem_battery.parameters.library import kokam, lfp, lgm50
from fem_battery.parameters.library.conventions import rate_constant
from fem_battery.parameters.material import Material
from fem_battery.support.errors import warn
from fem_battery.text.reading import check_choice, check_number

# The constants of a regular solution, for the materials that have them, as MPET gives them.
REGULAR_SOLUTIONS = {
    "lfp": {"plateau": 3.422, "interaction_energy": 1.856e-20, "gradient_energy": 5.0148e-10},
}
ELECTROLYTES = ("valoen-reimers",)
# Not the ranges of the measurements: within these, the fits keep their physical trends.
VALOEN_KELVIN, VALOEN_CONCENTRATION = (263.0, 333.0), 3000.0
# Arrhenius factors follow the diffusivity to about 12% this far from room temperature.
_ARRHENIUS_KELVIN = 15.0


def _graphite() -> Material:
    """Ecker et al. 2015, J. Electrochem. Soc. 162, A1836. The range is that of the OCP's data."""
    return replace(kokam.GRAPHITE, min_stoichiometry=0.0015, max_stoichiometry=1.0)


def _lnc() -> Material:
    """Li(Ni0.4 Co0.6)O2, from the same paper. The range is that of the OCP's data."""
    return replace(kokam.LNC, min_stoichiometry=0.0011, max_stoichiometry=0.9995)


def _nmc() -> Material:
    """Chen et al. 2020, J. Electrochem. Soc. 167, 080534. The range is that of the OCP's data."""
    return replace(lgm50.NMC, min_stoichiometry=0.266, max_stoichiometry=0.906)


def _lfp() -> Material:
    """PyBaMM's Prada2013 set, whose OCP is from Afshar et al. 2017 (arXiv:1709.03970) and whose
    kinetics is from Kashkooli et al. 2017 (J. Appl. Electrochem. 47, 281). The site density is
    MPET's. The range runs from that set's full cell to where the OCP has fallen 0.7 V."""
    sites = 1.3793e28 / N_A
    return replace(
        lfp.LFP,
        max_concentration=sites,
        rate_constant=rate_constant(lfp.LFP_PREFACTOR, sites),
        min_stoichiometry=0.0038,
        max_stoichiometry=0.99,
    )


def _lmo() -> Material:
    """Doyle et al. 1996, J. Electrochem. Soc. 143, 1890, as MPET has it. The range runs from that
    paper's full cell to just short of the fit's pole."""
    # 0.998432 - x, held above zero so that the formula has a value beyond its pole.
    room = "(0.998432 - x + sqrt((0.998432 - x) ** 2 + 1e-12)) / 2"
    return Material(
        name="LMO",
        max_concentration=1.37686e28 / N_A,
        ocp="4.19829 + 0.0565661 * tanh(8.60942 - 14.5546 * x)"
        f" - 0.0275479 * (({room}) ** -0.492465 - 1.90111)"
        " - 0.157123 * exp(-0.04738 * x ** 8) + 0.810239 * exp(-40 * (x - 0.133875))",
        diffusivity=1e-13,
        rate_constant=150.4 / FARADAY,
        min_stoichiometry=0.1705,
        max_stoichiometry=0.995,
        reference_temperature=298.0,
    )


MATERIALS = {"graphite": _graphite, "lnc": _lnc, "nmc": _nmc, "lfp": _lfp, "lmo": _lmo}


def load_material(name: str) -> Material:
    """``name`` is graphite, lnc, nmc, lfp or lmo. The rate constant is for a 1 M electrolyte."""
    material = MATERIALS[check_choice("material", name, list(MATERIALS))]()
    assert isinstance(material.ocp, Expression)
    span = material.min_stoichiometry, material.max_stoichiometry
    return replace(material, ocp=Fit(material.ocp.text, span))


def load_electrolyte(
    name: str, *, concentration: float = 1000.0, temperature: float = 298.15
) -> Electrolyte:
    """The only ``name`` is valoen-reimers: LiPF6 (J. Electrochem. Soc. 152, A882, 2005).

    The laws are the paper's at ``temperature``. The activation energies match its slopes there, at
    ``concentration``, for a cell that warms a little.
    """
    check_choice("electrolyte", name, ELECTROLYTES)
    molar = check_number("concentration", concentration, above=0, most=5000) / 1000
    kelvin = check_number("temperature (in kelvin)", temperature, least=255, most=400)
    if not VALOEN_KELVIN[0] <= kelvin <= VALOEN_KELVIN[1] or concentration > VALOEN_CONCENTRATION:
        warn(
            f"Valøen-Reimers is for {VALOEN_KELVIN[0]:g} to {VALOEN_KELVIN[1]:g} K and up "
            f"to {VALOEN_CONCENTRATION:g} mol/m³, not {kelvin:g} K and {concentration:g} mol/m³."
        )
    # sqrt(kappa/c) is a polynomial in c (a row for each power) and in T (a column for each).
    rows = (-10.5, 0.074, -6.96e-5), (0.668, -0.0178, 2.8e-5), (0.494, -8.86e-4, 0.0)
    k = [a + b * kelvin + c * kelvin**2 for a, b, c in rows]
    root = sum(each * molar**n for n, each in enumerate(k))
    root_slope = sum((b + 2 * c * kelvin) * molar**n for n, (_, b, c) in enumerate(rows))
    to_energy = GAS_CONSTANT * kelvin**2
    # T less the glass transition, held above zero for concentrations that no cell reaches.
    melt = f"sqrt(({kelvin - 229!r} - x / 200) ** 2 + 1e-12)"
    held = np.clip(
        [kelvin - _ARRHENIUS_KELVIN, kelvin + _ARRHENIUS_KELVIN], *VALOEN_KELVIN
    ).tolist()
    fit = partial(
        Fit, span=(0, VALOEN_CONCENTRATION), kelvin=(min(held[0], kelvin), max(held[1], kelvin))
    )
    diffusion_slope = math.log(10) * 54 / (kelvin - 229 - 5 * molar) ** 2
    return Electrolyte(
        concentration=concentration,
        diffusivity=fit(f"1e-4 * 10 ** (-4.43 - 54 / {melt} - 0.22e-3 * x)"),
        conductivity=fit(
            f"1e-4 * x * ({k[0]!r} + {k[1] / 1e3!r} * x + {k[2] / 1e6!r} * x ** 2) ** 2"
        ),
        transference_number=0.38,
        thermodynamic_factor=fit(
            "(0.601 - 0.24 * (x / 1000) ** 0.5"
            f" + {0.982 * (1 - 0.0052 * (kelvin - 294))!r} * (x / 1000) ** 1.5) / 0.62"
        ),
        diffusivity_activation_energy=to_energy * diffusion_slope,
        conductivity_activation_energy=to_energy * 2 * root_slope / root,
        reference_temperature=kelvin,
    )
