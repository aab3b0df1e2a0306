"""The case file of ``fem-battery electrolyte``."""

from pathlib import Path
from typing import Any, NamedTuple

from fem_battery.cases.case_file import read_texts
from fem_battery.cases.cell_table import read_electrolyte
from fem_battery.models.symmetric.cell import SymmetricCell
from fem_battery.models.symmetric.theories import THEORIES
from fem_battery.parameters.constants import KELVIN
from fem_battery.protocol.phrases import parse_step
from fem_battery.protocol.steps import Step
from fem_battery.text.reading import check_choice, naming, read_toml

FORMAT_VERSION = 1
_OF_CELL = ("area", "temperature", "max_voltage", "exchange_current_density", "stern_length")
_OF_ELECTROLYTE = ("salt_molar_volume", "relative_permittivity")
_OPTIONS = ("period", "profile_period", "degree", "tolerance")


class ElectrolyteCase(NamedTuple):
    """``options`` are keywords of ``simulate_electrolyte``."""

    cell: SymmetricCell
    steps: list[Step]
    theories: list[str]
    options: dict[str, Any]


def read_electrolyte_case(path: Path) -> ElectrolyteCase:
    fields = read_toml(path)
    fields.check_version(FORMAT_VERSION, default=1)
    given = {key: fields.number(key) for key in _OF_CELL if key in fields}
    options = {key: fields.number(key) for key in _OPTIONS if key in fields}
    texts, names = read_texts(fields, "steps"), read_texts(fields, "theory") or ["concentrated"]
    theories = [check_choice(fields.name("theory"), name, list(THEORIES)) for name in names]
    length, table = fields.number("length"), fields.table("electrolyte")
    fields.finish()

    given |= {key: table.number(key) for key in _OF_ELECTROLYTE if key in table}
    temperature = fields.number("temperature", 298.15, **KELVIN)
    electrolyte = read_electrolyte(table, None, temperature)
    with naming(path):
        cell = SymmetricCell(electrolyte=electrolyte, length=length, **given)
        steps = [parse_step(text, folder=path.parent) for text in texts]
    return ElectrolyteCase(cell, steps, theories, options)
