"""Write random tests as random cyclers would log them, and hold what is read against the truth.

    python benchmarks/random_logs.py [COUNT [FIRST_SEED]]

A log is read right if its duration, and its charge at every row, are within 3% of the test's. It
may also be refused, or be read with a warning. It must never be wrong in silence.
"""

import sys
import tempfile
import warnings
from collections import Counter
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

import fem_battery as fb

TOLERANCE = 0.03  # a sampled current leaves 1 or 2% unknown even when no row is missing
TITLES = {
    "utf-8": "Cell 7 at 25 °C",
    "utf-16": "Cell 7 at 25 °C",
    "cp1252": "Prüfung bei 25 °C",
    "gbk": "电池循环测试记录",
    "cp932": "電池の充放電試験ポイント表",
    "cp1251": "Испытание аккумулятора",
}
DATES = "%Y-%m-%d %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%Y %H:%M:%S", "%d-%b-%y %H:%M:%S"


class Test(NamedTuple):
    """At each row, in SI units and with discharge positive. ``out`` and ``into`` are charges."""

    time: np.ndarray
    step: np.ndarray
    since: np.ndarray
    current: np.ndarray
    out: np.ndarray
    into: np.ndarray
    out_in_step: np.ndarray
    into_in_step: np.ndarray


def random_test(random):
    """Rests, constant currents and decays, each logged at its own pace and from its own start."""
    rows, start, totals = [], 0.0, np.zeros(2)
    size, regular = 10 ** random.uniform(-2.5, 1.5), random.random() < 0.5
    for step in range(1, random.randint(2, 9)):
        duration = round(10 ** random.uniform(1.3, 4))
        amperes = size * random.choice([0, 0, 1, -1, 1, -1]) * random.uniform(0.1, 1)
        amperes = size if step == 1 and random.random() < 0.3 else amperes
        decay = random.choice([1e-9, 1e-9, 2.0]) / duration
        period = duration / random.randint(12, 40)
        first = 0.0 if regular or step == 1 else period * random.choice([0.01, 1, random.random()])
        since = np.arange(first, duration - period / 10, period)
        if regular or random.random() < 0.8:  # most cyclers write a row as a step ends
            since = np.append(since, duration)
        way = np.array([amperes > 0, amperes < 0])
        for s in np.round(since, 3):
            passed = way * abs(amperes) * -np.expm1(-decay * s) / decay
            rows.append(
                [start + s, step, s, amperes * np.exp(-decay * s), *totals + passed, *passed]
            )
        totals = totals + way * abs(amperes) * -np.expm1(-decay * duration) / decay
        start += duration
    return Test(*np.transpose(rows))


