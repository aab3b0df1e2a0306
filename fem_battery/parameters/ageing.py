"""The descriptions of how particles age: their SEI, the lithium plated on them, and their stress.

The defaults are those of O'Kane et al. (Phys. Chem. Chem. Phys. 24, 7909, 2022), for graphite.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from fem_battery.support.errors import InputError
from fem_battery.text.reading import as_list, check_choice, check_flag, check_number

# What each law of SEI growth takes, with its default if it has one.
SEI_LAWS: dict[str, dict[str, float | None]] = {
    "reaction": {"exchange_current_density": None},
    "solvent": {"solvent_diffusivity": None, "solvent_concentration": 2636.0},
    "ec": {"rate_constant": None, "solvent_diffusivity": None, "solvent_concentration": 4541.0},
}
SEI_LAW_KEYS = tuple(dict.fromkeys(key for keys in SEI_LAWS.values() for key in keys))
# No solid is near these, so a value past one is in other units.
_THICKEST, _BULKIEST = 1e-5, 1e-2  # m, m³/mol


@dataclass(frozen=True, kw_only=True)
class SEI:
    """A solid-electrolyte interphase that grows on the particles, and takes lithium to do so.

    ``law`` says what limits its growth:

    - "reaction", with ``exchange_current_density`` in A/m²;
    - "solvent", its diffusion through the film, with ``solvent_diffusivity`` in m²/s and
      ``solvent_concentration`` in mol/m³;
    - "ec", both in series, with those two and ``rate_constant`` in m/s.

    The rate holds at 298.15 K, and follows Arrhenius's law with ``activation_energy`` (J/mol).
    ``potential`` is the reaction's, in V against lithium. The film starts at ``thickness`` (m), and
    has a ``resistivity`` in Ω m. A mole of it takes ``lithium_per_molecule`` moles of lithium and
    ``molar_volume`` m³, which comes out of the pores if it ``fills_pores``.
    """

    law: str
    exchange_current_density: float | None = None
    rate_constant: float | None = None
    solvent_diffusivity: float | None = None
    solvent_concentration: float | None = None
    thickness: float = 5e-9
    molar_volume: float = 9.585e-5
    lithium_per_molecule: float = 1.0
    resistivity: float = 2e5
    potential: float = 0.4
    activation_energy: float = 38000.0
    fills_pores: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "law", check_choice("law", self.law, list(SEI_LAWS)))
        own = SEI_LAWS[self.law]
        for key in SEI_LAW_KEYS:
            if key not in own and getattr(self, key) is not None:
                raise InputError(
                    f"{key} has no effect on the {self.law!r} law, which takes {', '.join(own)}."
                )
        for key, default in own.items():
            if getattr(self, key) is None and default is None:
                raise InputError(f"{key} is missing; the {self.law!r} law needs it.")
            _check(self, key, least=0)
        _check(self, "thickness", above=0, most=_THICKEST)
        _check(self, "molar_volume", above=0, most=_BULKIEST)
        _check(self, "lithium_per_molecule", above=0)
        _check(self, "resistivity", least=0)
        _check(self, "potential", least=0, most=5)
        _check(self, "activation_energy", least=-1e6, most=1e6)
        check_flag("fills_pores", self.fills_pores)

    def of_law(self, key: str) -> float:
        """One of the law's own values, or its default; zero if the law has no use for it."""
        value = getattr(self, key)
        return (SEI_LAWS[self.law].get(key) or 0.0) if value is None else value


@dataclass(frozen=True, kw_only=True)
class Plating:
    """Lithium metal that plates on the particles and strips from them.

    ``rate_constant`` is in m/s, and ``alpha_cathodic`` is the transfer coefficient of plating.
    Plated lithium dies at ``decay_rate`` (1/s), which a growing SEI slows; at 0 all can be stripped
    again. If it is ``irreversible``, it dies at once. A mole takes ``molar_volume`` m³, which comes
    out of the pores if it ``fills_pores``.
    """

    rate_constant: float = 1e-9
    alpha_cathodic: float = 0.65
    molar_volume: float = 1.3e-5
    decay_rate: float = 0.0
    irreversible: bool = False
    fills_pores: bool = True

    def __post_init__(self) -> None:
        _check(self, "rate_constant", least=0)
        _check(self, "alpha_cathodic", above=0, below=1)
        _check(self, "molar_volume", above=0, most=_BULKIEST)
        _check(self, "decay_rate", least=0)
        check_flag("fills_pores", self.fills_pores)
        if check_flag("irreversible", self.irreversible) and self.decay_rate:
            raise InputError("decay_rate has no effect on irreversible plating; set it to 0.")


