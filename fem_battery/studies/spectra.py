"""From a runner to its finished spectrum: the checks before the solve, and the notes after it."""

from functools import partial
from typing import Any, NamedTuple

from fem_battery.support.parallel import on_root

import numpy as np

from fem_battery.microstructure.changes import describe_changes
from fem_battery.models.symmetric.porous import as_symmetric
from fem_battery.options.runs import REGIONS
from fem_battery.output.solution import Solution
from fem_battery.output.spectrum import Spectrum
from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.studies import continuing
from fem_battery.studies.held_spectrum import HeldSpectrum
from fem_battery.studies.runner import Runner
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn
from fem_battery.support.progress import progress_bar
from fem_battery.text.reading import check_choice, check_flag, check_number
from fem_battery.text.spectra import (
    HIGHEST,
    LOWEST,
    MOST_FREQUENCIES,
    MeasuredSpectrum,
    read_spectrum,
)

USUAL_FREQUENCIES = 1e-3, 1e4, 71
_SAME_KELVIN = 0.01
# Those of ``simulate``'s options that bear on a spectrum.
SPECTRUM_OPTIONS = ["soc", "temperature", "starting_solution", "kinetics", "nernstian", "thermal"]
SPECTRUM_OPTIONS += [*REGIONS, "model", "resolution", "in_plane_error", "progress"]


class Sweeping(NamedTuple):
    """The arguments of ``impedance`` that ``simulate`` does not have."""

    frequencies: Any
    symmetric: str | None
    blocking: bool
    measured: Any
    tolerance: float


def solve_spectrum(runner: Runner, asked: Sweeping) -> Spectrum:
    tolerance = check_number("tolerance", asked.tolerance, least=1e-5, most=0.1)
    symmetric, blocking = asked.symmetric, check_flag("blocking", asked.blocking)
    if symmetric is not None:
        symmetric = check_choice("symmetric", symmetric, ("negative", "positive"))
    if blocking and not symmetric:
        raise InputError("blocking is for a symmetric cell; say which electrode, by symmetric.")
    if symmetric and runner.options["starting_solution"] is not None:
        raise InputError("a symmetric cell is built at rest, so it takes no starting_solution.")
    frequencies = None if asked.frequencies is None else _checked(asked.frequencies)
    with runner.announcing():
        measured = None if asked.measured is None else _measured(runner, asked.measured)
        if frequencies is None:
            # An instrument may reach higher than the model.
            own = measured.frequency[measured.frequency <= HIGHEST] if measured else np.empty(0)
            frequencies = _checked(own if own.size else np.geomspace(*USUAL_FREQUENCIES))
        arrange: dict[str, Any] = {}
        if symmetric:
            arrange["arrange"] = partial(as_symmetric, electrode=symmetric, blocking=blocking)
        show = runner.options["progress"] and runner.comm.rank == 0
        with progress_bar("Solving for the spectrum", 1, show=show) as report:
            held = HeldSpectrum(runner, frequencies, tolerance, progress=report, **arrange)
    options, cell = runner.options, held.cell
    inputs = {
        "cell": runner.given.name,
        "model": runner.model.name,
        "soc": None if held.earlier else float(cell.soc),
        "temperature": held.temperature,
        "current": held.current,
        "starting_solution": held.earlier and continuing.fingerprint(held.earlier),
        "symmetric": symmetric,
        "blocking": blocking,
        "double_layer_capacitance": _capacitances(cell),
        **{name: options[name] for name in ("kinetics", "nernstian", "thermal")},
        "tolerance": tolerance,
        "resolution": {n: v for n, v in vars(held.resolution).items() if n != "tolerance"},
    }
    notes = [] if symmetric else list(describe_changes(runner.given, cell))
    cautions = _cautions(held, measured, symmetric)
    for each in cautions:
        warn(each)
    return Spectrum(
        frequency=frequencies,
        z=held.z,
        negative=held.negative,
        positive=held.z - held.negative,
        voltage=held.voltage,
        error=held.error,
        measured=measured,
        notes=(*cautions, *notes, *held.notes, *(measured.notes if measured else ())),
        inputs=inputs,
    )


def _checked(given: Any) -> Array:
    try:
        frequencies = np.atleast_1d(np.asarray(given))
    except ValueError:
        frequencies = np.array([None])
    if frequencies.ndim > 1 or frequencies.dtype.kind not in "iuf" or not frequencies.size:
        raise InputError(f"frequencies is {given!r:.60}; expected a list of numbers, in Hz.")
    if frequencies.size > MOST_FREQUENCIES:
        raise InputError(f"frequencies: past the limit of {MOST_FREQUENCIES}.")
    for each in (frequencies.min(), frequencies.max()):
        check_number("a frequency (in Hz)", float(each), least=LOWEST, most=HIGHEST)
    return frequencies.astype(float)


def _measured(runner: Runner, source: Any) -> MeasuredSpectrum:
    """Of several, the one at the cell's state of charge."""
    soc = runner.earlier["SOC"][-1] if runner.earlier else runner.at_rest(None)[0].given.soc
    return on_root(runner.comm, lambda: read_spectrum(source, soc=float(np.clip(soc, 0, 1))))


def _capacitances(cell: Cell) -> dict[str, list[float]]:
    return {
        name: [float(kind.double_layer_capacitance) for kind in each.particles]
        for name, each in cell.electrodes.items()
    }


def _cautions(
    held: HeldSpectrum, measured: MeasuredSpectrum | None, symmetric: str | None
) -> list[str]:
    cautions, options = [], held.runner.options
    if bare := [name for name, values in _capacitances(held.cell).items() if not all(values)]:
        cautions.append(
            f"There is no double layer on particles of the {' or the '.join(bare)} electrode, so "
            "their charge transfer is a plain resistance, with no arc. Give a "
            "double_layer_capacitance; 0.2 F/m² is typical."
        )
    if isinstance(foil := held.cell.negative, LithiumMetal) and not foil.double_layer_capacitance:
        cautions.append(
            "The lithium foil has no double layer, so it has no arc. Give it its own "
            "double_layer_capacitance, in [cell.lithium_metal] or LithiumMetal."
        )
    if (
        symmetric
        and options[other := "negative" if symmetric == "positive" else "positive"] is not None
    ):
        cautions.append(
            f"Both electrodes are the {symmetric}, so the {other}'s geometry is not used."
        )
    if held.earlier:
        cautions += _changes_since(held.earlier, held)
    elif measured and measured.soc is not None and abs(measured.soc - held.cell.soc) > 0.01:
        cautions.append(
            f"The measured spectrum is at SOC {measured.soc:g}, and the cell at {held.cell.soc:g}."
        )
    return cautions


def _changes_since(earlier: Solution, held: HeldSpectrum) -> list[str]:
    options, last = held.runner.options, float(earlier["Temperature [K]"][-1])
    now = {name: options[name] for name in ("kinetics", "nernstian", "thermal")}
    changes = [
        f"The spectrum has {name} = {value!r}, where starting_solution had {before!r}."
        for name, value in (now | {"cell": held.cell.name}).items()
        if (before := earlier.inputs.get(name, value)) != value
    ]
    if abs(held.temperature - last) > _SAME_KELVIN:
        changes.append(
            f"The spectrum is at {held.temperature:.2f} K, and starting_solution ended at "
            f"{last:.2f} K."
        )
    elif abs((options["temperature"] or last) - last) > _SAME_KELVIN:
        changes.append(
            f"The state keeps starting_solution's {last:.2f} K, so temperature is only the ambient."
        )
    if options["soc"] is not None:
        changes.append("The state is starting_solution's, so soc is not used.")
    return changes
