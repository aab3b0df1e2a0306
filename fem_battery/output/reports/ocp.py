"""A fitted open-circuit potential as a picture, as JSON and as lines for a case file."""

import json
from typing import TYPE_CHECKING

import numpy as np

from fem_battery.output.page import new_figure
from fem_battery.output.plots import MEASURED, MODEL
from fem_battery.parameters.ocp.fit import WINDOW, OcpFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1


def plot_ocp_fit(fit: OcpFit) -> "Figure":
    """Draw a ``fit`` with its table, its residuals, and its slope, which shows any wiggle."""
    figure = new_figure(9, 7)
    top, middle, bottom = figure.subplots(3, sharex=True, height_ratios=[2.2, 1, 1])
    y = np.linspace(0, 1, 2001)[1:-1]
    top.plot(fit.stoichiometry, fit.measured, "o", ms=3.5, color=MEASURED, label="Table")
    top.plot(y, fit(y), color=MODEL, lw=1.3, label=f"Fit, {1e3 * fit.rms_error:.2f} mV RMS")
    margin = 0.15 * np.ptp(fit.measured) + 0.01
    top.set(ylabel="Potential [V]", ylim=(fit.measured.min() - margin, fit.measured.max() + margin))
    top.legend(frameon=False, loc="upper center")

    # The steep ends would hide the rest, so their residuals are drawn at the edge.
    reach = 1.3e3 * fit.max_error + 0.01
    errors = 1e3 * fit.errors
    beyond = np.abs(errors) > reach
    middle.axhline(0, color="0.6", lw=0.8)
    middle.plot(fit.stoichiometry[~beyond], errors[~beyond], "o", ms=3, color=MODEL)
    middle.plot(fit.stoichiometry[beyond], reach * np.sign(errors[beyond]), "x", color=MODEL)
    middle.set_ylabel("Fit − table [mV]" + ("\n(× is off the scale)" if beyond.any() else ""))

    bottom.semilogy(y, -np.gradient(fit(y), y), color=MODEL, lw=1.3)
    bottom.set(xlabel="Stoichiometry", ylabel="−dU/dy [V]", xlim=(0, 1))
    for axes in (top, middle, bottom):
        axes.axvspan(0, WINDOW[0], color="0.94", zorder=0)
        axes.axvspan(WINDOW[1], 1, color="0.94", zorder=0)
    figure.align_ylabels()
    return figure


def as_json(fit: OcpFit) -> str:
    result = {
        "format_version": FORMAT_VERSION,
        **{key: getattr(fit, key) for key in ("expression", "sigmoids", "rms_error", "max_error")},
        "error_range": fit.stoichiometry[fit.judged][[0, -1]].tolist(),
        "data_range": fit.stoichiometry[[0, -1]].tolist(),
    }
    return json.dumps(result, indent=2)


def as_toml(fit: OcpFit) -> str:
    judged = fit.stoichiometry[fit.judged]
    return (
        f"# For a case file's particles. Points: {fit.measured.size}. Sigmoids: {fit.sigmoids}.\n"
        f"# Error between x = {judged[0]:.3g} and {judged[-1]:.3g}: {1e3 * fit.rms_error:.2f} mV "
        f'RMS, {1e3 * fit.max_error:.2f} mV at worst.\nocp = "{fit.expression}"'
    )