@dataclass(frozen=True, kw_only=True)
class Cracks:
    """Cracks in a particle's surface, which tension lengthens, and on which any SEI grows too.

    There are ``density`` of them to the m², each ``width`` wide and at first ``length`` deep (m).
    By Paris's law, they grow by ``rate_constant`` (b sigma sqrt(pi l))^``exponent`` metres an hour,
    where b is ``stress_factor``, and sigma is in Pa. The SEI on them starts as the amount that
    would be ``sei_thickness`` (m) thick on the uncracked surface.
    """

    rate_constant: float
    length: float = 2e-8
    width: float = 1.5e-8
    density: float = 3.18e15
    stress_factor: float = 1.12
    exponent: float = 2.2
    sei_thickness: float = 5e-10

    def __post_init__(self) -> None:
        _check(self, "rate_constant", least=0)
        for name in ("length", "width", "sei_thickness"):
            _check(self, name, above=0, most=_THICKEST)
        _check(self, "density", above=0)
        _check(self, "stress_factor", above=0)
        _check(self, "exponent", least=1, most=20)


@dataclass(frozen=True, kw_only=True)
class Mechanics:
    """The stress in spherical particles that swell with lithium, and what it does to them.

    The solid has ``youngs_modulus`` (Pa), ``poisson_ratio``, and lithium's ``partial_molar_volume``
    in it (m³/mol). The stress speeds up diffusion if it ``assists_diffusion``. Under a hydrostatic
    tension of ``critical_stress`` (Pa), active material is lost at ``loss_rate``, as a volume
    fraction of the electrode a second; that goes as the tension squared. The stress also drives any
    ``cracks``.
    """

    youngs_modulus: float
    poisson_ratio: float
    partial_molar_volume: float
    assists_diffusion: bool = False
    loss_rate: float = 0.0
    critical_stress: float | None = None
    cracks: Cracks | None = None

    def __post_init__(self) -> None:
        check_number("youngs_modulus (in Pa)", self.youngs_modulus, least=1e4)
        _check(self, "poisson_ratio", above=-1, most=0.5)
        _check(self, "partial_molar_volume", least=-_BULKIEST, most=_BULKIEST)
        check_flag("assists_diffusion", self.assists_diffusion)
        _check(self, "loss_rate", least=0)
        if self.critical_stress is not None:
            check_number("critical_stress (in Pa)", self.critical_stress, least=1e4)
        elif self.loss_rate:
            raise InputError("critical_stress is missing; loss_rate needs it.")
        check_description("cracks", self.cracks, Cracks)


@dataclass(frozen=True, kw_only=True)
class Coating:
    """How an electrode's B and reacting area change as films fill its pores, as a table.

    ``porosity`` falls from row to row, and ``transport`` (B through the thickness) and
    ``surface_area`` are the values there. Only their ratios to the first row count. The pores are
    closed at the last row. ``homogenise_coating`` makes one from a geometry.
    """

    porosity: Sequence[float]
    transport: Sequence[float]
    surface_area: Sequence[float]

    def __post_init__(self) -> None:
        for name, values in list(vars(self).items()):
            listed = values.tolist() if hasattr(values, "tolist") else as_list(values)
            numbers = tuple(float(check_number(name, each, above=0)) for each in listed)
            object.__setattr__(self, name, numbers)
        if len(lengths := {len(each) for each in vars(self).values()}) > 1 or min(lengths) < 2:
            raise InputError(
                "porosity, transport and surface_area need two or more values each, and as many."
            )
        if self.porosity[0] > 1 or any(b >= a for a, b in pairwise(self.porosity)):
            raise InputError(
                "porosity must start at 1 or less, and fall from each row to the next."
            )


def check_description(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind | None):
        raise InputError(f"{name} is {value!r:.60}; expected {kind.__name__}(...) or None.")


def _check(description: Any, name: str, **limits: float) -> None:
    """Keep a number as a float, since a whole one would be another type to compile for."""
    if (value := getattr(description, name)) is not None or name not in SEI_LAW_KEYS:
        object.__setattr__(description, name, float(check_number(name, value, **limits)))
