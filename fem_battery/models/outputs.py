"""The time series and the ranges that every cell model reports, from where it keeps its lithium."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.mechanics import STRANDED, UNDRAWN
from fem_battery.physics.surface import State
from fem_battery.results import columns
from fem_battery.stepping.dae import Output, Watched
from fem_battery.support.arrays import Array, Indices

_AMP_HOURS = FARADAY / 3600  # in a mole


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
    states: Sequence[tuple[State, Output]] = ()  # each with its integral over the surface

    def by_sites(self, state: Output) -> Output:
        """A state of radial particles, times the sites of each."""
        sites: Array = self.solid.weights.reshape(-1, max(len(state.indices), 1)).sum(axis=0)
        return Output(state.indices, sites[: len(state.indices)])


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
    outputs[columns.ENERGY] = Output()  # which the time loop integrates
    if any(each.ageing for electrode in cell.electrodes.values() for each in electrode.particles):
        outputs |= _reservoirs(salt, kinds, comm)
    return outputs | _means(kinds, comm)


def cell_ranges(cell: Cell, salt: Indices, kinds: Sequence[ActiveLithium]) -> dict[str, Watched]:
    watched = {"Electrolyte concentration [mol/m3]": Watched(salt, cell.electrolyte.concentration)}
    for kind in kinds:
        watched[f"{kind.label} stoichiometry"] = Watched(kind.stoichiometries)
        watched[f"{kind.label} surface stoichiometry"] = Watched(kind.surface)
    return watched


def field_name(state: State, amount: str) -> str:
    """That of a state's column where it varies in space. ``amount`` is the unit of lithium."""
    return state.column[0].upper() + state.column[1:].replace("A.h", amount)


def _reservoirs(salt: Output, kinds: Sequence[ActiveLithium], comm: MPI.Comm) -> dict[str, Output]:
    """Where the lithium is. What a film holds is counted from the start."""
    held = defaultdict(list, {columns.IN_PARTICLES: [kind.solid for kind in kinds]})
    held[columns.IN_ELECTROLYTE].append(salt)
    for kind in kinds:
        for state, integral in kind.states:
            if state.name == UNDRAWN:
                held[columns.IN_PARTICLES].append(integral)
            elif state.name == STRANDED:
                held[columns.LOST_WITH_MATERIAL].append(kind.by_sites(integral))
                held[columns.IN_PARTICLES].append(kind.by_sites(integral).times(-1))
            elif state.lithium and state.column:
                initial = Output(offset=-state.initial * comm.allreduce(integral.weights.sum()))
                held[state.column].append((integral + initial).times(state.lithium))
    return {name: sum(parts, Output()).times(_AMP_HOURS) for name, parts in held.items()}


def _means(kinds: Sequence[ActiveLithium], comm: MPI.Comm) -> dict[str, Output]:
    """By the initial area of the kinds that have the state; LAM, by the volume of all kinds."""
    parts, means = defaultdict(list), {}
    for kind in kinds:
        for state, integral in kind.states:
            if state.column == columns.LAM:
                integral = kind.by_sites(integral).times(100 / kind.material.max_concentration)
            if state.column and not state.lithium:
                parts[kind.electrode, state.column].append(integral)
    for (electrode, column), each in parts.items():
        total = sum(each, Output())
        whole = total.weights.sum()
        if column == columns.LAM:
            own = (kind for kind in kinds if kind.electrode == electrode)
            whole = sum(kind.sites / kind.material.max_concentration for kind in own)
        means[f"{electrode.capitalize()} {column}"] = total.times(1 / comm.allreduce(whole))
    return means
