"""Read Battery Parameter eXchange (BPX) files, versions 0.x and 1.x.

Every field is used, named in a warning, or refused. The ``bpx`` package is not used, because it
executes the formulas in a file.
"""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.bpx.state import (
    BRANCHES,
    DECAY,
    INITIAL_STATE,
    SWITCHING,
    for_each_kind,
    mean_of_branches,
    read_degradation,
    user_defined_branches,
)
from fem_battery.parameters.cell import (
    Cell,
    Electrode,
    Particles,
    Separator,
    Thermal,
    check_capacitance,
    check_plausible,
)
from fem_battery.parameters.constants import KELVIN
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.hysteresis import Hysteresis
from fem_battery.parameters.laws import Law, Table, as_law, evaluate
from fem_battery.parameters.material import Material
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, check_depth, check_number, naming, parsing, read_text

NEWEST_MAJOR_VERSION = 1
MAX_VALUES, MAX_SECTIONS, MAX_KINDS = 5_000_000, 100_000, 100

# Our names for BPX's fields. The writer uses these too.
CELL = {
    "area": "Electrode area [m2]",
    "pairs": "Number of electrode pairs connected in parallel to make a cell",
    "min_voltage": "Lower voltage cut-off [V]",
    "max_voltage": "Upper voltage cut-off [V]",
    "capacity": "Nominal cell capacity [A.h]",
}
THERMAL = {
    "density": "Density [kg.m-3]",
    "specific_heat": "Specific heat capacity [J.K-1.kg-1]",
    "volume": "Volume [m3]",
    "surface_area": "External surface area [m2]",
}
ELECTROLYTE = {
    "transference_number": "Cation transference number",
    "diffusivity": "Diffusivity [m2.s-1]",
    "conductivity": "Conductivity [S.m-1]",
    "diffusivity_activation_energy": "Diffusivity activation energy [J.mol-1]",
    "conductivity_activation_energy": "Conductivity activation energy [J.mol-1]",
}
LAYER = {"thickness": "Thickness [m]", "porosity": "Porosity", "transport": "Transport efficiency"}
ELECTRODE = LAYER | {"conductivity": "Conductivity [S.m-1]"}
PARTICLES = {"radius": "Particle radius [m]", "surface_area": "Surface area per unit volume [m-1]"}
MATERIAL = {
    "min_stoichiometry": "Minimum stoichiometry",
    "max_stoichiometry": "Maximum stoichiometry",
    "max_concentration": "Maximum concentration [mol.m-3]",
    "ocp": "OCP [V]",
    "diffusivity": "Diffusivity [m2.s-1]",
    "rate_constant": "Reaction rate constant [mol.m-2.s-1]",
    "entropic_coefficient": "Entropic change coefficient [V.K-1]",
    "diffusivity_activation_energy": "Diffusivity activation energy [J.mol-1]",
    "rate_activation_energy": "Reaction rate constant activation energy [J.mol-1]",
}
REFERENCE_TEMPERATURE = "Reference temperature [K]"
SOC = "Initial state-of-charge"
TEMPERATURE = "Initial temperature [K]"
CONCENTRATION = "Initial electrolyte concentration [mol.m-3]"
AMBIENT = "Ambient temperature [K]"
THERMAL_CONDUCTIVITY = "Thermal conductivity [W.m-1.K-1]"  # User-defined since version 1
COOLING = "Heat transfer coefficient [W.m-2.K-1]"
# "User-defined" fields, under the names that PyBaMM gives them.
RESISTANCE = "Contact resistance [Ohm]"
CAPACITANCE = "{} electrode double-layer capacity [F.m-2]"
THERMODYNAMIC_FACTOR = "Thermodynamic factor"
OCV_LIMITS = "Open-circuit voltage at 0% SOC [V]", "Open-circuit voltage at 100% SOC [V]"

_OLD_CONCENTRATION = "Initial concentration [mol.m-3]"


class Curve(NamedTuple):
    """A validation experiment. Discharge current is positive here, and negative in the file."""

    name: str
    time: NDArray[np.float64]
    current: NDArray[np.float64]
    voltage: NDArray[np.float64]
    temperature: float | None


