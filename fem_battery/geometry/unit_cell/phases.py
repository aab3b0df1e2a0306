"""The materials that a unit cell is made of."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass

from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields, check_number, naming

PORE, ACTIVE, BINDER = "pore", "active", "binder"
MAX_NAME = 100  # characters, which a mesh file's physical group can hold


def built_in(name: str) -> str:
    """The built-in phase that a name would stand for. Meshes often have "Electrolyte"."""
    return PORE if name.lower() == "electrolyte" else name.lower()


@dataclass(frozen=True, init=False)
class Phase:
    """One material. With the ``name`` "pore", "active" or "binder", it needs no definition.

    ``porosity`` is the share of the phase that electrolyte fills: 1 for "pore", else 0 unless
    given. ``transport`` is the phase's own B, by default Bruggeman's ``porosity**1.5``.
    ``conductivity`` is electronic, in S/m. An ``active`` phase stores lithium, and reacts wherever
    it meets a phase that holds electrolyte. So the two kinds of binder are
    ``Phase("binder")``, an inert solid, and ``Phase("binder", porosity=0.5)``.
    """

    name: str
    _: KW_ONLY
    porosity: float
    transport: float
    conductivity: float
    active: bool

    def __init__(
        self,
        name: str,
        *,
        porosity: float | None = None,
        transport: float | None = None,
        conductivity: float = 0.0,
        active: bool | None = None,
    ) -> None:
        usable = isinstance(name, str) and name.isprintable() and '"' not in name
        if not (usable and 0 < len(name.encode()) <= MAX_NAME):
            raise InputError(
                f"a phase is named {name!r:.60}; expected 1 to {MAX_NAME} characters, with no "
                "double quotes or line breaks."
            )
        where = f"phase {name!r}:"
        porosity = float(built_in(name) == PORE) if porosity is None else porosity
        porosity = check_number(f"{where} porosity", porosity, least=0, most=1)
        transport = porosity**1.5 if transport is None else transport
        transport = check_number(f"{where} transport", transport, least=0, most=1e6)
        conductivity = check_number(f"{where} conductivity", conductivity, least=0, most=1e12)
        active = built_in(name) == ACTIVE if active is None else bool(active)
        if transport > 0 and porosity == 0:
            raise InputError(
                f"{where} transport is {transport:g}, but the phase holds no electrolyte. "
                "Give it a porosity."
            )
        if active and porosity > 0:
            raise InputError(
                f"{where} porosity is {porosity:g}, but active material holds no electrolyte. "
                "Use a phase that is not active."
            )
        vars(self).update(
            name=name,
            porosity=porosity,
            transport=transport,
            conductivity=conductivity,
            active=active,
        )


def with_defaults(phases: Iterable[Phase]) -> dict[str, Phase]:
    """The given phases by name, with the three built-in ones where they are not redefined."""
    return {name: Phase(name) for name in (PORE, ACTIVE, BINDER)} | {p.name: p for p in phases}


def read_phases(table: Fields) -> list[Phase]:
    """The phases of a table that holds one sub-table for each, by name."""
    phases = []
    for name in table:
        fields = table.table(name)
        given = fields.given(("porosity", "transport", "conductivity"))
        active = fields.flag("active", None)
        fields.finish()
        with naming(table.where.removesuffix(": phase")):
            phases.append(Phase(name, **given, active=active))
    return phases
