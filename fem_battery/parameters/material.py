"""An active material: what it holds, its open-circuit potential, and how fast it reacts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.numerics import splines
from fem_battery.numerics.spline_families import SplineFamily, Tabulation
from fem_battery.parameters.constants import KELVIN, arrhenius
from fem_battery.parameters.hysteresis import BRANCHES, Hysteresis
from fem_battery.parameters.laws import (
    Law,
    Table,
    ThermalLaw,
    as_law,
    at_temperature,
    check_law,
    check_one_temperature_law,
    evaluate,
    knots,
)
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind, check_number, naming

# Laws are tabulated this close to y = 0 and 1, where a logarithm is still finite.
_EDGE = 1e-7
# Some fits reach 1e14 V outside the range that they were made for. No cell gets near this.
_OCP_CEILING = 6.0


@dataclass(frozen=True, kw_only=True)
class Material:
    """An intercalation material, with a ``name`` for reports.

    Its laws are functions of the stoichiometry y = c_s / ``max_concentration`` (mol/m³): ``ocp``,
    the open-circuit potential U in volts against lithium; ``diffusivity``, in m²/s; and
    ``entropic_coefficient``, dU/dT in V/K. ``min_stoichiometry`` and ``max_stoichiometry`` are the
    window between the cell's 0 and 100% SOC. ``rate_constant`` is k in mol/(m² s), as BPX defines
    it: with c_0 the electrolyte's initial concentration, and a and b the transfer coefficients
    ``alpha_anodic`` and ``alpha_cathodic``, i0 = F k (c/c_0)^a (1 - y)^a y^b. All hold at
    ``reference_temperature`` (K), and follow Arrhenius's law from there with
    ``diffusivity_activation_energy`` and ``rate_activation_energy`` (J/mol). The diffusivity may
    instead have the temperature T in K, as a function ``f(y, T)`` or a formula in x and T. With a
    ``hysteresis``, the reaction follows its branches, and ``ocp`` is the equilibrium between them.
    """

    max_concentration: float
    ocp: Law
    diffusivity: Law
    rate_constant: float
    min_stoichiometry: float = 0.0
    max_stoichiometry: float = 1.0
    entropic_coefficient: Law = 0.0
    diffusivity_activation_energy: float = 0.0
    rate_activation_energy: float = 0.0
    reference_temperature: float = 298.15
    alpha_anodic: float = 0.5
    alpha_cathodic: float = 0.5
    hysteresis: Hysteresis | None = None
    name: str = ""

    def __post_init__(self) -> None:
        for name in ("max_concentration", "rate_constant"):
            check_number(name, getattr(self, name), above=0)
        check_number("reference_temperature", self.reference_temperature, **KELVIN)
        for name in ("alpha_anodic", "alpha_cathodic"):
            check_number(name, getattr(self, name), above=0, most=1)
        for name in ("diffusivity_activation_energy", "rate_activation_energy"):
            check_number(name, getattr(self, name), least=-1e6, most=1e6)
        low = check_number("min_stoichiometry", self.min_stoichiometry, least=0, below=1)
        high = check_number("max_stoichiometry", self.max_stoichiometry, above=low, most=1)
        for name in ("ocp", "diffusivity", "entropic_coefficient"):
            object.__setattr__(self, name, as_law(name, getattr(self, name)))
        window = np.linspace(low, high, 101).clip(_EDGE, 1 - _EDGE)
        if isinstance(self.ocp, Table) and self.ocp.x[-1] > 2:
            raise InputError(
                f"ocp is tabulated up to x = {self.ocp.x[-1]:g}, but x is the stoichiometry, from "
                "0 to 1, and not a percentage or a concentration."
            )
        check_law("ocp", self.ocp, window)
        diffusivity = at_temperature(self.diffusivity, self.reference_temperature)
        check_law("diffusivity", diffusivity, window, above=0)
        check_one_temperature_law(
            "diffusivity", self.diffusivity, self.diffusivity_activation_energy
        )
        check_law("entropic_coefficient", self.entropic_coefficient, window)
        # A surface may leave the window. Refused now, the error can still name the electrode.
        whole = np.linspace(_EDGE, 1 - _EDGE, 1001)
        for name in ("ocp", "diffusivity", "entropic_coefficient"):
            law = diffusivity if name == "diffusivity" else getattr(self, name)
            _check_defined(name, whole, ~np.isnan(evaluate(law, whole)))
        check_kind("hysteresis", self.hysteresis, Hysteresis | None, "a Hysteresis")
        _ = self.branches  # which checks them

    @cached_property
    def branches(self) -> tuple["Material", ...]:
        """The material on its lithiation and its delithiation branch, if it has hysteresis."""
        branches = []
        for name in BRANCHES if self.hysteresis else ():
            with naming(f"the {name} branch"):
                branches.append(replace(self, ocp=getattr(self.hysteresis, name), hysteresis=None))
        return tuple(branches)

    def at(self, temperature: float) -> "Material":
        """The same material, with this ``temperature`` (K) for T, if its diffusivity has that."""
        check_number("temperature (in kelvin)", temperature, **KELVIN)
        law = at_temperature(self.diffusivity, temperature)
        return self if law is self.diffusivity else replace(self, diffusivity=law)

    def open_circuit_potential(self, y: ArrayLike) -> NDArray[np.float64]:
        """U at stoichiometry ``y``, in volts against lithium, at the reference temperature."""
        y = np.clip(y, _EDGE, 1 - _EDGE)
        raw = self.ocp.extrapolate(y) if isinstance(self.ocp, Table) else evaluate(self.ocp, y)
        within = np.clip(raw, -_OCP_CEILING, _OCP_CEILING)
        return within + np.tanh(raw - within)

    def diffusivity_factor(self, temperature: float) -> float:
        energy = self.diffusivity_activation_energy
        return arrhenius(energy, self.reference_temperature, temperature)

    @cached_property
    def ocp_spline(self) -> splines.Spline:
        spline = splines.tabulate(
            self.open_circuit_potential, _EDGE, 1 - _EDGE, knots=knots(self.ocp), scale=1
        )
        return _finite("ocp", spline)

    @cached_property
    def entropic_spline(self) -> splines.Spline:
        law = self.entropic_coefficient
        spline = splines.tabulate(
            lambda y: evaluate(law, y), _EDGE, 1 - _EDGE, knots=knots(law), scale=1e-2
        )
        return _finite("entropic_coefficient", spline)

    @cached_property
    def kirchhoff_spline(self) -> splines.Spline:
        """Theta(y), the integral of D_s(y) dy in m²/s, so that D_s grad y = grad Theta."""
        return _finite("diffusivity", self.kirchhoff_curve(self.reference_temperature).spline())

    @cached_property
    def family(self) -> SplineFamily | None:
        """Theta at any temperature, if the diffusivity has T."""
        if not isinstance(self.diffusivity, ThermalLaw):
            return None
        limits = list(KELVIN.values())
        return SplineFamily(lambda t: [self.kirchhoff_curve(t)], self.reference_temperature, limits)

    def kirchhoff_curve(self, temperature: float) -> Tabulation:
        """D_s(y), without Arrhenius's factor."""
        law = at_temperature(self.diffusivity, temperature)
        window = np.linspace(self.min_stoichiometry, self.max_stoichiometry, 101)
        least = evaluate(law, window.clip(_EDGE, 1 - _EDGE)).min()
        # A fit may turn negative outside the window, and diffusion must not run backwards.
        floor = 1e-3 * check_number("diffusivity", float(least), above=0)
        return Tabulation(
            lambda y: np.maximum(evaluate(law, y), floor), _EDGE, 1 - _EDGE, knots(law), True
        )


def _finite(name: str, spline: splines.Spline) -> splines.Spline:
    _check_defined(name, spline[:, 0], np.isfinite(spline).all(axis=1))
    return spline


def _check_defined(name: str, y: NDArray, defined: NDArray) -> None:
    if not defined.all():
        raise InputError(
            f"{name} is not a finite number near stoichiometry {y[~defined][0]:.3g}. It must be "
            "defined between 0 and 1; a table is continued past its ends."
        )
