"""What a model's description is given, and what it builds."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from fem_battery.support.parallel import MPI

from fem_battery.numerics.resolution import Resolution
from fem_battery.output.solution import Solution
from fem_battery.parameters.cell import Cell
from fem_battery.physics.kinetics import Kinetics
from fem_battery.stepping.dae import CellModel


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked for. ``geometries`` holds the regions that were given one."""

    cell: Cell
    geometries: Mapping[str, Any]
    resolution: Resolution
    kinetics: Kinetics
    lumped: bool
    comm: MPI.Intracomm
    compiled: bool = False  # whether to compile the time loop, where that can be done
    heat_of_mixing: bool = False  # whether to report it, and to let it warm a lumped cell
    heat_field: bool = False  # whether the temperature is a field; ``lumped`` is then false


@dataclass(frozen=True)
class Built:
    """The DAE, and the cell that it stands for. ``finish`` adds the model's own results.

    ``marks`` gives a checkpoint numbers for what the model's description does not show. It is
    collective.
    """

    dae: CellModel
    cell: Cell
    finish: Callable[[Solution], Solution] = lambda solution: solution
    marks: Callable[[], Mapping[str, Any]] = dict


class Model(typing.Protocol):
    """One whose error P2D can estimate also has ``through_thickness(cell)``, the cell that P2D
    should be given, and the ``coarsest`` resolution to choose from."""

    name: str

    def build(self, request: Request) -> Built: ...
