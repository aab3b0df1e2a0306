"""The description of a binary electrolyte, in the theory of moderately concentrated solutions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics import splines
from fem_battery.numerics.spline_families import Blend, SplineFamily, Tabulation
from fem_battery.parameters.constants import KELVIN, arrhenius
from fem_battery.parameters.laws import (
    Fit,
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
from fem_battery.text.reading import check_number

# The laws are tabulated between these multiples of the initial concentration.
DEPLETED, SATURATED = 1e-7, 16.0
_LAWS = "diffusivity", "conductivity", "thermodynamic_factor", "transference_number"
# The laws that each of the splines is made from.
_SOURCES = [_LAWS[0]], _LAWS[2:], [_LAWS[1]], [_LAWS[3]]


class ElectrolyteSplines(NamedTuple):
    """The laws at the reference temperature, as functions of u = c / c_0.

    Two of them are integrals, which turns each transport law into a plain gradient:

        D grad c = c_0 grad kirchhoff,
        j = -grad(phi - (2RT/F) junction) / resistivity.

    ``junction`` is the integral of (1 - t+) (c a'/a) dc/c, and so goes as log c. Below DEPLETED it
    is a steep straight line: a barrier that is defined for any c, and leaves the state unclipped.
    """

    kirchhoff: splines.Spline
    junction: splines.Spline
    resistivity: splines.Spline
    transference: splines.Spline


@dataclass(frozen=True, kw_only=True)
class Electrolyte:
    """A binary electrolyte. Its laws are functions of the concentration c in mol/m³.

    ``concentration`` is the initial c. The laws are the salt's ``diffusivity`` in m²/s, the
    ``conductivity`` in S/m, lithium's ``transference_number``, and the ``thermodynamic_factor``,
    1 + d log f / d log c, which is 1 for an ideal solution. They hold at ``reference_temperature``,
    in K, and ``diffusivity_activation_energy`` and ``conductivity_activation_energy`` are in J/mol.
    Past its ends a table keeps its last value, except that the conductivity falls in proportion to
    c below the first point.

    A law may instead have the temperature T in K as well, as a function ``f(c, T)`` or a formula in
    x and T. It then takes no activation energy.
    """

    concentration: float
    diffusivity: Law
    conductivity: Law
    transference_number: Law
    thermodynamic_factor: Law = 1.0
    diffusivity_activation_energy: float = 0.0
    conductivity_activation_energy: float = 0.0
    reference_temperature: float = 298.15

    def __post_init__(self) -> None:
        initial = check_number("concentration", self.concentration, above=0)
        check_number("reference_temperature", self.reference_temperature, **KELVIN)
        for name in ("diffusivity_activation_energy", "conductivity_activation_energy"):
            check_number(name, getattr(self, name), least=-1e6, most=1e6)
        for name in _LAWS:
            law = as_law(name, getattr(self, name))
            object.__setattr__(self, name, law)
            limits = {"most": 1.0} if name == "transference_number" else {"above": 0.0}
            check_law(name, at_temperature(law, self.reference_temperature), initial, **limits)
            check_one_temperature_law(name, law, getattr(self, f"{name}_activation_energy", 0))

    def at(self, temperature: float) -> "Electrolyte":
        """The same electrolyte, with this ``temperature`` (K) for T in any law that has it."""
        check_number("temperature (in kelvin)", temperature, **KELVIN)
        return self._at(temperature)

    def factors(self, temperature: float) -> tuple[float, float]:
        """The Arrhenius factors of the diffusivity and the conductivity."""
        reference = self.reference_temperature
        return (
            arrhenius(self.diffusivity_activation_energy, reference, temperature),
            arrhenius(self.conductivity_activation_energy, reference, temperature),
        )

    @cached_property
    def splines(self) -> ElectrolyteSplines:
        return ElectrolyteSplines(*(curve.spline() for curve in self._curves()))

    def splines_at(self, temperature: float) -> tuple[Blend, ElectrolyteSplines]:
        """With what moves them to another temperature. Arrhenius's factors are not in them."""
        if not self.family:
            return Blend.none(), self.splines
        blend, moving = self.family.at(temperature)
        found = self._fixed_splines | dict(zip(self._moving, moving, strict=True))
        return blend, ElectrolyteSplines(*(found[i] for i in sorted(found)))

    @cached_property
    def family(self) -> SplineFamily | None:
        """The splines of the laws that have T, if any has."""

        def curves(temperature: float) -> list[Tabulation]:
            return [c for i, c in enumerate(self._at(temperature)._curves()) if i in self._moving]

        limits = list(KELVIN.values())
        return SplineFamily(curves, self.reference_temperature, limits) if self._moving else None

    @cached_property
    def _moving(self) -> list[int]:
        thermal = {name for name in _LAWS if isinstance(getattr(self, name), ThermalLaw)}
        return [i for i, names in enumerate(_SOURCES) if thermal.intersection(names)]

    @cached_property
    def _fixed_splines(self) -> dict[int, Any]:
        curves = enumerate(self._at(self.reference_temperature)._curves())
        return {i: curve.spline() for i, curve in curves if i not in self._moving}

    def _at(self, temperature: float) -> "Electrolyte":
        laws: dict[str, Any] = {n: at_temperature(getattr(self, n), temperature) for n in _LAWS}
        return replace(self, **laws) if self._moving else self

    def _curves(self) -> list[Tabulation]:
        """In the order of ``ElectrolyteSplines``."""
        c_0 = self.concentration
        laws = self.diffusivity, self.conductivity, self.thermodynamic_factor
        corners = [c / c_0 for c in knots(*laws, self.transference_number)]

        def transference(u: NDArray) -> NDArray:
            values = evaluate(self.transference_number, c_0 * u)
            return np.where(np.isfinite(values), values, evaluate(self.transference_number, c_0))

        def junction_slope(u: NDArray) -> NDArray:
            return (1 - transference(u)) * self._positive(self.thermodynamic_factor, u) / u

        def resistivity(u: NDArray) -> NDArray:
            law = self.conductivity
            if isinstance(law, Table) and law.x[0] > 0:
                law = Table((0, *law.x), (0, *law.y))
            return 1 / self._positive(law, u)

        span = DEPLETED, SATURATED, corners
        return [
            Tabulation(lambda u: self._positive(self.diffusivity, u), *span, integrated=True),
            Tabulation(junction_slope, *span, integrated=True),
            Tabulation(resistivity, *span),
            Tabulation(transference, *span, scale=1),
        ]

    def beyond_its_laws(self, least: float, most: float) -> str | None:
        """A warning, if a run that saw these concentrations needed a law to be continued."""
        continued = [words for low, high, words in self._validity if least < low or most > high]
        if not continued:
            return None
        return (
            f"The electrolyte went from {max(least, 0):.4g} to {most:.4g} mol/m³, so these laws "
            f"were continued: {'; '.join(continued)}."
        )

    @cached_property
    def _validity(self) -> list[tuple[float, float, str]]:
        """For each law, the concentrations between which it is used as given, and in words."""
        c_0, ranges = self.concentration, []
        points = c_0 * np.linspace(DEPLETED, SATURATED, 1601)
        for name in _LAWS:
            law = at_temperature(getattr(self, name), self.reference_temperature)
            words = name.replace("_", " ")
            if isinstance(law, Table | Fit):
                (low, high), verb = law.span, "tabulated" if isinstance(law, Table) else "valid"
            else:
                bad = points[~(evaluate(law, points) > 0) & (name != "transference_number")]
                low = bad[bad < c_0].max(initial=0)
                high, verb = bad[bad > c_0].min(initial=points[-1]), "usable"
            ranges.append((low or -np.inf, high, f"{words} ({verb} from {low:g} to {high:g})"))
        return ranges

    def _positive(self, law: Law, u: NDArray) -> NDArray:
        """A law's values, kept above zero where a fit is used beyond its range."""
        floor = 1e-4 * evaluate(law, self.concentration) * np.minimum(u, 1)
        return np.fmax(evaluate(law, self.concentration * u), floor)
