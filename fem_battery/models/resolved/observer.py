"""The resolved model's time series: its totals of lithium, and what its meter reads."""

import numpy as np

from fem_battery.models.budget import Budget, Reactor, budget_outputs
from fem_battery.models.circuit import TEMPERATURE
from fem_battery.models.outputs import ActiveLithium, cell_outputs, cell_ranges
from fem_battery.models.resolved.equations import ActiveKind, Equations
from fem_battery.models.resolved.numbering import SALT, Numbering
from fem_battery.models.resolved.reacting import ReactingSurface
from fem_battery.models.resolved.terms import junction_potential
from fem_battery.numerics.slots import Field
from fem_battery.parameters.cell import Cell
from fem_battery.results.columns import ANODE_POTENTIAL
from fem_battery.stepping.dae import Output
from fem_battery.support.arrays import Array
from fem_battery.support.pointers import pin

_ANODE, _NEGATIVE, _BUDGET = range(3)


class ResolvedMeter:
    """``outputs`` and ``watched`` are the model's, and this is its meter. ``work`` is for slots."""

    degree = 2  # of its readings within a time step, each of which costs half a residual

    def __init__(self, numbering: Numbering, equations: Equations, cell: Cell, work: Array) -> None:
        self.numbering, self.equations, self.cell, self._work = numbering, equations, cell, work
        slots, comm, area = numbering.slots, numbering.comm, cell.total_area
        kinds, salt = [self._active(each) for each in equations.kinds], numbering.named(SALT)
        circuit, held = (
            np.arange(4 * (comm.rank == 0)),
            self._total(salt, cell.electrolyte.concentration),
        )
        outputs = cell_outputs(cell, circuit, held, kinds, comm)
        outputs[ANODE_POTENTIAL] = Output(reading=_ANODE)
        budget = budget_outputs(
            outputs["Voltage [V]"], Output(reading=_NEGATIVE), _BUDGET, mixing=equations.mixing
        )
        self.outputs, self.watched = (
            outputs | budget,
            cell_ranges(cell, slots.unknowns(*salt), kinds),
        )
        reactors = [
            Reactor(own.electrode, each.numbered.law, area * each.surface.areas.sum(), own.sites)
            for each, own in zip(equations.kinds, kinds, strict=True)
        ]
        if foil := equations.foil:
            reactors.append(Reactor("negative", foil.law, area * foil.areas.sum(), 0.0))
        self._budget = Budget.of(reactors, equations.electrolyte, equations.circuit, comm)
        self._pinned = pin(self._budget)
        self._separator = next(p for p in numbering.placed if p.layer.name == "separator")
        self._pores = comm.allreduce(self._separator.layer.pores.volumes.sum())

    def read(self, u: Array, out: Array) -> None:
        equations, x = self.equations, self.numbering.slots.spread(u, self._work)
        temperature, area, sums = equations.follow(x), self.cell.total_area, self._budget.sums
        for k, (_, kind, solid, surface) in enumerate(equations.kinds):
            moles = (
                solid.material.max_concentration * kind.lithium.part.volumes @ x[kind.lithium.rows]
            )
            mixing = solid.heat_of_mixing(temperature, x) if equations.mixing else 0.0
            self._add(k, surface, x, area * float(moles), area * mixing)
        if equations.foil:
            self._add(len(equations.kinds), equations.foil, x, 0.0, 0.0)
        separator = self._separator
        junction = junction_potential(equations.electrolyte, temperature, x[separator.salt.rows])[0]
        mean = separator.layer.pores.volumes @ (x[separator.ionic.rows] + junction) / self._pores
        own = np.append(sums, [equations.anode.potential(temperature, x), -mean])
        self.numbering.comm.Allreduce(own.copy(), own)
        sums.flat, (out[_ANODE], out[_NEGATIVE]) = own[:-2], own[-2:]
        self._pinned.close(x[:4], out[_BUDGET:])

    def _add(self, k: int, term: ReactingSurface, x: Array, moles: float, mixing: float) -> None:
        phi_s, sums, none = term.solid_potential(x), self._budget.sums, np.zeros(0)
        self._pinned.add(k, self._budget.at_rest[k], none, none, moles, mixing)
        total = sums[k].copy()
        for batch, surface in term.evaluated(x.item(TEMPERATURE), x):
            areas = self.cell.total_area * term.areas[batch]
            self._pinned.add(k, surface, areas, phi_s[batch], 0.0, 0.0)
            total += sums[k]
        sums[k] = total

    def _total(self, fields: list[Field], factor: float) -> Output:
        """This rank's part of ``factor`` times the fields' integral over the whole cell."""
        slots = self.numbering.slots
        self._work.fill(0.0)
        for field in fields:
            self._work[field.rows] = self.cell.total_area * factor * field.part.volumes
        unknowns = slots.unknowns(*fields)
        return Output(unknowns, slots.collect(self._work)[unknowns])

    def _active(self, kind: ActiveKind) -> ActiveLithium:
        (active, law, lithium, states), material = kind.numbered, kind.solid.material
        solid = self._total([lithium], material.max_concentration)
        integrals = [(s, self._total([f], 1.0)) for f, s in zip(states, law.states, strict=True)]
        films = [integral.times(state.lithium) for state, integral in integrals if state.lithium]
        exposed = self.numbering.exposure(kind.numbered)[0]
        electrode, sites = kind.placed.layer.name, solid.weights.sum()
        return ActiveLithium(
            electrode,
            active.name,
            material,
            sites,
            solid,
            sum(films, Output()),
            solid.indices,
            exposed,
            integrals,
        )
