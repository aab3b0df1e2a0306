"""An impedance spectrum, which can describe, draw and save itself."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.output import page
from fem_battery.output.charts import saved
from fem_battery.output.files import library_versions, write_csv
from fem_battery.output.folder import REPORT, SPECTRUM_FORMAT, read_summary, staged, write_summary
from fem_battery.output.spectrum_plots import Plotted, draw_spectra, ohms
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, UnknownName, suggest
from fem_battery.support.markup import for_notebook
from fem_battery.text.reading import check_kind
from fem_battery.text.spectra import MeasuredSpectrum
from fem_battery.text.tables import read_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1
TABLE, MEASURED, FREQUENCY = "impedance.csv", "measured.csv", "Frequency [Hz]"
LEAVES_OUT = "The estimated error leaves out"  # how such a note begins
_PREFIXES = {"z": "", "negative": "Negative electrode ", "positive": "Positive electrode "}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum:
    """The complex impedance ``z`` in Ω at each ``frequency`` in Hz. Im Z < 0 for a capacitor.

    ``negative`` and ``positive`` are each electrode's against a reference in the separator, and
    add up to ``z``. ``spectrum["Re Z [Ohm]"]`` gives a column of the ``series``. ``voltage`` is
    that of the state, in V. ``error`` estimates the greatest relative error, and is NaN if that is
    not known. ``measured`` is a spectrum to compare with. ``notes`` say what was assumed, and
    ``inputs`` describes the run.
    """

    frequency: Array
    z: NDArray[np.complex128]
    negative: NDArray[np.complex128]
    positive: NDArray[np.complex128]
    voltage: float
    error: float
    measured: MeasuredSpectrum | None = None
    notes: tuple[str, ...] = ()
    inputs: Mapping[str, Any] = field(default_factory=dict)

    @property
    def series(self) -> dict[str, Array]:
        """The columns of impedance.csv, by name."""
        columns = {FREQUENCY: self.frequency}
        for name, prefix in _PREFIXES.items():
            columns |= _parts(getattr(self, name), prefix)
        return columns

    def __getitem__(self, name: str) -> Array:
        if name not in (series := self.series):
            raise UnknownName(f"there is no column {name!r}. {suggest(name, series)}")
        return series[name]

    def __str__(self) -> str:
        return f"{self._title()}\n{page.aligned(list(self._facts()))}"

    def __repr__(self) -> str:
        return f"<{self._title()}, at {self.frequency.size} frequencies>"

    def _repr_html_(self) -> str:
        notes = map(page.paragraph, self.notes)
        return for_notebook(self._title(), [page.table((), self._facts()), *notes])

    def plot(self, path: str | Path | None = None, *, electrodes: bool = True) -> "Figure":
        """The Nyquist and Bode plots, saved if ``path`` is given; with the ``electrodes``' own."""
        traces = [Plotted("Cell", self.frequency, self.z)]
        if electrodes and not self.inputs.get("symmetric"):
            traces.append(Plotted("Negative electrode", self.frequency, self.negative))
            traces.append(Plotted("Positive electrode", self.frequency, self.positive))
        given = self.measured
        measured = Plotted(given.name, given.frequency, given.z) if given else None
        return saved(draw_spectra(traces, measured), path)

    def save(self, folder: str | Path) -> None:
        """Write the table, a summary and a report in ``folder``. Under MPI, one rank calls it."""
        with staged(Path(folder)) as stage:
            _write(stage / TABLE, self.series)
            about = None
            if measured := self.measured:
                columns = {FREQUENCY: measured.frequency, **_parts(measured.z, "")}
                _write(stage / MEASURED, columns)
                about = {"name": measured.name, "soc": measured.soc, "notes": measured.notes}
            page.write_page(stage / REPORT, self._title(), self._report())
            summary = {"format": SPECTRUM_FORMAT, "format_version": FORMAT_VERSION}
            summary |= {name: getattr(self, name) for name in ("voltage", "error", "notes")}
            more = {"measured": about, "inputs": self.inputs, "versions": library_versions()}
            write_summary(stage, summary | more)

    def _title(self) -> str:
        return f"Impedance of {self.inputs.get('cell') or 'a cell'}"

    def _facts(self) -> Iterator[tuple[str, str]]:
        inputs, state = self.inputs, [f"{self.voltage:z.4f} V"]
        if (soc := inputs.get("soc")) is not None:
            state.insert(0, f"SOC {soc:.4g}")
        if (kelvin := inputs.get("temperature")) is not None:
            state.append(f"{kelvin:.2f} K")
        yield "Model", str(inputs.get("model"))
        if electrode := inputs.get("symmetric"):
            electrolyte = ", with a blocking electrolyte" if inputs.get("blocking") else ""
            yield "Symmetric cell", f"two {electrode} electrodes{electrolyte}"
        yield "State", ", ".join(state)
        for k in dict.fromkeys((self.frequency.argmin(), self.frequency.argmax())):
            (scale, unit), z = ohms(abs(self.z[k].real)), self.z[k]
            value = f"{z.real / scale:.5g} {'-' if z.imag < 0 else '+'} {abs(z.imag) / scale:.5g}i"
            yield f"Z at {self.frequency[k]:.4g} Hz", f"{value} {unit}"
        error = f"{100 * self.error:.2g}%"
        if any(note.startswith(LEAVES_OUT) for note in self.notes):
            error += ", and more that is not estimated"
        yield "Estimated error", error if self.error >= 0 else "not known"
        if self.measured:
            yield f"Against {self.measured.name}", self._misfit(self.measured)

    def _misfit(self, measured: MeasuredSpectrum) -> str:
        order = np.argsort(self.frequency)
        ours, theirs = np.log(self.frequency[order]), np.log(measured.frequency)
        shared = (ours[0] - 1e-9 <= theirs) & (theirs <= ours[-1] + 1e-9)
        if not shared.any():
            return "no frequency is shared"
        z = np.exp(np.interp(theirs[shared], ours, np.log(self.z[order])))
        rms = np.sqrt(np.mean(np.abs(z / measured.z[shared] - 1) ** 2))
        return f"{100 * rms:.3g}% RMS, at {shared.sum()} of its {shared.size} frequencies"

    def _report(self) -> Iterator[page.Html]:
        yield from map(page.note, self.notes)
        yield page.table((), self._facts())
        caption = "The Nyquist plot, with a dot at each power of ten in hertz, and the Bode plots."
        yield page.picture(self.plot(), caption)
        yield page.heading("Inputs")
        yield page.table((), [each for each in self.inputs.items() if each[1] is not None])


