"""Run a cell through a protocol."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI

from numpy.typing import ArrayLike

from fem_battery.models.request import Model
from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution
from fem_battery.output.spectrum import Spectrum
from fem_battery.parameters.cell import Cell
from fem_battery.protocol.experiment import Steps
from fem_battery.studies.live import LiveRun
from fem_battery.studies.run import run_steps
from fem_battery.studies.runner import Runner
from fem_battery.studies.spectra import SPECTRUM_OPTIONS, Sweeping, solve_spectrum
from fem_battery.support.errors import InputError, suggest


def simulate(
    cell: Cell | str | Path,
    steps: Steps,
    *,
    repeat: int = 1,
    termination: str | Sequence[str] | None = None,
    check_up: Steps | None = None,
    check_up_every: int | None = None,
    keep_every: int | None = None,
    skip_cycles: bool = False,
    skip_tolerance: float | None = None,
    soc: float | str | None = None,
    starting_solution: Solution | str | Path | None = None,
    temperature: float | None = None,
    period: float | None = None,
    min_voltage: float | None = None,
    max_voltage: float | None = None,
    kinetics: str = "standard",
    nernstian: bool = False,
    thermal: str = "isothermal",
    heat_of_mixing: bool = False,
    negative: Any = None,
    separator: Any = None,
    positive: Any = None,
    model: str | Model = "p2d",
    resolution: Resolution | None = None,
    accuracy: float | None = None,
    in_plane_error: bool = False,
    sensitivities: str | Sequence[str] | None = None,
    time_loop: str = "compiled",
    profile_period: float | None = None,
    checkpoint: str | Path | None = None,
    checkpoint_interval: float = 300.0,
    resume: bool = False,
    progress: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> Solution:
    """Take ``cell`` (a Cell, a built-in name or a BPX file) through ``steps``, ``repeat`` times.

    The steps make one cycle; or, if any item is itself a list, each item is a cycle. A
    ``termination`` such as "2.5 V", "45 oC", "10 hours" or "80% capacity" ends the whole run. A run
    goes on from the end of a ``starting_solution``, or of one that is saved in that folder, and its
    results then begin with those. Otherwise it starts at rest, and ``soc`` may be that rest's
    voltage, such as "3.7 V", or "measured" for the first voltage of a file that is followed.

    For a long life, the steps of a ``check_up`` come first, last, and after each ``check_up_every``
    cycles; a termination by capacity then goes by them. Only one cycle in ``keep_every`` keeps all
    its rows. ``skip_cycles`` extrapolates over cycles that are the same. One leap may mispredict a
    loss by ``skip_tolerance``, 0.002 of the capacity by default, and is then corrected.

    ``soc``, ``temperature`` (initial and ambient, in K) and the cut-offs ``min_voltage`` and
    ``max_voltage`` replace the cell's own. ``negative``, ``separator`` and ``positive`` replace a
    region by a geometry, as in ``with_microstructure``. ``period`` and ``profile_period`` are the
    seconds between rows and between profiles, from the start of each step; neither changes the time
    steps. ``progress`` shows a bar. Every rank of ``comm`` makes this call.

    ``model`` is "p2d" or "DFN" (the Doyle-Fuller-Newman model), "p3d", "p4d", "resolved",
    "two-scale" or a description such as a ``P4D``. The mesh and the time steps are chosen for an
    ``accuracy`` of 0.25 mV RMS, or your own in volts, unless you give a ``resolution``. In P3D and
    P4D, ``in_plane_error`` adds the error of the mesh in y and z to the estimate, by a second run.
    ``time_loop`` is "compiled", or "snes" to step P2D by PETSc as the other models are.

    ``kinetics`` is the "standard" Butler-Volmer relation, or one that is "bounded" at a full or
    empty surface. ``nernstian`` adds (RT/F) log(c/c_0) to the open-circuit potentials. ``thermal``
    is "isothermal", "lumped" for one temperature that follows the cell's heat, or in P3D and P4D a
    "field". ``heat_of_mixing`` adds to that heat what diffusion in the particles gives off.

    ``sensitivities`` are keys such as "cell.positive.particles.diffusivity". For each, the
    solution's ``sensitivities`` hold p dV/dp, and the same of each step's duration and charge. The
    default ``accuracy`` is then 0.1 mV.

    With a ``checkpoint`` folder, the run is saved there every ``checkpoint_interval`` seconds of
    wall time, and on SIGTERM or SIGINT. ``resume`` goes on from it, on any number of ranks.

    Raises InputError for bad input, and SolverError, with the results so far, if a step fails.
    """
    options = dict(locals())
    del options["cell"], options["steps"]
    return run_steps(Runner(cell, options), steps)


class Simulation:
    """A ``cell`` whose model is built once and run many times, with ``simulate``'s ``options``."""

    def __init__(self, cell: Cell | str | Path, **options: Any) -> None:
        self._runner = Runner(cell, with_defaults(options))

    def run(
        self, steps: Steps, *, cell: Cell | str | Path | None = None, **changes: Any
    ) -> Solution:
        """Take the cell through ``steps``, from its starting state, as ``simulate`` would.

        For this run alone, another ``cell`` and any ``changes`` replace what was given. Changes to
        the SOC, the cut-offs, the accuracy or the output reuse the P2D model as it is.
        """
        return run_steps(self._changed(cell, changes), steps)

    def impedance(
        self,
        frequencies: ArrayLike | None = None,
        *,
        measured: Any = None,
        tolerance: float = 1e-3,
        cell: Cell | str | Path | None = None,
        **changes: Any,
    ) -> Spectrum:
        """The spectrum at ``frequencies``, with ``measured`` and ``tolerance`` as in ``impedance``.

        Another ``cell`` and any ``changes`` are as in ``run``: a new SOC reuses the P2D models.
        """
        for name in changes.keys() - SPECTRUM_OPTIONS:
            hint = suggest(name, SPECTRUM_OPTIONS)
            raise InputError(f"{name} is not an option of Simulation.impedance. {hint}")
        asked = Sweeping(frequencies, None, False, measured, tolerance)
        return solve_spectrum(self._changed(cell, changes), asked)

    def start(self, like: Steps | None = None, **changes: Any) -> LiveRun:
        """The cell in its starting state, for a controller to advance by ``LiveRun.step``.

        The loads to come are not known, so the mesh is chosen for steps that they are ``like``; by
        default, a pulse and a cycle at 1C. ``changes`` replace the options that were given.
        """
        # A model holds its load and its Jacobian, so no other run may share it.
        runner = self._runner
        return LiveRun(Runner(runner.loaded, with_defaults(changes, runner.options)), like)

    def _changed(self, cell: Cell | str | Path | None, changes: dict[str, Any]) -> Runner:
        runner = self._runner
        if changes or cell is not None:
            return runner.changed(cell, with_defaults(changes, runner.options), changes)
        return runner


def with_defaults(given: dict[str, Any], defaults: dict[str, Any] | None = None) -> dict[str, Any]:
    """Every option of ``simulate``; by default, the others have their own defaults."""
    defaults = defaults or simulate.__kwdefaults__ or {}
    for name in given.keys() - defaults.keys():
        if name in ("steps", "experiment"):
            raise InputError(f"{name} is not an option; write Simulation(cell).run(steps).")
        raise InputError(f"{name} is not an option of simulate. {suggest(name, defaults)}")
    return defaults | given
