"""All the terms of a resolved cell on this rank, and the solver for their Jacobian."""

from collections.abc import Iterator
from typing import NamedTuple

from fem_battery.support.parallel import PETSc

import numpy as np

from fem_battery.geometry.stacks.share import LOW
from fem_battery.models.circuit import TEMPERATURE, Circuit
from fem_battery.models.resolved.charging import RESISTANCE, surface_for
from fem_battery.models.resolved.numbering import STATES, Numbered, Numbering, Placed
from fem_battery.models.resolved.reacting import ReactingSurface
from fem_battery.models.resolved.terminals import Anode, Terminals
from fem_battery.models.resolved.terms import Conductor, Pores, Solid, Term
from fem_battery.numerics.exchange import Reader
from fem_battery.numerics.field_solvers import (
    AssembledSolver,
    BlockSolver,
    DiagonalSolver,
    LatticeSolver,
)
from fem_battery.numerics.fluxes import Piece
from fem_battery.numerics.lattice_multigrid import Level, coarsen
from fem_battery.numerics.parts import NetworkPart
from fem_battery.numerics.two_level import TwoLevelSolver
from fem_battery.parameters.cell import Cell, LithiumMetal
from fem_battery.physics.kinetics import Kinetics
from fem_battery.physics.surface import DENSITY, DEPTH
from fem_battery.physics.transport import SaltTransport
from fem_battery.support.arrays import Array

PREFIX = "fem_battery_resolved_"


class ActiveKind(NamedTuple):
    """One kind of particle in one layer, with its two terms."""

    placed: Placed
    numbered: Numbered
    solid: Solid
    surface: ReactingSurface


class Equations:
    """They work on slots. With ``mixing``, its heat warms a lumped cell."""

    def __init__(
        self, numbering: Numbering, cell: Cell, kinetics: Kinetics, outside: Circuit, mixing: bool
    ) -> None:
        self.circuit, self.area, self.mixing = outside, cell.total_area, mixing
        self.electrolyte = electrolyte = SaltTransport.of(cell.electrolyte, cell.temperature)
        self.anode, self.kinds = Anode(numbering, electrolyte), list(self._kinds(numbering))
        self.foil = None
        if isinstance(cell.negative, LithiumMetal):
            assert numbering.foil
            first, points = numbering.placed[0], int(outside.share)
            seen = [
                (field, Reader(np.full(points, field.shared[LOW] - field.first, np.uint32)))
                for field in (first.salt, first.ionic, numbering.foil)
            ]
            seen += [
                (field, Reader(np.zeros(points, np.uint32))) for field in numbering.foil_states
            ]
            law = kinetics.law(cell.negative, least_resistance=RESISTANCE)
            self.foil = surface_for(law)(seen, np.ones(points), law, electrolyte, {})
        self.surfaces = [each.surface for each in self.kinds] + ([self.foil] if self.foil else [])
        blends = [electrolyte.blend, *(each.solid.solid.blend for each in self.kinds)]
        self._blends = [each for each in blends if each.entries.size]
        self.terms: list[Term] = [
            *(Pores(each.salt, each.ionic, electrolyte) for each in numbering.placed),
            *(Conductor(each.electrons) for each in numbering.placed if each.electrons),
            *(each.solid for each in self.kinds),
            *self.surfaces,
            Terminals(numbering, outside, self.anode, cell.total_area),
        ]

    def follow(self, x: Array) -> float:
        """The temperature, to which any laws that have it in them are moved."""
        temperature = x.item(TEMPERATURE)
        for blend in self._blends:
            blend.follow(temperature)
        return temperature

    def residual(self, t: float, x: Array, rates: Array, out: Array) -> None:
        temperature = self.follow(x)
        out.fill(0.0)
        for term in self.terms:
            term.residual(t, temperature, x, rates, out)
        if self.circuit.warming:
            cooling = sum(each.power for each in self.surfaces)
            if self.mixing:
                cooling -= sum(each.solid.heat_of_mixing(temperature, x) for each in self.kinds)
            out[TEMPERATURE] += self.circuit.warming * self.area * cooling

    def jacobian(self, x: Array, shift: float) -> list[Piece]:
        temperature = self.follow(x)
        return [piece for term in self.terms for piece in term.jacobian(temperature, x, shift)]

    def _kinds(self, numbering: Numbering) -> Iterator[ActiveKind]:
        for placed in numbering.placed:
            for kind in placed.actives:
                surface = kind.active.surface
                assert placed.electrons and surface.conductor
                seen = [(placed.salt, surface.pores), (placed.ionic, surface.pores)]
                seen += [(placed.electrons, surface.conductor), (kind.lithium, surface.solid)]
                for state in kind.states:
                    seen.append((state, Reader(np.arange(surface.areas.size, dtype=np.uint32))))
                fixed = {DEPTH: kind.active.depth, DENSITY: kind.active.density}
                reacting = surface_for(kind.law)(
                    seen, surface.areas, kind.law, self.electrolyte, fixed if kind.states else {}
                )
                yield ActiveKind(
                    placed, kind, Solid(kind.lithium, kind.active.particles.material), reacting
                )


def jacobian_solver(numbering: Numbering, preset: str) -> TwoLevelSolver:
    """With "multigrid", an image's field has our own, unless PETSc is given options for it."""
    blocks: list[BlockSolver] = []
    levels: dict[NetworkPart, list[Level]] = {}
    for field in numbering.fields:
        part, prefix = field.part, f"{PREFIX}{field.name}_"
        if not numbering.comm.allreduce(part.graph.owned):
            continue
        if field.name == STATES:
            blocks.append(DiagonalSolver(field))
        elif part.lattice and preset == "multigrid" and not PETSc.Options(prefix).getAll():
            levels[part] = levels.get(part) or coarsen(part)
            blocks.append(LatticeSolver(field, levels[part]))
        else:
            blocks.append(AssembledSolver(field, preset, prefix))
    return TwoLevelSolver(numbering.slots, blocks, PREFIX)
