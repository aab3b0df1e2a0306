"""Nyquist and Bode plots."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.output.page import new_figure
from fem_battery.output.plots import MEASURED, MODEL
from fem_battery.support.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES: tuple[dict[str, Any], ...] = (
    {"color": MODEL, "lw": 2},
    {"color": "#1b8a5a", "lw": 1, "dashes": (5, 2)},
    {"color": "#566173", "lw": 1, "dashes": (1.5, 1.5)},
)
_DOTS: dict[str, Any] = {"color": MEASURED, "ls": "", "marker": "o", "ms": 3.5, "mfc": "none"}
# A capacitor's tail is cut off at this many times the greatest real part, so that arcs can be seen.
_TALLEST = 1.5
_PREFIXES = {-2: "µ", -1: "m", 0: "", 1: "k", 2: "M"}


class Plotted(NamedTuple):
    label: str
    frequency: Array
    z: NDArray[np.complex128]


def ohms(size: float) -> tuple[float, str]:
    """A unit that suits an impedance of this size, and its value in Ω."""
    return (1e-3, "mΩ") if size < 1 else (1.0, "Ω") if size < 1e4 else (1e3, "kΩ")


def draw_spectra(traces: Sequence[Plotted], measured: Plotted | None) -> "Figure":
    """The first of the ``traces`` is the cell's."""
    from matplotlib.ticker import LogLocator

    figure = new_figure(10, 4.8)
    axes = figure.subplot_mosaic("nm\nnp", width_ratios=[1.15, 1])
    nyquist, modulus, phase = axes["n"], axes["m"], axes["p"]
    styled = list(zip(traces, _STYLES, strict=False)) + ([(measured, _DOTS)] if measured else [])
    widest = max(trace.z.real.max() for trace, _ in styled)
    scale, unit = ohms(widest)
    for trace, style in styled:
        order = np.argsort(trace.frequency)
        hertz, z = trace.frequency[order], trace.z[order] / scale
        style = style if hertz.size > 1 else {"marker": "o"} | style
        # Between dollar signs, a user's name would be read as TeX.
        nyquist.plot(z.real, -z.imag, label=trace.label.replace("$", r"\$"), **style)
        modulus.loglog(hertz, abs(z), **style)
        phase.semilogx(hertz, -np.angle(z, deg=True), **style)
    top = _TALLEST * widest / scale
    if nyquist.get_ylim()[1] > top:
        nyquist.set(xlim=(0, top), ylim=(-0.03 * top, top), aspect="equal")
    else:
        nyquist.margins(0.09)
        nyquist.set_aspect("equal", adjustable="datalim")
    _mark_decades(nyquist, traces[0], scale, top)
    nyquist.set(xlabel=f"Re Z [{unit}]", ylabel=f"−Im Z [{unit}]")
    if len(styled) > 1:
        figure.legend(frameon=False, fontsize="small", loc="outside upper center", ncols=4)
    modulus.set(ylabel=f"|Z| [{unit}]", xticklabels=[])
    if max(modulus.get_ylim()) < 100 * min(modulus.get_ylim()):
        modulus.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        modulus.yaxis.set_major_formatter("{x:g}")
        modulus.yaxis.set_minor_formatter("")
    phase.set(xlabel="Frequency [Hz]", ylabel="−Phase [°]")
    return figure


def _mark_decades(axes: Any, trace: Plotted, scale: float, top: float) -> None:
    """Only those are named that lie apart from the last one."""
    order = np.argsort(trace.frequency)
    logs, z, last = np.log10(trace.frequency[order]), trace.z[order] / scale, math.inf
    for power in range(math.ceil(logs[0] - 1e-9), math.floor(logs[-1] + 1e-9) + 1):
        at = np.exp(np.interp(power, logs, np.log(z)))
        if -at.imag > top:
            continue
        axes.plot(at.real, -at.imag, "o", color=MODEL, ms=4)
        if abs(at - last) > 0.1 * top:
            thousands = int(np.clip(power // 3, -2, 2))
            name = f"{10.0 ** (power - 3 * thousands):g} {_PREFIXES[thousands]}Hz"
            # To the curve's left as the frequency falls, which is outside an arc.
            ends = np.exp(np.interp([power + 0.1, power - 0.1], logs, np.log(z))).conj()
            side = 1j * np.exp(1j * np.angle(ends[1] - ends[0]))
            offset = (4 + 2.6 * len(name)) * side.real, 9 * side.imag
            place = {"xytext": offset, "textcoords": "offset points"}
            place |= {"ha": "center", "va": "center"}
            axes.annotate(name, (at.real, -at.imag), color=MODEL, fontsize="x-small", **place)
            last = at
