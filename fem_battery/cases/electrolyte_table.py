"""The other ways to give an electrolyte in a case file: by name, or by its ions' diffusivities."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fem_battery.parameters.bpx.reader import read_law
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.library.materials import ELECTROLYTES, load_electrolyte
from fem_battery.parameters.stefan_maxwell import StefanMaxwell, dilute_electrolyte
from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields, naming

_DILUTE = ("cation_diffusivity", "anion_diffusivity")
_STEFAN_MAXWELL = ("cation_solvent", "anion_solvent", "cation_anion")


def starting_electrolyte(
    fields: Fields, base: Electrolyte | None, temperature: float
) -> Electrolyte | None:
    """What the table's remaining keys then change: ``base``, unless the table describes another."""
    forms = [
        keys for keys in (("library",), _DILUTE, _STEFAN_MAXWELL) if any(k in fields for k in keys)
    ]
    if not forms:
        return base
    if len(forms) > 1:
        raise InputError(f"{fields.where} has both {forms[0][0]} and {forms[1][0]}; keep one form.")
    initial = base.concentration if base else 1000.0
    given: dict[str, Any] = {
        "concentration": fields.number("concentration", initial, above=0),
        "temperature": fields.number("reference_temperature", temperature),
    }
    build: Callable[..., Electrolyte]
    if forms[0] == _DILUTE:
        build = dilute_electrolyte
        given |= {key: fields.number(key) for key in _DILUTE}
    elif forms[0] == _STEFAN_MAXWELL:
        build = _stefan_maxwell
        given |= {key: read_law(fields, key) for key in _STEFAN_MAXWELL}
        given["thermodynamic_factor"] = read_law(fields, "thermodynamic_factor", 1.0)
        given["solvent_molar_volume"] = fields.number("solvent_molar_volume")
        given["salt_molar_volume"] = fields.number("salt_molar_volume", 0.0)
    else:
        build = partial(load_electrolyte, fields.choice("library", ELECTROLYTES))
    with naming(fields.where):
        return build(**given)


def _stefan_maxwell(**given: Any) -> Electrolyte:
    return StefanMaxwell(**given).to_electrolyte()
