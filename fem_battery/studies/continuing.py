"""Keep the state in which a run ends, and go on from one."""

import os
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_battery.support.parallel import MPI, collectively

import numpy as np

from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution, load_solution
from fem_battery.output.state import FinalState
from fem_battery.stepping.dae import CellModel
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError
from fem_battery.text.reading import Fields, check_kind, naming

# These weigh every unknown by the lithium that it stands for, and so show another cell or mesh.
_TOTALS = "Total lithium [mol]", "Negative electrode SOC", "Positive electrode SOC"
# The inputs that a run may change as it goes on, but is more likely to have left out.
_CARRIED = ["cell", "temperature", "min_voltage", "max_voltage", "kinetics", "nernstian"]
_CARRIED += ["thermal", "heat_of_mixing"]
_IDENTITIES: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def final_state(model: CellModel, u: Array, comm: MPI.Comm, out: Array | None) -> FinalState:
    """Its values are kept in ``out``, if that is given. Each rank keeps only its own."""
    ids, signs = _identity(model)
    part = {"ids": ids, "values": np.multiply(u, signs, out=out)}
    return FinalState([part], comm if model.comm.size > 1 else None)


def open_solution(given: Any, comm: MPI.Comm) -> Solution:
    """The one that ``starting_solution`` stands for, if a run can go on from it."""
    wanted = "a Solution, or the folder in which one was saved"
    check_kind("starting_solution", given, Solution | str | os.PathLike, wanted)
    with naming("starting_solution"), collectively(comm):
        solution = given if isinstance(given, Solution) else load_solution(Path(given))
        if solution.state is None:
            raise InputError(
                "it has no final state. A whole run that finishes has one, and a single cycle has "
                "not; on several ranks, `solution.state.save` saves it. An interrupted run goes on "
                "by `resume`."
            )
    return solution


def fingerprint(earlier: Solution) -> dict[str, float]:
    """Enough to tell it from another, for a checkpoint or a sweep."""
    names = "Time [s]", "Step", "Voltage [V]", "Discharge capacity [A.h]"
    return {name: float(earlier[name][-1]) for name in names}


def last_resolution(earlier: Solution, model: str) -> Resolution:
    inputs = Fields(earlier.inputs, "starting_solution: inputs")
    if inputs.text("model") != model:
        raise InputError(f"starting_solution is of the model {inputs.text('model')}, not {model}.")
    return inputs.table("resolution").build(Resolution)


def last_state(earlier: Solution, model: CellModel) -> Array:
    """This rank's unknowns, for a model on the mesh on which that run ended."""
    ids, signs = _identity(model)
    with naming("starting_solution"), collectively(model.comm):
        u = earlier.state.values_of(ids, model.comm.rank)
    u *= signs
    if model.comm.allreduce(int(np.isnan(u).any())):
        raise InputError(
            "starting_solution is of another mesh. Give the cell, the geometries and the model "
            "that it had."
        )
    for name in (name for name in _TOTALS if name in model.outputs and name in earlier.series):
        output, stored = model.outputs[name], earlier[name][-1]
        total = output.offset + model.comm.allreduce(np.sum(output.weights * u[output.indices]))
        if not np.isclose(total, stored, rtol=1e-6, atol=0):
            raise InputError(
                f"starting_solution is of another cell: in this one, its state has {name} = "
                f"{total:.7g} and not {stored:.7g}. The layers, the pores and the particles' sizes "
                "must be as they were."
            )
    return u


def changes_since(earlier: Solution, inputs: Mapping[str, Any]) -> dict[str, str]:
    """By its name, a sentence on each input that is not as it was."""
    return {
        name: f"The run goes on with {name} = {inputs[name]!r}, where it had {before!r}."
        for name in _CARRIED
        if (before := earlier.inputs.get(name, inputs[name])) != inputs[name]
    }


def _identity(model: Any) -> tuple[Indices, Array]:
    if model not in _IDENTITIES:
        _IDENTITIES[model] = model.identity()
    return _IDENTITIES[model]
