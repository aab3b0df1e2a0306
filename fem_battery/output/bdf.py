"""Write a run in the Battery Data Format, as a cycler's log. There, a charge is positive."""

import os
from pathlib import Path

from fem_battery.output.files import write_csv
from fem_battery.output.folder import scratch_in
from fem_battery.results.solution import Results
from fem_battery.support.errors import InputError
from fem_battery.text.reading import check_kind

_ZERO_CELSIUS = 273.15


def write_bdf(solution: Results, path: str | Path) -> None:
    """Write the time series of ``solution`` to the CSV file ``path``, such as "run.bdf.csv".

    Its columns have the labels, units and signs of the Battery Data Format.
    """
    series = check_kind("solution", solution, Results, "what simulate returns").series
    path = check_bdf_name(path)
    columns = {
        "Test Time / s": solution.time,
        "Voltage / V": solution.voltage,
        "Current / A": 0.0 - solution.current,
        "Step Count / 1": series["Step"],
    }
    if "Discharge capacity [A.h]" in series:
        columns["Net Capacity / Ah"] = 0.0 - series["Discharge capacity [A.h]"]
    if "Temperature [K]" in series:
        columns["Surface Temperature / degC"] = series["Temperature [K]"] - _ZERO_CELSIUS
    with scratch_in(path.parent) as scratch:
        write_csv(scratch / path.name, columns, zip(*columns.values(), strict=True))
        (scratch / path.name).replace(path)


def check_bdf_name(path: str | Path) -> Path:
    path = Path(check_kind("path", path, str | os.PathLike, "the name of a file"))
    if path.suffix.lower() not in (".csv", ".bdf") or path.is_dir():
        raise InputError(f"{path}: expected a file whose name ends in .bdf.csv, .csv or .bdf.")
    return path
