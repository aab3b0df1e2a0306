"""One table for several results of ``homogenise``."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.output.files import write_csv
from fem_battery.output.page import aligned
from fem_battery.output.reports.properties import QUOTED

type Results = Mapping[str, EffectiveProperties]


def plain_table(results: Results) -> str:
    header, rows = _table(results)
    cells = [[name, *("" if x is None else f"{x:.5g}" for x in row)] for name, row in rows.items()]
    return aligned([header, *cells])


def batch_notes(results: Results) -> str:
    return "\n".join(f"{name}: {note}" for name, each in results.items() for note in each.notes)


def write_table(path: Path, results: Results) -> None:
    """A name that a spreadsheet would run as a formula has ' put in front."""
    header, rows = _table(results)
    names = [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in rows]
    write_csv(path, header, ([name, *row] for name, row in zip(names, rows.values(), strict=True)))


def is_table(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(100).startswith(b"Geometry,Porosity,Connected porosity,")


def _table(results: Results) -> tuple[list[str], dict[str, list[float | None]]]:
    """The columns that any result has. None stands for what is unknown or was not solved."""
    figures = {name: _figures(each) for name, each in results.items()}
    columns = list(dict.fromkeys(key for each in figures.values() for key in each))
    rows = {name: [each.get(key) for key in columns] for name, each in figures.items()}
    return ["Geometry", *columns], rows


def _figures(properties: EffectiveProperties) -> dict[str, float]:
    figures = {
        "Porosity": properties.porosity,
        "Connected porosity": properties.connected_porosity,
        "Active fraction": properties.active_fraction,
        "Reacting area [1/m]": properties.surface_area,
        "Electrode tortuosity": properties.electrode_tortuosity,
    }
    tensors = {
        "B_{0}{0}": properties.transport_tensor,
        "Tortuosity {0}": np.diag(properties.tortuosity),
        "Lower bound {0}": properties.lower_bound,
        "Upper bound {0}": properties.upper_bound,
        "Conductivity {0} [S/m]": properties.electronic_conductivity,
    }
    if best := properties.estimate:
        figures["Estimated area [1/m]"] = best.surface_area
        figures["Error of area [1/m]"] = best.surface_area_error
        tensors["Estimated B_{0}{0}"] = best.transport_tensor
        tensors["Error of B_{0}{0}"] = best.transport_error
    figures |= {f"Area {pair} [1/m]": area for pair, area in properties.interface_areas.items()}
    for name, sizes in properties.sizes.items():
        figures |= {f"{name.capitalize()} {key} [m]": sizes[key] for key in QUOTED}
    for name, tensor in tensors.items():
        if tensor is not None:
            figures |= {name.format(i): value for i, value in enumerate(np.diag(tensor))}
    return {key: float(x) for key, x in figures.items() if x is not None and not np.isnan(x)}
