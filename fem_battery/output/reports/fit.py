"""A fit in words, tables and pictures."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fem_battery.output import page
from fem_battery.output.plots import MEASURED, MODEL, time_unit
from fem_battery.results.fit import ENOUGH, MISSED, FitFindings, FittedTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TITLE = "Parameter fit"
_BEFORE, _TESTS_IN_A_PICTURE = "#8a93a1", 4
_CAVEAT = (
    "The intervals allow for noise, for a misfit that is smooth in time, and for discretisation. "
    "They are too narrow if the misfit has only one or two slow swings. "
    "They cannot show what a fitted value has taken up from physics that the model lacks, or from "
    "a wrong value that was not fitted. The tests that were kept out are the check on that."
)


def describe(fit: FitFindings) -> str:
    parts = [page.aligned(_parameters(fit)), page.aligned(_tests(fit))]
    if doubts := _doubts(fit):
        parts.append("\n".join(doubts))
    return "\n\n".join([*parts, _verdict(fit)])


def tables(fit: FitFindings) -> Iterator[page.Html]:
    yield page.paragraph(_verdict(fit))
    for header, *rows in (_parameters(fit), _tests(fit)):
        yield page.table(header, rows)
    yield from map(page.note, _doubts(fit))


def parts(fit: FitFindings, exports: Mapping[str, Any]) -> Iterator[page.Html]:
    yield from tables(fit)
    yield page.heading("Tests")
    for first in range(0, len(fit.tests), _TESTS_IN_A_PICTURE):
        figure = plot_tests(fit.tests[first : first + _TESTS_IN_A_PICTURE])
        yield page.picture(figure, "Each measurement with the model, and the model's error.")
    yield page.heading("What the data determine")
    caption = (
        "Left: each factor, with its 95% interval between its bounds; in orange if the data do not "
        "determine it. Right: the correlations."
    )
    yield page.picture(_plot_parameters(fit), caption)
    yield page.paragraph(_CAVEAT)
    yield page.heading("Searches")
    header = ["Start", "RMS error [mV]", "Trials", "Stopped short", "Settled", "Factors"]
    yield page.table(header, _starts(fit))
    yield page.heading("Notes")
    bpx = exports["bpx"]
    files = f"The fitted cell is in {exports['case']['file']}"
    if bpx["file"] and math.isfinite(bpx["rms_gap"]):
        files += f", and in {bpx['file']}, whose runs are within {_mv(bpx['rms_gap'])} mV RMS of it"
    yield page.paragraph(f"{files}. The folder tests has each test's curves, and its case.")
    yield from map(page.note, (*fit.notes, *exports["case"]["notes"], *bpx["notes"]))


def plot_tests(tests: Sequence[FittedTest]) -> "Figure":
    figure = page.new_figure(9.5, 0.4 + 2.5 * len(tests))
    for (left, right), test in zip(
        figure.subplots(len(tests), 2, squeeze=False), tests, strict=True
    ):
        (_plot_spectrum if test.is_spectrum else _plot_log)(left, right, test)
        role = "kept out" if test.kept_out else "fitted"
        left.set_title(f"{_brief(test.name)} ({role})", loc="left", size=10, parse_math=False)
        errors = f"{_mv(test.initial_rms_error)} to {_mv(test.rms_error)} mV RMS"
        if test.is_spectrum:
            errors = "{:.1%} to {:.1%} RMS".format(*test.relative_errors)
        if any(test.failed):
            before, after = _errors(test, " mV")
            errors = f"Before: {before}\nAfter: {after}"
        right.set_title(errors, loc="right", size=10)
    figure.axes[0].legend(frameon=False, fontsize="small")
    return figure


def _plot_log(left: "Axes", right: "Axes", test: FittedTest) -> None:
    unit, label = time_unit(test.x[-1])
    time = test.x / unit
    left.plot(time, test.measured, color=MEASURED, lw=2.5, alpha=0.6, label="Measured")
    for voltage, colour, name in ((test.before, _BEFORE, "Before"), (test.after, MODEL, "After")):
        left.plot(time, voltage, color=colour, lw=1.1, label=name)
        right.plot(time, 1e3 * (voltage - test.measured), color=colour, lw=1.1)
    right.axhline(0, color="black", lw=0.5)
    left.set(xlabel=label, ylabel="Voltage [V]")
    right.set(xlabel=label, ylabel="Model minus measured [mV]", xlim=left.get_xlim())


def _plot_spectrum(left: "Axes", right: "Axes", test: FittedTest) -> None:
    z = 1e3 * test.measured
    left.plot(z.real, -z.imag, "o", color=MEASURED, ms=4, alpha=0.6, label="Measured")
    for model, colour, name in ((test.before, _BEFORE, "Before"), (test.after, MODEL, "After")):
        left.plot(1e3 * model.real, -1e3 * model.imag, color=colour, label=name)
        right.semilogx(test.x, 100 * abs(model / test.measured - 1), color=colour)
    left.set(xlabel="Re Z [mΩ]", ylabel="−Im Z [mΩ]")
    left.set_aspect("equal", "datalim")
    right.set(xlabel="Frequency [Hz]", ylabel="Error [% of |Z|]", ylim=(0, None))


def _plot_parameters(fit: FitFindings) -> "Figure":
    count = len(fit.parameters)
    figure = page.new_figure(9.5, 1.5 + 0.36 * count)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(1.2, 1))
    for row, each in enumerate(fit.parameters):
        colour = MEASURED if each.undetermined else MODEL
        left.plot(each.bounds, [row, row], "|-", color="#d8dde5")
        left.plot(each.interval, [row, row], color=colour, lw=3, solid_capstyle="butt")
        left.plot(each.factor, row, "o", color=colour, mfc="white", ms=5)
    left.axvline(1, color=_BEFORE, lw=0.8, ls=":")
    left.set(xscale="log", xlabel="Fitted over initial value")
    names = [f"{each.key.removeprefix('cell.')}  {n}" for n, each in enumerate(fit.parameters, 1)]
    left.set_yticks(range(count), names, size=9, parse_math=False)
    right.imshow(fit.correlations, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    right.set_xticks(range(count), [str(n) for n in range(1, count + 1)])
    for (row, column), value in np.ndenumerate(fit.correlations if count <= 12 else []):
        colour = "white" if abs(value) > 0.6 else "black"
        text = f"{value:.{2 if count <= 8 else 1}f}".replace("-", "−")
        right.text(column, row, text, ha="center", va="center", size=7, color=colour)
    return figure


def _verdict(fit: FitFindings) -> str:
    words = f"The RMS error went from {_mv(fit.initial_rms_error)} to {_mv(fit.rms_error)} mV"
    if any(each.kept_out for each in fit.tests):
        before, after = _mv(fit.initial_kept_out_rms_error), _mv(fit.kept_out_rms_error)
        words += f" on the fitted tests, and from {before} to {after} mV on those kept out."
    else:
        words += ". No test was kept out, so nothing shows how well the fit predicts."
    if failed := [_brief(each.name) for each in fit.tests if each.failed[1]]:
        words = f"The fitted cell FAILS {'; '.join(failed)}: it stops long before the end. {words}"
    if any(any(each.failed) for each in fit.tests):
        words += f" Each row that a failed run missed counts as {_mv(MISSED)} mV."
    if short := [_brief(each.name) for each in fit.tests if ENOUGH <= each.reached[1] < 1]:
        words += f" That leaves out rows which the fitted cell does not reach: {'; '.join(short)}."
    return words


def _doubts(fit: FitFindings) -> list[str]:
    return [f"{key} is not determined: {reason}." for key, reason in fit.undetermined.items()]


def _parameters(fit: FitFindings) -> list[list[str]]:
    rows = [["Key", "Factor", "95% interval", "Initial", "Fitted"]]
    for each in fit.parameters:
        # Enough digits to show the interval's width, and no more.
        width = max(math.log(each.interval[1] / each.interval[0]), 1e-7)
        style = f".{max(3, 2 - math.floor(math.log10(width)))}g"
        values = ["" if v is None else f"{v:{style}}" for v in (each.initial, each.value)]
        interval = f"{each.interval[0]:{style}} to {each.interval[1]:{style}}"
        rows.append([each.key, f"{each.factor:{style}}", interval, *values])
    return rows


def _tests(fit: FitFindings) -> list[list[str]]:
    rows = [["Test", "Use", "Before [mV]", "After [mV]"]]
    for test in fit.tests:
        rows.append([_brief(test.name), "kept out" if test.kept_out else "fitted", *_errors(test)])
    return rows


def _errors(test: FittedTest, unit: str = "") -> Iterator[str]:
    """Before and after."""
    errors = test.initial_rms_error, test.rms_error
    for error, reached, relative in zip(errors, test.reached, test.relative_errors, strict=True):
        share = f"{math.floor(1e3 * reached) / 10:g}% of the rows"
        if reached < ENOUGH:
            yield f"failed after {share}"
        elif reached < 1:
            yield f"{_mv(error)}{unit} (in {share})"
        else:
            yield _mv(error) + unit + (f" ({relative:.1%} of |Z|)" if test.is_spectrum else "")


def _starts(fit: FitFindings) -> Iterator[list[Any]]:
    for number, each in enumerate(fit.starts, 1):
        factors = ", ".join(f"{factor:.3g}" for factor in each.factors)
        settled = "yes" if each.converged else "no"
        yield [number, _mv(each.rms_error), each.trials, each.failed, settled, factors]


def _mv(volts: float) -> str:
    return f"{1e3 * volts:.3g}" if volts < 0.9995 else f"{1e3 * volts:.0f}"


def _brief(name: str) -> str:
    return name if len(name) <= 48 else f"{name[:20]}…{name[-27:]}"
