"""Lay binder on a cell's active particles. It takes its volume from the pores."""

from dataclasses import replace

import numpy as np

from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.contacts import find_contacts
from fem_battery.geometry.unit_cell.phases import Phase, with_defaults
from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.support.errors import InputError, suggest


def with_coating(cell: UnitCell, thickness: float, phase: Phase | str) -> UnitCell:
    """Add a layer of ``thickness`` (m) to every half-width of every active particle."""
    shells = [replace(p, half_widths=p.half_widths + thickness) for p in _active(cell)]
    return _with(cell, shells, phase, "coating")


def with_bridges(cell: UnitCell, radius: float, phase: Phase | str) -> UnitCell:
    """Add a ball of ``radius`` (m) wherever two active particles are closer than that radius."""
    active = _active(cell)
    if any(particle.flat_ended for particle in active):
        raise InputError("bridges join spheres and ellipsoids only. List binder particles instead.")
    shortest = min((particle.half_widths.min() for particle in active), default=1)
    if radius > shortest:
        raise InputError(
            f"bridges: radius is {radius:g}; it must be at most {shortest:g}, the least radius of "
            "a particle."
        )
    names = {particle.phase for particle in active}
    copies = [
        p for p in cell.images(-radius + 0 * cell.size, cell.size + radius) if p.phase in names
    ]
    contacts = find_contacts(copies, np.eye(cell.dim), within=1 + radius / shortest)
    in_cell = (np.floor(contacts.points / cell.size + 1e-9) == 0).all(axis=1)
    # A ball that a neck would swallow, or nearly, is left out.
    shows = -contacts.gaps * contacts.radii < (0.8 * radius) ** 2
    centres = contacts.points[in_cell & shows & (contacts.gaps < radius)]
    return _with(cell, [Particle.sphere(centre, radius) for centre in centres], phase, "bridges")


def _active(cell: UnitCell) -> list[Particle]:
    names = {phase.name for phase in cell.phases if phase.active}
    return [particle for particle in cell.particles if particle.phase in names]


def _with(cell: UnitCell, added: list[Particle], phase: Phase | str, what: str) -> UnitCell:
    if isinstance(phase, str):
        known = with_defaults(cell.phases)
        if phase not in known:
            raise InputError(f"{what}: phase is {phase!r}. {suggest(phase, known)}")
        phase = known[phase]
    if not added:
        raise InputError(f"{what}: no active particles are placed to take any. Try a larger size.")
    particles = [*cell.particles, *(replace(particle, phase=phase.name) for particle in added)]
    phases = [*cell.phases, phase]
    return UnitCell(list(cell.size), particles, phases=phases, matrix=cell.phases[-1].name)