def random_log(random, test):
    """The columns of a log, as (label, unit, cells), and the words that its step needs."""
    sign, words = random.choice([(1, ""), (-1, "with discharge negative")])
    net, in_step = test.out - test.into, test.out_in_step - test.into_in_step
    counters = random.choice(
        [
            {},
            {"Net capacity": sign * net},
            {"Capacity": np.abs(in_step)},
            {"Step capacity": sign * in_step},
            {"Throughput": test.out + test.into},
            {"Discharge capacity": test.out, "Charge capacity": test.into},
            {"Discharge capacity": test.out_in_step, "Charge capacity": test.into_in_step},
            {"dq": sign * np.diff(net, prepend=0)},
        ]
    )
    has_clock, has_charge = random.random() < 0.5, bool(counters) and np.ptp(test.current) > 0
    of_time, seconds = random.choice([("s", 1), ("min", 60), ("h", 3600), ("h:mm:ss", None)])
    of_current, amperes = random.choice([("A", 1), ("mA", 1e-3)])
    of_charge, coulombs = random.choice([("Ah", 3600), ("mAh", 3.6)])
    # A unit goes unsaid only if it is SI's, or if the log holds something that shows it.
    if not seconds or ((seconds == 1 or has_clock or has_charge) and random.random() < 0.4):
        of_time = ""
    if (amperes == 1 or has_charge) and random.random() < 0.3:
        of_current = ""
    style = random.choice(["{:.8f}", "{:.7E}", "{:.9g}"])

    def numbers(values):
        return [style.format(value) for value in values]

    def times(values):
        if seconds:
            return numbers(values / seconds)
        return [f"{t // 3600:.0f}:{t % 3600 // 60:02.0f}:{t % 60:06.3f}" for t in values]

    unsigned = random.random() < 0.2
    current = np.abs(test.current) if unsigned else sign * test.current
    voltage = 3.7 - 0.2 * (
        test.current / (np.abs(test.current).max() or 1) + net / (np.ptp(net) or 1)
    )
    columns = [
        (random.choice(["Test time", "Total time", "Run time"]), of_time, times(test.time)),
        (random.choice(["Current", "I"]), of_current, numbers(current / amperes)),
        (random.choice(["Voltage", "Cell voltage", "U"]), "V", numbers(voltage)),
        *((label, of_charge, numbers(values / coulombs)) for label, values in counters.items()),
    ]
    if has_clock:
        began, form = datetime(2025, 1, 1) + timedelta(random.uniform(0, 365)), random.choice(DATES)
        columns.append(("Date", "", [f"{began + timedelta(seconds=t):{form}}" for t in test.time]))
    if random.random() < 0.6:
        columns.append((random.choice(["Step", "Ns"]), "", [f"{n:.0f}" for n in test.step]))
    if random.random() < 0.4:
        columns.append(("Step time", of_time, times(test.since)))
    if unsigned or random.random() < 0.2:
        names = random.choice(["RDC", ["Rest", "CC_DChg", "CC_Chg"]])
        columns.append(("State", "", [names[int(way)] for way in np.sign(test.current)]))
    if random.random() < 0.5:
        columns.append(("Temperature", "C", numbers(25 + np.abs(test.current))))
    random.shuffle(columns)
    return columns, words


def write(random, columns, path):
    delimiter, mark = random.choice([",.", ";,", ";.", "\t.", "\t,", "|."])
    form = random.choice(["{} [{}]", "{}({})", "{}/{}", "{}_{}", "row"])
    header = [
        form.format(label.replace(" ", "_") if "_" in form else label, unit)
        if unit and form != "row"
        else label
        for label, unit, _ in columns
    ]
    rows = [header, *([[f"[{unit}]" for _, unit, _ in columns]] if form == "row" else [])]
    marked = (
        [a if label == "Date" else a.replace(".", mark) for a in c] for label, _, c in columns
    )
    rows += zip(*marked, strict=True)
    quote, encoding = random.choice(["", "", '"']), random.choice(list(TITLES))
    lines = [delimiter.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    above = random.choice([[], [TITLES[encoding], f"Channel{delimiter}12", ""]])
    path.write_text("\n".join(above + lines), encoding, newline=random.choice(["\n", "\r\n"]))


def trial(seed, folder):
    """The outcome, and what the reader said."""
    random, path = Random(seed), Path(folder) / "log.txt"
    test = random_test(random)
    columns, words = random_log(random, test)
    write(random, columns, path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read = fb.follow(path, words).load
        except fb.InputError as error:
            return "refused", str(error)
    said = " ".join([*(str(each.message) for each in caught), *read.notes])
    charge = np.cumsum(np.append(0, np.diff(read.time) * (read.values[1:] + read.values[:-1]) / 2))
    at_rows, whole = charge[np.isfinite(read.voltage)], test.out[-1] + test.into[-1]
    right = (
        abs(read.time[-1] / test.time[-1] - 1) < 1e-4
        and at_rows.size == test.time.size
        and np.abs(at_rows - (test.out - test.into)).max() <= TOLERANCE * whole
    )
    return f"{'right' if right else 'wrong'}, {'with a warning' if caught else 'in silence'}", said


def main(count=1000, first=0):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            outcome, said = trial(seed, folder)
            outcomes[outcome] += 1
            if outcome != "right, in silence" and outcomes[outcome] <= 10:
                print(f"Seed {seed} is {outcome}: {said}")
    for outcome, times in outcomes.most_common():
        print(f"{times:6} {outcome}")
    return outcomes["wrong, in silence"] > 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
