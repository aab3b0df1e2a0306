"""The impedance spectrum of a cell."""

from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from numpy.typing import ArrayLike

from fem_battery.models.request import Model
from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution
from fem_battery.output.spectrum import Spectrum
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import load_cell
from fem_battery.studies.added_layer import with_double_layer
from fem_battery.studies.runner import Runner
from fem_battery.studies.simulate import with_defaults
from fem_battery.studies.spectra import Sweeping, solve_spectrum


def impedance(
    cell: Cell | str | Path,
    frequencies: ArrayLike | None = None,
    *,
    soc: float | str | None = None,
    temperature: float | None = None,
    starting_solution: Solution | str | Path | None = None,
    double_layer_capacitance: float | None = None,
    symmetric: str | None = None,
    blocking: bool = False,
    measured: Any = None,
    kinetics: str = "standard",
    nernstian: bool = False,
    thermal: str = "isothermal",
    negative: Any = None,
    separator: Any = None,
    positive: Any = None,
    model: str | Model = "p2d",
    resolution: Resolution | None = None,
    tolerance: float = 1e-3,
    in_plane_error: bool = False,
    progress: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Spectrum:
    """The impedance of ``cell`` (a Cell, a built-in name or a BPX file) at ``frequencies``, in Hz.

    By default those are ten to a decade from 1 mHz to 10 kHz, or those of a ``measured`` spectrum:
    anything that ``read_spectrum`` takes, which is drawn with the result. The cell is at rest at
    its ``soc`` and ``temperature``, or in the last state of a ``starting_solution``, and by default
    at its last temperature.

    ``double_layer_capacitance``, in F for each m² of the particles' surface, replaces the cell's
    own; a BPX file has none. ``symmetric`` is "negative" or "positive", for a cell with that
    electrode on both sides. Its electrolyte may be ``blocking``, so that no lithium reacts.

    The mesh is chosen for a relative error of ``tolerance``, unless you give a ``resolution``.
    ``model``, ``kinetics``, ``nernstian``, ``thermal``, ``negative``, ``separator``, ``positive``,
    ``in_plane_error``, ``progress`` and ``comm`` are as in ``simulate``.

    Raises InputError for bad input, and SolverError if the state or a solve fails.
    """
    options = dict(locals())
    del options["cell"], options["double_layer_capacitance"]
    own = {name: options.pop(name) for name in Sweeping._fields}
    cell = with_double_layer(load_cell(cell), double_layer_capacitance)
    return solve_spectrum(Runner(cell, with_defaults(options)), Sweeping(**own))
