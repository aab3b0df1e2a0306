"""The description of a binary electrolyte, in the theory of moderately concentrated solutions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.numerics import splines
from fem_battery.parameters.constants import KELVIN, arrhenius
from fem_battery.parameters.laws import Fit, Law, Table, as_law, check_law, evaluate, knots
from fem_battery.text.reading import check_number

# The laws are tabulated between these multiples of the initial concentration.
DEPLETED, SATURATED = 1e-7, 16.0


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
        for name in ("diffusivity", "conductivity", "thermodynamic_factor", "transference_number"):
            law = as_law(name, getattr(self, name))
            object.__setattr__(self, name, law)
            limits = {"most": 1.0} if name == "transference_number" else {"above": 0.0}
            check_law(name, law, initial, **limits)

    def factors(self, temperature: float) -> tuple[float, float]:
        """The Arrhenius factors of the diffusivity and the conductivity."""
        reference = self.reference_temperature
        return (
            arrhenius(self.diffusivity_activation_energy, reference, temperature),
            arrhenius(self.conductivity_activation_energy, reference, temperature),
        )

    @cached_property
    def splines(self) -> ElectrolyteSplines:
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

        span = DEPLETED, SATURATED
        return ElectrolyteSplines(
            splines.integrate(lambda u: self._positive(self.diffusivity, u), *span, knots=corners),
            splines.integrate(junction_slope, *span, knots=corners),
            splines.tabulate(resistivity, *span, knots=corners),
            splines.tabulate(transference, *span, knots=corners, scale=1),
        )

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
        for name in ("diffusivity", "conductivity", "thermodynamic_factor", "transference_number"):
            law, words = getattr(self, name), name.replace("_", " ")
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
