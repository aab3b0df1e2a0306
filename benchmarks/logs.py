"""Time the reading of a long log in each form, and check its charge.

    python benchmarks/logs.py [ROWS]

The default is a million rows; a workbook gets a twentieth as many. The exit status is 1 if a charge
is wrong, or if a million rows of text or Parquet would take over 5 s.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import fem_battery as fb

AIM = 5e-6  # s for each row


def cycling(rows):
    """Steps of 1000 s at 1 Hz, in the columns of an Arbin export."""
    seconds = np.arange(rows, dtype=float)
    step, since = np.divmod(np.arange(rows), 1000)
    current = np.array([-1.5, 0, 1.5, 0])[step % 4] * (1 + 1e-3 * np.sin(seconds))
    passed = np.append(0, current[1:]) / 3600
    table = pd.DataFrame(
        {
            "Data_Point": np.arange(1, rows + 1),
            "Date_Time": pd.Timestamp("2025-03-17 09:00") + pd.to_timedelta(seconds, "s"),
            "Test_Time(s)": seconds,
            "Step_Time(s)": since + 1.0,
            "Step_Index": step % 4 + 1,
            "Current(A)": current,
            "Voltage(V)": 3.7 + 0.05 * current + np.cumsum(passed),
            "Charge_Capacity(Ah)": np.cumsum(np.maximum(passed, 0)),
            "Discharge_Capacity(Ah)": np.cumsum(np.maximum(-passed, 0)),
            "Temperature(C)": 25 + np.abs(current),
        }
    )
    return table.round(dict.fromkeys(table.select_dtypes(float), 6))


def write_workbook(table, path):
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [list(table), *table.itertuples(index=False)]:
        sheet.append(row)
    book.save(path)


def forms(table, folder):
    """Each form's name, what to follow, and the rows that it holds."""
    path, three = folder / "log", table[["Test_Time(s)", "Current(A)", "Voltage(V)"]]
    three.to_csv(path, index=False)
    yield "CSV, 3 columns", path, table
    table.to_csv(path, index=False)
    yield "CSV, 10 columns", path, table
    table.to_csv(path, index=False, sep="\t", decimal=",", lineterminator="\r\n")
    yield "the same, with tabs and decimal commas", path, table
    table.to_parquet(path)
    yield "Parquet", path, table
    yield "data frame", table, table
    write_workbook(short := table[: len(table) // 20], path)
    yield "workbook", path, short


def main(rows=1_000_000):
    failed = False
    print(
        "| Form | Rows | CPU time [s] | Wall time [s] | Error in the charge |\n" + "|---" * 5 + "|"
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, source, table in forms(cycling(rows), Path(folder)):
            cpu, wall = time.process_time(), time.perf_counter()
            read = fb.follow(source, "with discharge negative").load
            cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
            out = np.trapezoid(np.maximum(read.values, 0), read.time) / 3600
            error = abs(out / table["Discharge_Capacity(Ah)"].iloc[-1] - 1)
            print(f"| {name} | {len(table):,} | {cpu:.2f} | {wall:.2f} | {error:.0e} |", flush=True)
            failed |= error > 0.01 or (name != "workbook" and cpu > AIM * rows)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
