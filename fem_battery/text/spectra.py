"""Measured impedance spectra, as instruments and people save them."""

import io
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn
from fem_battery.text.frames import frame_table, read_parquet
from fem_battery.text.matlab import check_variable
from fem_battery.text.reading import as_text, check_number, check_whole, foreign_format, read_bytes
from fem_battery.text.sheets import Sheet, SizeLimit
from fem_battery.text.spectrum_columns import NoSpectrum, Points, read_points, role_of
from fem_battery.text.tables import text_table
from fem_battery.text.workbooks import read_workbook

LIMIT = SizeLimit(rows=500_000, cells=10_000_000, bytes=64 * 2**20)
MOST_FREQUENCIES = 5000  # in one spectrum
LOWEST, HIGHEST = 1e-7, 1e7  # Hz
_SAME_SOC, _SAME_Z = 0.005, 0.05
_NUMERIC = re.compile("double|single|u?int")
_GAMRY = re.compile(r"^ZCURVE\tTABLE.*\n(.*)\n(.*)\n((?:\t.*\n?)*)", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    """The complex impedance ``z`` in Ω, at each ``frequency`` in Hz, from low to high.

    ``name`` says where it is from, and ``soc`` is the state of charge, if the source gives one.
    ``notes`` say what was assumed in reading it.
    """

    frequency: Array
    z: NDArray[np.complex128]
    name: str = "measured"
    soc: float | None = None
    notes: tuple[str, ...] = ()


def read_spectrum(
    source: Any, *, soc: float | None = None, number: int | None = None
) -> MeasuredSpectrum:
    """The impedance spectrum in a ``source``.

    That is a text, Excel, Parquet, Gamry or MATLAB file; a data frame or a dict of columns; or a
    tuple of the frequencies and Z, or its real and imaginary parts. Of several spectra, ``soc``
    chooses by the state of charge, or ``number`` by the order, from 1.
    """
    if isinstance(source, MeasuredSpectrum):
        return source
    where = str(source) if isinstance(source, str | os.PathLike) else "the spectrum"
    found = [each for points in _points(source, where) for each in _spectra(points)]
    chosen = _choose(found, where, soc, number)
    if chosen.frequency.size > MOST_FREQUENCIES:
        raise InputError(f"{where}: past the limit of {MOST_FREQUENCIES} frequencies.")
    frequency, z, notes = chosen.frequency, chosen.z, list(chosen.notes)
    if frequency[0] < LOWEST or frequency[-1] > 1e3 * HIGHEST:
        raise InputError(f"{where}: the frequencies span {frequency[0]:g} to {frequency[-1]:g} Hz.")
    if np.median(z.real) <= 0:
        raise InputError(f"{where}: the real part of Z is not positive. Are its columns in order?")
    # Cables make Im Z positive at high frequencies, but no cell does at low ones.
    if (slow := z.imag[frequency < 100]).size and np.mean(slow > 0) > 0.75:
        z = z.conj()
        notes.append("Im Z is positive at low frequencies, so it is taken to be -Im Z.")
    elif not slow.size and np.all(z.imag > 0):
        notes.append(
            "Im Z is positive throughout, as for an inductance. If it is really -Im Z, label it so."
        )
    if (spread := _spread(frequency, z)) > _SAME_Z:
        notes.append(
            f"Some frequencies come again, with a Z that differs by up to {100 * spread:.3g}%. All "
            "are kept as one spectrum; if they are of several, give each its own file."
        )
    for note in notes:
        warn(f"{where}: {note}")
    return replace(chosen, z=z, notes=tuple(notes))


def _spread(frequency: Array, z: NDArray[np.complex128]) -> float:
    """The greatest relative difference in Z between points at the same frequency."""
    again = np.diff(frequency) < 1e-3 * frequency[1:]
    return float(
        np.max(abs(np.diff(z)) / np.minimum(abs(z[1:]), abs(z[:-1])), where=again, initial=0)
    )


def _choose(
    found: list[MeasuredSpectrum], where: str, soc: float | None, number: int | None
) -> MeasuredSpectrum:
    states = ", ".join(dict.fromkeys(f"{e.soc:g}" for e in found[:30] if e.soc is not None))
    if number is not None:
        return found[check_whole(f"{where}: number", number, least=1, most=len(found)) - 1]
    if soc is not None and states:
        soc = check_number("soc", soc, least=0, most=1)
        near = [e for e in found if e.soc is not None and abs(e.soc - soc) <= _SAME_SOC]
        if not near:
            raise InputError(f"{where} has no spectrum at SOC {soc:g}, only at {states}.")
        found, states = near, ""
    if len(found) > 1:
        how = f"its SOC ({states})" if states else "its number, from 1"
        raise InputError(f"{where} holds {len(found)} such spectra. Choose one by {how}.")
    return found[0]


def _points(source: Any, where: str) -> Iterator[Points]:
    if not isinstance(source, str | os.PathLike):
        yield read_points(frame_table(where, _with_real_columns(source)), "measured")
        return
    path = Path(source)
    raw = read_bytes(path, LIMIT.bytes)
    if raw.startswith(b"MATLAB") and raw[126:128] in (b"IM", b"MI"):
        yield _matlab(path, raw)
    elif raw.startswith(b"PK\3\4"):
        yield from _sheets(path, read_workbook(path, raw, LIMIT, None))
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        yield read_points(read_parquet(path, raw, LIMIT), path.name)
    else:
        yield read_points(text_table(path, _gamry(path, raw) or raw, LIMIT), path.name)


def _sheets(path: Path, sheets: dict[str, Sheet]) -> list[Points]:
    """Beside sheets whose labels show a spectrum, those with none are passed over."""
    labelled = {title: each for title, each in sheets.items() if any(map(role_of, each.header))}
    found, refusals = [], []
    for title, sheet in (labelled or sheets).items():
        try:
            found.append(read_points(sheet, path.name + (f", {title}" if len(sheets) > 1 else "")))
        except NoSpectrum as error:
            refusals.append(error)
    if not found:
        raise refusals[0]
    return found


def _with_real_columns(table: Any) -> Any:
    """A column of complex numbers becomes two."""
    if isinstance(table, tuple) and len(table) in (2, 3):
        labels = ["Frequency [Hz]", *(["Re Z [Ohm]", "Im Z [Ohm]"] if table[2:] else ["Z [Ohm]"])]
        table = dict(zip(labels, table, strict=True))
    if not hasattr(table, "items"):
        return table
    columns = dict(table.items())
    if getattr(getattr(table, "index", None), "name", None):  # pandas may keep the frequency there
        columns = {table.index.name: table.index, **columns}
    for label, column in list(columns.items()):
        if isinstance(column, list | tuple):
            is_complex = any(isinstance(each, complex | np.complexfloating) for each in column)
        else:
            is_complex = getattr(getattr(column, "dtype", None), "kind", "") == "c"
        if is_complex and (role := role_of(str(label))) and role.name == "modulus":
            z, unit = np.asarray(columns.pop(label)), f" [{role.unit}]" if role.unit else ""
            columns |= {f"Re Z{unit}": z.real, f"Im Z{unit}": z.imag}
    return columns


def _gamry(path: Path, raw: bytes) -> bytes | None:
    """The table of impedances in a Gamry file, on its own lines, with each unit by its label."""
    if b"\tTABLE" not in raw.replace(b"\0", b""):
        return None
    text = as_text(path, raw)[0]
    if not (match := _GAMRY.search(text)):
        raise InputError(f"{path}: this Gamry file has no ZCURVE table, so it holds no impedance.")
    labels, units = (row.split("\t")[1:] for row in match.group(1, 2))
    header = "\t".join(f"{label} [{unit}]" for label, unit in zip(labels, units, strict=False))
    above = "\n" * text.count("\n", 0, match.start(2))
    return (above + header + "\n" + re.sub(r"(?m)^\t", "", match[3])).encode()


def _matlab(path: Path, raw: bytes) -> Points:
    """Its variables are named as columns would be. A matrix has a spectrum in each column."""
    with foreign_format(path, "a MATLAB file of version 5 to 7", "scipy"):
        from scipy.io import loadmat, whosmat

        listed = whosmat(io.BytesIO(raw))
        shapes = {n: shape for n, shape, kind in listed if role_of(n) and _NUMERIC.match(kind)}
        LIMIT.check(path, rows=max(map(math.prod, shapes.values()), default=0))
        for name in shapes:
            check_variable(io.BytesIO(raw), name, LIMIT.bytes)
        loaded = loadmat(io.BytesIO(raw), variable_names=list(shapes)) if shapes else {}
        arrays = {name: np.atleast_1d(loaded[name].squeeze()) for name in shapes}
    roles = {role.name: name for name in arrays if (role := role_of(name))}
    if "frequency" not in roles or len(roles) < 2 or not all(a.size for a in arrays.values()):
        names = ", ".join(repr(name[:30]) for name, *_ in listed[:10]) or "none"
        raise InputError(f"{path}: expected arrays such as f and Z; its variables are {names}.")
    count, socs = max(arrays[roles["frequency"]].shape), arrays.pop(roles.get("soc", ""), None)
    matrices = {n: np.atleast_2d(a.T if len(a) == count else a) for n, a in arrays.items()}
    spectra = max(map(len, matrices.values()))
    if any(a.shape not in ((1, count), (spectra, count)) for a in matrices.values()) or (
        socs is not None and socs.shape != (spectra,)
    ):
        raise InputError(f"{path}: the shapes of its arrays do not match: {shapes}.")
    columns = {name: np.broadcast_to(a, (spectra, count)).ravel() for name, a in matrices.items()}
    if socs is not None:
        columns[roles["soc"]] = socs.repeat(count)
    return read_points(frame_table(str(path), _with_real_columns(columns)), path.name)


def _spectra(points: Points) -> Iterator[MeasuredSpectrum]:
    """One for each SOC, and for each time that the frequencies sweep their range."""
    socs = np.full(points.frequency.size, -1.0) if points.soc is None else points.soc
    for sweep in _sweeps(points.frequency):
        # A column of SOC may drift within a sweep, or label rows that are sorted by frequency.
        rounded = np.round(socs[sweep], 2) if np.ptp(socs[sweep]) > 0.02 else 0 * sweep
        for value in dict.fromkeys(rounded.tolist()):
            rows = sweep[rounded == value]
            rows = rows[np.argsort(points.frequency[rows], kind="stable")]
            soc = None if points.soc is None else float(np.median(socs[rows]))
            yield MeasuredSpectrum(
                points.frequency[rows], points.z[rows], points.name, soc, points.notes
            )


def _sweeps(frequency: Array) -> list[NDArray[np.intp]]:
    """Rows that are in no order make one sweep."""
    logs, rows = np.log(frequency), np.arange(frequency.size)
    steps = np.diff(logs)
    direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    back = direction * steps < 0
    restarts = direction * steps < -0.3 * np.ptp(logs)
    parts = np.split(rows, 1 + np.flatnonzero(restarts))
    return parts if back.sum() < 0.25 * back.size and min(map(len, parts)) > 2 else [rows]