def read_bpx(root: Fields) -> Cell:
    """The cell in a BPX file. One warning names the fields that the model has no use for."""
    path, title = root.where, _read_header(root.table("Header"))
    root.get("Validation", None)
    parameters, state = root.table("Parameterisation"), root.table("State", {})
    if "Electrolyte" not in parameters and "Separator" not in parameters:
        raise InputError(
            f"{path}: there is no Electrolyte or Separator section, as in a file for a "
            "single-particle model (SPM). A porous-electrode model needs a full (DFN) set."
        )
    cell, liquid = parameters.table("Cell"), parameters.table("Electrolyte")
    extra = parameters.table("User-defined", {})
    start, around = state.table("Initial conditions", {}), state.table("Thermal environment", {})
    losses = state.table("Degradation", {})

    # Version 0.x keeps the starting state among the parameters.
    initial = _either(start, TEMPERATURE, cell, TEMPERATURE, **KELVIN)
    ambient = _either(around, AMBIENT, cell, AMBIENT, **KELVIN)
    concentration = _either(start, CONCENTRATION, liquid, _OLD_CONCENTRATION, above=0)
    if concentration is None:
        warn(f"{path} gives no {CONCENTRATION!r}, so 1000 is assumed.")
    reference = cell.number(REFERENCE_TEMPERATURE, None, **KELVIN)
    temperature = initial or ambient or reference or 298.15
    if reference is None:
        warn(f"{path} gives no {REFERENCE_TEMPERATURE!r}, so {temperature:g} is assumed.")
        reference = temperature

    electrodes = _Electrodes(extra, start, reference)
    negative = electrodes.read("Negative", parameters.table("Negative electrode"))
    positive = electrodes.read("Positive", parameters.table("Positive electrode"))
    unused = list(electrodes.unused)
    separator = parameters.table("Separator")
    electrolyte = _build(
        Electrolyte,
        liquid,
        ELECTROLYTE,
        concentration=concentration or 1000.0,
        thermodynamic_factor=read_law(extra, THERMODYNAMIC_FACTOR, 1.0),
        reference_temperature=reference,
    )
    heat = {
        "heat_transfer_coefficient": around.number(COOLING, None, least=0),
        "conductivity": _either(extra, THERMAL_CONDUCTIVITY, cell, THERMAL_CONDUCTIVITY, above=0),
    }
    total_area = cell.number(CELL["area"], above=0) * cell.integer(CELL["pairs"], least=1)
    result = _build(
        Cell,
        cell,
        CELL,
        name=title or Path(path).stem,
        negative=negative,
        separator=_build(Separator, separator, LAYER),
        positive=positive,
        electrolyte=electrolyte,
        thermal=_build(Thermal, cell, THERMAL, **heat),
        resistance=extra.number(RESISTANCE, 0.0, least=0) * total_area,
        soc=start.number(SOC, 1.0, least=0, most=1),
        temperature=temperature,
        ambient_temperature=None if ambient == temperature else ambient,
    )
    for section in (cell, liquid, separator, start, around, state, parameters, root):
        section.finish()
    check_plausible(result.separator, separator.where)
    used = ["description", RESISTANCE, THERMODYNAMIC_FACTOR, THERMAL_CONDUCTIVITY, *electrodes.used]
    for key, volts in zip(OCV_LIMITS, ocv_limits(result), strict=True):
        if isinstance(given := extra.get(key, None), float) and abs(given - volts) < 1e-3:
            used.append(key)  # it only repeats what the stoichiometry limits say
    unused += [f"User-defined: {key}" for key in extra if key not in used]
    if unused:
        names = "; ".join(dict.fromkeys(unused))
        warn(f"{Path(path).name}: these fields are not modelled, and have no effect: {names}.")
    return read_degradation(losses, result, electrodes.names)


