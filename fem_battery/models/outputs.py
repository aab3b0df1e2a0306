"""The time series and the ranges that every cell model reports, from where it keeps its lithium."""

from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.results.columns import ENERGY
from fem_battery.stepping.dae import Output, Watched
from fem_battery.support.arrays import Indices


class ActiveLithium(NamedTuple):
    """This rank's part of one kind of particle. Amounts are in mol."""

    electrode: str
    label: str
    material: Material
    sites: float  # what the solid holds when it is full
    solid: Output
    films: Output  # what the states of its surface hold
    stoichiometries: Indices
    surface: Indices


def cell_outputs(
    cell: Cell, circuit: Indices, salt: Output, kinds: Sequence[ActiveLithium], comm: MPI.Comm
) -> dict[str, Output]:
    """``circuit`` numbers I, V, Q and T on the one rank that reports them, and is empty elsewhere.

    An electrode's SOC is its lithium over its sites. The cell's is within the positive's window.
    """
    current, voltage, charge, temperature = (Output(each) for each in circuit.reshape(4, -1))
    held = [salt, *(part for kind in kinds for part in (kind.solid, kind.films))]
    if isinstance(cell.negative, LithiumMetal):  # only what the foil has given up is counted
        held.append(Output(charge.indices, -3600 / FARADAY))
    outputs = {
        "Current [A]": current,
        "Voltage [V]": voltage,
        "Temperature [K]": temperature,
        "Discharge capacity [A.h]": charge,
        "Total lithium [mol]": sum(held[1:], held[0]),
    }
    for name in cell.electrodes:
        own = [kind for kind in kinds if kind.electrode == name]
        levels = [(1, k.material.min_stoichiometry, k.material.max_stoichiometry) for k in own]
        full, least, most = comm.allreduce(np.dot([kind.sites for kind in own], levels))
        solid = sum((kind.solid for kind in own), Output())
        outputs[f"{name.capitalize()} electrode SOC"] = Output(solid.indices, solid.weights / full)
    outputs["SOC"] = Output(solid.indices, -solid.weights / (most - least), most / (most - least))
    return outputs | {ENERGY: Output()}  # which the time loop integrates


def cell_ranges(cell: Cell, salt: Indices, kinds: Sequence[ActiveLithium]) -> dict[str, Watched]:
    watched = {"Electrolyte concentration [mol/m3]": Watched(salt, cell.electrolyte.concentration)}
    for kind in kinds:
        watched[f"{kind.label} stoichiometry"] = Watched(kind.stoichiometries)
        watched[f"{kind.label} surface stoichiometry"] = Watched(kind.surface)
    return watched
