"""What the stepper asks of a model.

A model is an index-1 system F(t, u, du/dt) = 0 in which du/dt enters linearly, with constant
coefficients. Each conserved amount is then a fixed linear combination of the unknowns, and BDF
keeps it to rounding after any whole Newton step, provided that ``solve`` keeps it too.

Under MPI every method is collective, and the arrays hold this rank's unknowns. They may hold
copies of other ranks' too, if ``solve`` keeps the copies equal and ``weigh`` counts each once.
"""

import typing
from collections.abc import Mapping
from dataclasses import dataclass

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.results.solution import Profiles
from fem_battery.stepping.load import Load
from fem_battery.support.arrays import Array


class DAE(typing.Protocol):
    comm: MPI.Comm
    differential: NDArray[np.bool_]  # true for the unknowns whose rate appears in F

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        """Write F into ``out``."""

    def linearise(self, t: float, u: Array, shift: float) -> None:
        """Get ready to solve with J = dF/du + shift dF/d(rate)."""

    def solve(self, rhs: Array) -> None:
        """Replace ``rhs`` by J^-1 rhs; by NaN if that fails."""

    def damping(self, u: Array, step: Array) -> float:
        """The fraction, up to 1, of the Newton step u - step that is safe to take."""

    def weigh(self, u: Array, out: Array) -> None:
        """Write weights such that the 2-norm of ``out * error`` is a relative error."""


@dataclass(frozen=True)
class Output:
    """A column of the time series: ``offset + weights . u[indices]``, summed over the ranks.

    What is not linear in the state is added to that as a ``reading`` of the model's meter.
    """

    indices: typing.Any = ()
    weights: typing.Any = 1.0
    offset: float = 0.0
    reading: int = -1  # its number; -1 for none

    def __add__(self, other: "Output") -> "Output":
        """At most one of the two may have a reading."""
        both = self, other
        return Output(
            np.concatenate([np.asarray(each.indices, np.int64).ravel() for each in both]),
            np.concatenate([np.full(np.shape(e.indices), e.weights, float).ravel() for e in both]),
            self.offset + other.offset,
            max(self.reading, other.reading),
        )

    def times(self, factor: float) -> "Output":
        """It must have no reading."""
        return Output(self.indices, factor * np.asarray(self.weights), factor * self.offset)


class Meter(typing.Protocol):
    """It is read a few times in each accepted time step, and the log interpolates between them.

    One that is costly may limit that polynomial's ``degree``.
    """

    def read(self, u: Array, out: Array) -> None:
        """Write the readings of this state, the same on every rank. The last must be an output."""


@dataclass(frozen=True)
class Watched:
    """A quantity, ``scale * u[indices]``, whose least and greatest values are kept."""

    indices: typing.Any
    scale: float = 1.0


class CellModel(DAE, typing.Protocol):
    """A DAE with two terminals, which a protocol can drive.

    ``outputs`` must begin with "Current [A]" and "Voltage [V]", and have "Discharge capacity
    [A.h]". A model that also has a ``compiled`` form, a ``CompiledDAE``, is stepped through that.
    One with readings among its outputs has a ``meter``: a ``CompiledMeter`` if it is compiled.
    ``models/outputs.py`` makes the usual outputs, and ``models/budget.py`` the losses and heats.
    Before it uses the electrolyte's laws in a state, a model has its ``SaltTransport`` ``follow``
    that state's temperature. A model that can age past a limit gives NaN there, and has
    ``worn_out(u)``, which names the limit that a state has met, or is None.
    """

    load: Load
    load_row: int | None  # of the load's equation; None on the ranks that do not own it
    outputs: Mapping[str, Output]
    watched: Mapping[str, Watched]

    def initial_state(self) -> Array:
        """The concentrations at the start, and a guess at the rest for zero current."""

    def snapshot(self, u: Array) -> typing.Any:
        """As much of a state as ``profiles`` will need. It may keep ``u``."""

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles | None:
        """The snapshots, arranged through the cell's thickness."""


class Frames(typing.NamedTuple):
    """Fields at earlier times, as ``values[time, place, ...]``, with a name for each place."""

    time: Array
    names: NDArray[np.int64]
    values: NDArray[np.float32]


@typing.runtime_checkable
class FieldKeeper(typing.Protocol):
    """A model with fields in 2D or 3D, which its profiles do not hold.

    If it has ``offer_frame(time, u)``, that is shown each state of which a snapshot is taken.
    """

    def frames(self) -> Frames:
        """Those of this rank, as of the last call of ``profiles``."""

    def restore_frames(self, time: Array, values: NDArray[np.float32]) -> None:
        """Put these before the run's own."""


class Resumable(CellModel, typing.Protocol):
    """A model that checkpoints can hold. All its names are the same on any number of ranks."""

    def identity(self) -> tuple[NDArray[np.int64], Array]:
        """Each unknown's name, and the sign that makes its value the same on any partition."""