def load_spectrum(folder: str | Path) -> Spectrum:
    """The spectrum that was saved in ``folder``."""
    summary = read_summary(Path(folder), SPECTRUM_FORMAT, FORMAT_VERSION)
    frequency, *parts = _read(Path(folder, TABLE), *_PREFIXES.values())
    measured = None
    if summary.get("measured", None) is not None:
        about, (at, z) = summary.table("measured"), _read(Path(folder, MEASURED), "")
        soc = None if about.get("soc", None) is None else about.number("soc")
        measured = MeasuredSpectrum(at, z, about.text("name"), soc, _notes(about))
    return Spectrum(
        frequency=frequency,
        **dict(zip(_PREFIXES, parts, strict=True)),
        voltage=summary.number("voltage"),
        error=np.nan if summary.get("error") is None else summary.number("error"),
        measured=measured,
        notes=_notes(summary),
        inputs=check_kind(summary.name("inputs"), summary.get("inputs"), dict, "a table"),
    )


def _parts(z: NDArray[np.complex128], prefix: str) -> dict[str, Array]:
    return {f"{prefix}Re Z [Ohm]": z.real, f"{prefix}Im Z [Ohm]": z.imag}


def _write(path: Path, columns: Mapping[str, Array]) -> None:
    write_csv(path, columns, np.column_stack(list(columns.values())).tolist())


def _read(path: Path, *prefixes: str) -> list[Any]:
    sheet = read_table(path)

    def column(name: str) -> Array:
        if name not in sheet.header:
            raise InputError(f"{path}: it has no column {name!r}.")
        return sheet.column(sheet.header.index(name))

    parts = (column(f"{p}Re Z [Ohm]") + 1j * column(f"{p}Im Z [Ohm]") for p in prefixes)
    return [column(FREQUENCY), *parts]


def _notes(table: Any) -> tuple[str, ...]:
    return tuple(map(str, check_kind(table.name("notes"), table.get("notes"), list, "a list")))