def read_validation(root: Fields) -> list[Curve]:
    """The experiments under "Validation", each with its first temperature if it has any."""
    experiments = root.table("Validation", {})
    curves = []
    for name in experiments:
        fields = experiments.table(name)
        time = np.array(fields.numbers("Time [s]"))
        current = np.array(fields.numbers("Current [A]", len(time)))
        voltage = np.array(fields.numbers("Voltage [V]", len(time)))
        temperature = fields.numbers("Temperature [K]", len(time), None, **KELVIN)
        fields.finish()
        if len(time) < 2 or time[-1] <= time[0] or (np.diff(time) < 0).any():
            raise InputError(f"{fields.name('Time [s]')} must hold two or more increasing times.")
        first = temperature[0] if temperature else None
        curves.append(Curve(_printable(name), time - time[0], -current, voltage, first))
    return curves


def read_law(fields: Fields, key: str, *default: Any) -> Law:
    """A number, a formula in x, or a table with the lists x and y."""
    value = fields.get(key, *default)
    if not isinstance(value, dict):
        return as_law(fields.name(key), value)
    table = fields.table(key)
    x, y = table.numbers("x"), table.numbers("y")
    table.finish()
    with naming(table.where):
        return Table(x, y)


def ocv_limits(cell: Cell) -> list[float]:
    """The open-circuit voltage at SOC 0 and 1, from each electrode's first material."""
    negative, positive = (each.particles[0].material for each in cell.electrodes.values())
    low = negative.open_circuit_potential([negative.min_stoichiometry, negative.max_stoichiometry])
    high = positive.open_circuit_potential([positive.max_stoichiometry, positive.min_stoichiometry])
    return (high - low).tolist()


