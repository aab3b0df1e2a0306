"""A cell's impedance on a mesh that is chosen once, and then held for other values of the cell."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.p2d import COARSEST, P2D, Meshes, has_estimate
from fem_battery.models.request import Request
from fem_battery.models.size import check_memory
from fem_battery.numerics.resolution import Resolution
from fem_battery.output.spectrum import LEAVES_OUT
from fem_battery.parameters.cell import Cell
from fem_battery.results.columns import ELECTRODE_POTENTIALS
from fem_battery.stepping.arnoldi import Complex
from fem_battery.stepping.dae import Output
from fem_battery.stepping.linearised import Linearised
from fem_battery.stepping.response import (
    LEAST_REAL,
    Response,
    relative_gap,
    respond,
    respond_as_before,
)
from fem_battery.studies import continuing
from fem_battery.studies.added_layer import with_charged_layers, with_double_layer
from fem_battery.studies.refinement import SAFETY
from fem_battery.studies.runner import Runner
from fem_battery.studies.spectrum_mesh import choose_mesh, finer
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, warn

DEFAULT_TOLERANCE = 1e-3
# Of the aim: what the Krylov method may leave, and what each of its solves may.
_KRYLOV, _SOLVES = 0.1, 1e-3
_ROUNDING = 5e-7  # what differences of the residual can show of a solve's error
# Of the particles' unknowns in P2D: how many it may refine to, and how many may be tried finer.
_MOST_UNKNOWNS, _TRIABLE = 40_000, 100_000
_BYTES = 8 * 96  # for each stored amount: 64 vectors, and a copy as their array grows
_DEGREE = 3  # of P2D's elements in x
_DRIFT = 1e-3  # V
_CURRENT, _VOLTAGE, _TEMPERATURE = "Current [A]", "Voltage [V]", "Temperature [K]"

type Arrangement = Callable[[Any, Request], tuple[Any, Request]]


class _Solved(NamedTuple):
    system: Linearised
    response: Response


class HeldSpectrum:
    """The spectrum of a runner's cell, or of the one that ``arrange`` makes from its request.

    ``z`` and ``negative`` are the cell's and that electrode's, in Ω. ``error`` is the greatest
    relative error, or NaN if it is not known. ``notes`` say what the user should know.
    """

    resolution: Resolution

    def __init__(
        self,
        runner: Runner,
        frequencies: Array,
        tolerance: float = DEFAULT_TOLERANCE,
        arrange: Arrangement = lambda model, request: (model, request),
        progress: Callable[[float], None] = lambda done: None,
    ) -> None:
        self.frequencies, self.tolerance, self._arrange = frequencies, tolerance, arrange
        self._of_solves = max(_SOLVES * tolerance, _ROUNDING)
        self._given, self.earlier = _at_last_temperature(runner), runner.earlier
        self.runner, self.notes = self._given.at_rest(None)
        self.current = float(self.earlier[_CURRENT][-1]) if self.earlier else 0.0
        self.model, self.request = self._described(self.runner)
        self._trials: dict[Resolution, _Solved] = {}
        self._of_plane = np.zeros(frequencies.size)
        if isinstance(self.model, P2D):
            self.cell, solved, errors = self._solve_p2d()
        else:
            self.cell, solved, errors = self._solve_other(progress)
        system, self._response = solved
        self.z, self.negative = -self._response.values[0], self._response.values[1]
        self.voltage, self.temperature = (
            _value(system, system.model.outputs[name]) for name in (_VOLTAGE, _TEMPERATURE)
        )
        self.error = float((errors + self._of_plane + self._response.error).max())
        self._exact = system.exact
        self._check_error(np.nan_to_num(errors))
        self._check_real_part()
        self._check_drift(system)
        self._trials.clear()

    def at(self, cell: Cell) -> Complex:
        """Z of another cell, by the same mesh and shifts, so that it is smooth in the cell."""
        runner = self._given.changed(cell, self._given.options, ()).at_rest(None)[0]
        model, request = self._described(runner)
        if isinstance(model, P2D):
            dae, u = self._p2d(Meshes(request), self.resolution)
        else:
            dae, u = self._started(model.build(replace(request, resolution=self.resolution)).dae)
        return -self._solve_again(dae, u, self._response.shifts, exact=self._exact)[0]

    def _described(self, runner: Runner) -> tuple[Any, Request]:
        """The two-scale model is P2D, once its cell is known."""
        model, request = self._arrange(runner.model, runner.request)
        if model.name == "two-scale":
            return P2D(), replace(request, cell=model.build(request).cell, geometries={})
        return model, request

    def _solve_p2d(self) -> tuple[Cell, _Solved, Array]:
        shared = self.request is self.runner.request and self.runner.meshes
        meshes, cell = shared or Meshes(self.request), self.request.cell
        if self.earlier and not has_estimate(cell):
            errors = self._keep_mesh()
        else:
            errors = self._choose(meshes, _DEGREE, _MOST_UNKNOWNS)
            if not has_estimate(cell):
                self.notes.append(f"{LEAVES_OUT} the particle models' own meshes.")
        return cell, self._trial(meshes, self.resolution), errors

    def _solve_other(self, progress: Callable[[float], None]) -> tuple[Cell, _Solved, Array]:
        errors = self._keep_mesh() if self.earlier else self._guide()
        request = replace(self.request, resolution=self.resolution)
        built = self.model.build(request)
        solved = self._solve(*self._started(built.dae), progress)
        if self.runner.finer_in_plane:
            other = self._solve(*self._started(self.model.finer_in_plane().build(request).dae))
            self._of_plane = SAFETY * relative_gap(other.response.values, solved.response.values)
        elif getattr(geometry := getattr(self.model, "geometry", None), "overhang", 0):
            self._caution(
                f"{LEAVES_OUT} the plane, whose mesh may be too coarse for the current that "
                "spreads into the overhang; in_plane_error adds it."
            )
        elif geometry and np.isfinite(errors).all():
            self.notes.append(f"{LEAVES_OUT} the plane; in_plane_error adds it.")
        return built.cell, solved, errors

    def _guide(self) -> Array:
        """Let P2D choose the mesh through the thickness and in the particles, for another model."""
        model, request, given = self.model, self.request, self.runner.options["resolution"]
        cell = getattr(model, "through_thickness", lambda cell: None)(request.cell)
        meshes = Meshes(replace(request, cell=cell or request.cell, geometries={}))
        if cell:
            # A mesh in 2D or 3D has many such columns, so each is kept near the usual one.
            times = 4 if self.tolerance >= DEFAULT_TOLERANCE else 16
            most = times * meshes.size(request.resolution)
            return self._choose(meshes, model.coarsest.degree, most)
        self.notes.append("There is no estimate of the error of a geometry's own mesh or voxels.")
        self.resolution = given or request.resolution
        if not given:
            self._choose(meshes, COARSEST.degree, _MOST_UNKNOWNS // 4)
        if not given and hasattr(model, "through_thickness"):  # the mesh in x is the user's
            names = "radial_elements", "radial_degree", "radial_grading"
            radial = {name: getattr(self.resolution, name) for name in names}
            self.resolution = replace(request.resolution, **radial)
        return np.full(self.frequencies.size, math.nan)

    def _choose(self, meshes: Meshes, degree: int, most: int) -> Array:
        """Set the resolution, and return its error."""

        @cache
        def change(coarse: Resolution, fine: Resolution) -> Array:
            """By the same shifts, short of the last sweep, which only showed them to be enough."""
            system, known = self._trial(meshes, coarse)
            dae, u = self._p2d(meshes, fine)
            values = self._solve_again(dae, u, known.shifts_before, exact=system.exact)
            return SAFETY * relative_gap(values, known.before)

        aim, comm = (1 - _KRYLOV) * self.tolerance, self.runner.comm
        self.resolution = self.runner.options["resolution"] or comm.bcast(
            choose_mesh(meshes, change, self.frequencies, degree=degree, aim=aim, most=most)
        )
        if meshes.size(self.resolution) > _TRIABLE:
            self.notes.append("The resolution is too fine for its error to be estimated.")
            return np.full(self.frequencies.size, math.nan)
        return change(self.resolution, finer(self.resolution))

    def _keep_mesh(self) -> Array:
        """Only the state of P2D with radial particles can be moved to another mesh."""
        assert self.earlier
        self.resolution = continuing.last_resolution(self.earlier, self.runner.model.name)
        given = self.runner.options["resolution"]
        if given and replace(given, tolerance=self.resolution.tolerance) != self.resolution:
            raise InputError(
                f"starting_solution had another resolution, {self.resolution}, which this model "
                "must keep."
            )
        self._caution(
            "The spectrum is on starting_solution's mesh, which may be too coarse for the highest "
            "frequencies. Its error is not known."
        )
        return np.full(self.frequencies.size, math.nan)

    def _trial(self, meshes: Meshes, resolution: Resolution) -> _Solved:
        if resolution not in self._trials:
            self._trials[resolution] = self._solve(*self._p2d(meshes, resolution))
        return self._trials[resolution]

    def _p2d(self, meshes: Meshes, resolution: Resolution) -> tuple[MacroModel, Array]:
        if not self.earlier:
            return meshes.model(resolution), meshes.initial_state(resolution).copy()
        last = continuing.last_resolution(self.earlier, self.runner.model.name)
        try:
            u = continuing.last_state(self.earlier, meshes.model(last))
        except InputError:  # a run seldom needs a double layer, so it may have had none
            cell = with_double_layer(meshes.request.cell, 0.0)
            bare = Meshes(replace(meshes.request, cell=cell)).model(last)
            u = continuing.last_state(self.earlier, bare)
            u = with_charged_layers(u, bare, meshes.model(last))
        return meshes.model(resolution), meshes.moved(u, last, resolution)

    def _started(self, dae: Any) -> tuple[Any, Array]:
        stored, remedy = int(dae.differential.sum()), "Use a coarser mesh, or more machines."
        check_memory("each Krylov vector of the spectrum", stored, _BYTES, remedy, dae.comm)
        if not self.earlier:
            return dae, dae.initial_state()
        try:
            return dae, continuing.last_state(self.earlier, dae)
        except InputError as error:
            raise InputError(f"{error} Only P2D can add a double layer to a state.") from None

    def _solve(self, dae: Any, u: Array, progress: Callable = lambda done: None) -> _Solved:
        system, aim = Linearised(dae, u, self.current, self._of_solves), _KRYLOV * self.tolerance
        return _Solved(system, respond(system, _outputs(dae), self.frequencies, aim, progress))

    def _solve_again(self, dae: Any, u: Array, shifts: Sequence[float], *, exact: bool) -> Complex:
        """If a like model's solves were ``exact``, so are these."""
        system = Linearised(dae, u, self.current, None if exact else self._of_solves)
        return respond_as_before(system, _outputs(dae), self.frequencies, shifts)

    def _check_error(self, of_mesh: Array) -> None:
        parts = {
            "The linear solves did not converge any further.": self._response.error,
            "A finer resolution would lower it.": of_mesh,
            "More elements in the plane would lower it.": self._of_plane,
        }
        worst = np.argmax(total := np.sum(list(parts.values()), axis=0))
        if not total[worst] <= self.tolerance:
            cause = max(parts, key=lambda cause: parts[cause][worst])
            self._caution(
                f"The estimated error is {100 * total[worst]:.2g}% at "
                f"{self.frequencies[worst]:.3g} Hz, over the aim of {100 * self.tolerance:.2g}%. "
                + cause
            )

    def _check_real_part(self) -> None:
        """Below this share of |Z|, the aim no longer holds a real part to 1%."""
        least = min(100 * self.tolerance, 1) * LEAST_REAL
        if (faint := self.frequencies[np.abs(self.z.real) < least * np.abs(self.z)]).size:
            self._caution(
                f"At {faint.max():.3g} Hz and below, Re Z is under {least:.0e} of |Z|, so it may "
                "be over 1% out. Read it at higher frequencies."
            )

    def _check_drift(self, system: Linearised) -> None:
        if self.current:
            self.notes.append(f"The state is under its last current, {self.current:.4g} A.")
        seconds = 1 / (2 * math.pi * self.frequencies.min())
        drift = system.drift(system.model.outputs[_VOLTAGE], seconds)
        if abs(drift) > _DRIFT:
            self._caution(
                f"The cell is not at rest: its voltage would move by about {1e3 * drift:.3g} mV in "
                f"{seconds:.3g} s. The spectrum is that of the state as if it stood still, so "
                "a measurement would differ at the lowest frequencies."
            )

    def _caution(self, words: str) -> None:
        warn(words)
        self.notes.append(words)


def _at_last_temperature(runner: Runner) -> Runner:
    """An isothermal model takes its temperature from the cell, and not from a saved state."""
    options, earlier = runner.options, runner.earlier
    if not earlier or options["temperature"] is not None or options["thermal"] != "isothermal":
        return runner
    if math.isclose(last := float(earlier[_TEMPERATURE][-1]), runner.given.temperature):
        return runner
    changes = {"temperature": last, "starting_solution": earlier}
    return runner.changed(None, options | changes, changes)


def _outputs(dae: Any) -> list[Output]:
    outputs = dae.outputs if ELECTRODE_POTENTIALS[0] in dae.outputs else dae.reporting.outputs
    return [outputs[_VOLTAGE], outputs[ELECTRODE_POTENTIALS[0]]]


def _value(system: Linearised, output: Output) -> float:
    own = np.sum(output.weights * system.u[np.asarray(output.indices, int)])
    return output.offset + float(system.ranks.total(own))
