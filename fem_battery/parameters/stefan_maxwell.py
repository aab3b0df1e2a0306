"""An electrolyte's three descriptions, and its two potentials.

With S = D_p0 + D_n0, Lambda the thermodynamic factor, c_0 = (1 - H_c c)/H_0 the solvent's
concentration and c_T = c_0 + 2c, the Stefan-Maxwell diffusivities give

    t+ = D_p0 / S,
    D = (c_T / c_0) Lambda 2 D_p0 D_n0 / S,
    1 / kappa = (RT / F² c_T) (1 / D_pn + c_0 / (c S)).

D drives the salt's flux relative to the solvent. Where c << c_T this is the moderately
concentrated theory of the cell models, and with 1/D_pn = 0 as well it is the dilute theory.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from fem_battery.numerics import splines
from fem_battery.numerics.complex_step import spline_at
from fem_battery.parameters.constants import FARADAY, GAS_CONSTANT, KELVIN
from fem_battery.parameters.electrolyte import DEPLETED, SATURATED, Electrolyte
from fem_battery.parameters.laws import Law, as_law, check_law, evaluate, knots
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_number

# Laws are tabulated far past any real concentration. There, the solvent keeps this volume fraction.
_LEAST_SOLVENT = 0.01


def dilute_electrolyte(
    *,
    concentration: float,
    cation_diffusivity: float,
    anion_diffusivity: float,
    temperature: float = 298.15,
) -> Electrolyte:
    """The electrolyte of ions that meet only the solvent, starting at ``concentration`` (mol/m³).

    ``cation_diffusivity`` and ``anion_diffusivity`` are in m²/s, at ``temperature`` (K).
    """
    cation = check_number("cation_diffusivity", cation_diffusivity, above=0)
    anion = check_number("anion_diffusivity", anion_diffusivity, above=0)
    molar_conductivity = (cation + anion) / _einstein(temperature)
    return Electrolyte(
        concentration=concentration,
        diffusivity=2 * cation * anion / (cation + anion),
        conductivity=f"{molar_conductivity!r} * x",
        transference_number=cation / (cation + anion),
        reference_temperature=temperature,
    )


def ion_diffusivities(diffusivity: ArrayLike, transference: ArrayLike) -> tuple[Array, Array]:
    """The cation's and the anion's, from their harmonic mean and t+."""
    half, t_plus = np.divide(diffusivity, 2), np.asarray(transference)
    return half / (1 - t_plus), half / t_plus


@dataclass(frozen=True, kw_only=True)
class StefanMaxwell:
    """A binary electrolyte of initial ``concentration`` (mol/m³), as pairwise diffusivities.

    ``cation_solvent``, ``anion_solvent`` and ``cation_anion`` are in m²/s; the last may be
    negative, as some measurements make it. They and the ``thermodynamic_factor`` are laws of c, at
    ``temperature`` (K). ``solvent_molar_volume`` and ``salt_molar_volume`` are in m³/mol.
    """

    concentration: float
    cation_solvent: Law
    anion_solvent: Law
    cation_anion: Law
    solvent_molar_volume: float
    salt_molar_volume: float = 0.0
    thermodynamic_factor: Law = 1.0
    temperature: float = 298.15

    def __post_init__(self) -> None:
        initial = check_number("concentration", self.concentration, above=0)
        _einstein(self.temperature)
        check_molar_volume("solvent_molar_volume", self.solvent_molar_volume, above=0)
        check_salt_volume(self.salt_molar_volume, initial)
        for name in ("cation_solvent", "anion_solvent", "cation_anion", "thermodynamic_factor"):
            object.__setattr__(self, name, as_law(name, getattr(self, name)))
            if name != "cation_anion":
                check_law(name, getattr(self, name), initial, above=0)
        if not 0 < evaluate(self._conductivity, initial) < np.inf:
            raise InputError(
                f"cation_anion is {evaluate(self.cation_anion, initial):g}, which leaves the "
                "electrolyte no positive conductivity."
            )

    def to_electrolyte(self) -> Electrolyte:
        """The same electrolyte as D, kappa and t+, which every cell model takes."""
        return Electrolyte(
            concentration=self.concentration,
            diffusivity=self._diffusivity,
            conductivity=self._conductivity,
            transference_number=self._transference,
            thermodynamic_factor=self.thermodynamic_factor,
            reference_temperature=self.temperature,
        )

    @classmethod
    def from_electrolyte(
        cls, electrolyte: Electrolyte, *, solvent_molar_volume: float, salt_molar_volume: float = 0
    ) -> Self:
        """The inverse of ``to_electrolyte``, at the reference temperature of ``electrolyte``.

        ``solvent_molar_volume`` and ``salt_molar_volume`` are in m³/mol.
        """
        volumes = solvent_molar_volume, salt_molar_volume

        def with_solvent(c: Array) -> tuple[Array, Array]:
            solvent = _solvent(c, *volumes)
            factor = evaluate(electrolyte.thermodynamic_factor, c)
            chemical = evaluate(electrolyte.diffusivity, c) * solvent / (solvent + 2 * c) / factor
            return ion_diffusivities(chemical, evaluate(electrolyte.transference_number, c))

        def cation_anion(c: Array) -> Array:
            solvent = _solvent(c, *volumes)
            kappa = evaluate(electrolyte.conductivity, c)
            total = (solvent + 2 * c) / (kappa * _einstein(electrolyte.reference_temperature))
            return 1 / (total - solvent / (c * sum(with_solvent(c))))

        return cls(
            concentration=electrolyte.concentration,
            cation_solvent=lambda c: with_solvent(c)[0],
            anion_solvent=lambda c: with_solvent(c)[1],
            cation_anion=cation_anion,
            solvent_molar_volume=solvent_molar_volume,
            salt_molar_volume=salt_molar_volume,
            thermodynamic_factor=electrolyte.thermodynamic_factor,
            temperature=electrolyte.reference_temperature,
        )

    def _transference(self, c: Array) -> Array:
        cation, anion = evaluate(self.cation_solvent, c), evaluate(self.anion_solvent, c)
        return cation / (cation + anion)

    def _diffusivity(self, c: Array) -> Array:
        chemical = 2 * evaluate(self.anion_solvent, c) * self._transference(c)
        solvent = _solvent(c, self.solvent_molar_volume, self.salt_molar_volume)
        return (1 + 2 * c / solvent) * evaluate(self.thermodynamic_factor, c) * chemical

    def _conductivity(self, c: Array) -> Array:
        both = evaluate(self.cation_solvent, c) + evaluate(self.anion_solvent, c)
        solvent = _solvent(c, self.solvent_molar_volume, self.salt_molar_volume)
        friction = 1 / evaluate(self.cation_anion, c) + solvent / (c * both)
        return (solvent + 2 * c) / (_einstein(self.temperature) * friction)


def true_potential(
    electrolyte: Electrolyte,
    concentration: ArrayLike,
    potential: ArrayLike,
    temperature: float = 298.15,
) -> Array:
    """The electric potential, from the ``potential`` (V) against a lithium reference electrode.

    It is less by (RT/F) log(a_p), for the ``electrolyte`` at ``concentration`` (mol/m³) and
    ``temperature`` (K). No experiment gives one ion's activity, so a_p is taken to be the salt's
    mean activity, scaled to 1 at the initial concentration.
    """
    return np.subtract(potential, _nernst(electrolyte, concentration, temperature))


def lithium_potential(
    electrolyte: Electrolyte,
    concentration: ArrayLike,
    potential: ArrayLike,
    temperature: float = 298.15,
) -> Array:
    """The potential against a lithium reference electrode, from the electric ``potential`` (V).

    ``electrolyte``, ``concentration`` and ``temperature`` are as in ``true_potential``.
    """
    return np.add(potential, _nernst(electrolyte, concentration, temperature))


def check_molar_volume(name: str, volume: float, **limits: float) -> None:
    if check_number(name, volume, **limits) > 1:
        raise InputError(f"{name} is {volume:g} m³/mol; for cm³/mol, write {volume:g}e-6.")


def check_salt_volume(volume: float, concentration: float) -> None:
    check_molar_volume("salt_molar_volume", volume, least=0)
    if volume * concentration >= 1 - _LEAST_SOLVENT:
        raise InputError(
            f"salt_molar_volume is {volume:g} m³/mol, so {concentration:g} mol/m³ of salt would "
            "leave no room for the solvent."
        )


def _nernst(electrolyte: Electrolyte, concentration: ArrayLike, temperature: float) -> Array:
    """(RT/F) log(a), where log(a) is the integral of Lambda dc/c."""
    initial, factor = electrolyte.concentration, electrolyte.thermodynamic_factor
    check_law("concentration", lambda c: c, np.ravel(concentration), above=0)
    u = np.asarray(concentration, dtype=float) / initial
    corners = [c / initial for c in knots(factor)]
    whole = splines.integrate(
        lambda u: evaluate(factor, initial * u) / u, DEPLETED, SATURATED, knots=corners
    )
    held = u.clip(DEPLETED, SATURATED)
    log_activity = spline_at(whole, held) - spline_at(whole, np.ones(())) + np.log(u / held)
    return FARADAY * _einstein(temperature) * log_activity


def _solvent(c: Array, solvent_volume: float, salt_volume: float) -> Array:
    return np.maximum(1 - salt_volume * c, _LEAST_SOLVENT) / solvent_volume


def _einstein(temperature: float) -> float:
    """RT/F², which turns a conductivity per mole into a diffusivity."""
    kelvin = check_number("temperature (in kelvin)", temperature, **KELVIN)
    return GAS_CONSTANT * kelvin / FARADAY**2