def open_bpx(path: str | Path) -> Fields:
    def as_table(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        table: dict[str, Any] = {}
        for key, value in pairs:
            if key in table:
                raise InputError(f"{path}: the field {key!r} is given twice in one section.")
            table[key] = value
        # The standard lets an optional field be null.
        return {key: value for key, value in table.items() if value is not None}

    text = read_text(path)
    if text.count(",") > MAX_VALUES or text.count("[") + text.count("{") > MAX_SECTIONS:
        raise InputError(f"{path}: past the limit of {MAX_VALUES} values or {MAX_SECTIONS} lists.")
    with parsing(path, text, "JSON"):
        document = json.loads(text, object_pairs_hook=as_table, parse_int=float)
        return Fields(check_depth(document), str(path))


def _read_header(header: Fields) -> str:
    version = re.fullmatch(r"(\d{1,9})(\.\d+){0,2}", str(header.get("BPX")).strip())
    if not version or int(version[1]) > NEWEST_MAJOR_VERSION:
        raise InputError(
            f"{header.name('BPX')} is {str(header.get('BPX'))[:20]!r}; "
            f"this release reads versions 0.x to {NEWEST_MAJOR_VERSION}.x."
        )
    header.choice("Model", ["DFN", "SPMe", "SPM", "Partial"], None)
    title, *_ = (header.text(key, "") for key in ("Title", "Description", "References"))
    header.finish()
    return _printable(title)


def _kinds(electrode: Fields) -> dict[str, Fields]:
    """Each kind of particle's section, by its name in a blend."""
    blend = electrode.table("Particle", {})
    if len(names := list(blend)) > MAX_KINDS:
        raise InputError(f"{blend.where} is past the limit of {MAX_KINDS} kinds.")
    return {name: blend.table(name) for name in names} or {"": electrode}


class _Electrodes:
    """Reads them, and keeps account of the fields elsewhere that it has used or has no use for."""

    def __init__(self, extra: Fields, start: Fields, reference: float) -> None:
        self.extra, self.start, self.reference = extra, start, reference
        self.used, self.unused, self.names = list[str](), list[str](), dict[str, list[str]]()

    def read(self, side: str, fields: Fields) -> Electrode:
        kinds, key, particles, notes = _kinds(fields), INITIAL_STATE.format(side), [], list[str]()
        self.names[side.lower()] = list(kinds)
        states = for_each_kind(self.start, key, list(kinds))
        self.used.append(layer := CAPACITANCE.format(side))
        capacitance = check_capacitance(self.extra.name(layer), self.extra.get(layer, 0.0))
        for i, (name, kind) in enumerate(kinds.items()):
            hysteresis = self._hysteresis(kind, user_defined_branches(side, i, len(kinds)), notes)
            if hysteresis:
                initial = check_number(self.start.name(key), states[i], least=-1, most=1)
                hysteresis = replace(hysteresis, initial_state=initial)
            elif states[i]:  # version 1.0 requires the field, even with no hysteresis
                self.unused.append(key)
            material = self._material(kind, _printable(name), hysteresis, notes)
            own = {
                "material": material,
                "name": material.name,
                "double_layer_capacitance": capacitance,
            }
            particles.append(_build(Particles, kind, PARTICLES, **own))
        electrode = _build(Electrode, fields, ELECTRODE, particles=particles, notes=notes)
        for note in notes:
            warn(f"{fields.where}: {note}")
        check_plausible(electrode, fields.where)
        for section in (fields, *kinds.values()):
            section.finish()
        return electrode

    def _hysteresis(self, kind: Fields, others: dict[str, str], notes: list) -> Hysteresis | None:
        """From the particles' own section, or else from the ``others`` that are User-defined."""
        if all(key in kind for key in BRANCHES.values()):
            laws: dict[str, Any] = {name: read_law(kind, key) for name, key in BRANCHES.items()}
        elif all(key in self.extra for key in others.values()):
            laws = {name: read_law(self.extra, key) for name, key in others.items()}
            self.used += others.values()
            self.unused += _present(kind, *BRANCHES.values())
        else:
            self.unused += _present(kind, *BRANCHES.values(), DECAY)
            return None
        if DECAY not in kind:
            notes.append(
                f"The OCP's branches have no {DECAY!r}, so {SWITCHING:g} is assumed: a particle "
                f"changes branch within about {2 / SWITCHING:.0%} of its stoichiometry."
            )
        return Hysteresis(**laws, decay_constant=kind.number(DECAY, SWITCHING, least=0, most=1e6))

    def _material(
        self, kind: Fields, name: str, hysteresis: Hysteresis | None, notes: list
    ) -> Material:
        given = {"reference_temperature": self.reference, "name": name, "hysteresis": hysteresis}
        material = _build(Material, kind, MATERIAL, **given)
        if evaluate(material.ocp, [0.2, 0.5, 0.8]).any():
            return material
        if not hysteresis:
            raise InputError(
                f"{kind.name(MATERIAL['ocp'])} is 0, a placeholder for curves given elsewhere. "
                f"Give the curve there, or both {' and '.join(map(repr, BRANCHES.values()))}."
            )
        notes.append(f"{MATERIAL['ocp']!r} is 0, so the mean of the branches is the equilibrium.")
        with naming(kind.where):
            return replace(material, ocp=mean_of_branches(hysteresis))


def _build[T](kind: Callable[..., T], fields: Fields, keys: dict[str, str], **values: Any) -> T:
    """Make a description from its BPX fields, with any error in the file's own words."""
    for name, key in keys.items():
        optional = kind is Thermal or name.endswith(("activation_energy", "entropic_coefficient"))
        if optional and key not in fields:
            continue
        takes_laws = kind in (Material, Electrolyte) and isinstance(fields.get(key), str | dict)
        read = fields.integer if name == "pairs" else fields.number
        values[name] = read_law(fields, key) if takes_laws else read(key)
    try:
        return kind(**values)
    except InputError as error:
        message = re.sub(r"^\w+", lambda word: keys.get(word[0], word[0]), str(error))
        raise InputError(f"{fields.where}: {message}") from None


def _either(new: Fields, key: str, old: Fields, old_key: str, **limits: float) -> float | None:
    values = {new.number(key, None, **limits), old.number(old_key, None, **limits)} - {None}
    if len(values) > 1:
        raise InputError(f"{new.name(key)} disagrees with {old.name(old_key)}; keep one of them.")
    return values.pop() if values else None


def _present(fields: Fields, *keys: str) -> list[str]:
    return [key for key in keys if key in fields]


def _printable(name: str) -> str:
    """JSON can spell control characters and half characters, which no terminal or page can show."""
    return "".join(each if each.isprintable() else " " for each in name[:200]).strip()
