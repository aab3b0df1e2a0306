"""What is reported of the porous-electrode model's state: time series, ranges and profiles."""

import math
from collections import defaultdict
from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.budget import Reactor, budget_outputs
from fem_battery.models.outputs import ActiveLithium, cell_outputs, cell_ranges, field_name
from fem_battery.models.particles.interface import Anatomy
from fem_battery.models.porous.coupling import Coupling
from fem_battery.models.porous.domain import FREE_ELECTROLYTE, Domain, region_bounds
from fem_battery.models.porous.equations import PorousEquations
from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.meter import ANODE, BUDGET, PorousMeter
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.constants import FARADAY
from fem_battery.parameters.material import Material
from fem_battery.physics.surface import PORE_SALT, SurfaceLaw
from fem_battery.results.columns import ANODE_POTENTIAL, LAM, POROSITY
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.stepping.dae import Output, Watched
from fem_battery.support.arrays import Array, Indices

_NEAR = 1.02  # a run that fails within this factor of a limit has met it


class Kind(NamedTuple):
    """One kind of particle, and where its unknowns lie in the state."""

    electrode: str
    material: Material
    law: SurfaceLaw
    coupling: Coupling
    anatomy: Anatomy
    nodes: Indices
    sites: Array  # at each node, in mol per m³ of electrode
    at: slice

    def solid(self, states: NDArray) -> NDArray:
        """The particles' part of whole states, as ``[..., unknown, particle]``."""
        rows, count = self.coupling.shape
        own = states[..., self.at.start : self.at.start + rows * count]
        return own.reshape(*states.shape[:-1], rows, count)

    def states(self, u: NDArray) -> NDArray:
        """The surface's part of whole states, as ``[..., state, point]``."""
        shape = *u.shape[:-1], len(self.law.states), self.coupling.contact.nodes.size
        return u[..., self.at.start + math.prod(self.coupling.shape) : self.at.stop].reshape(shape)

    def profile(self, states: Array) -> tuple[Array, Array]:
        return self.coupling.particles.profile(self.solid(states))


class Observer:
    def __init__(
        self,
        cell: Cell,
        domain: Domain,
        layout: Layout,
        equations: PorousEquations,
        kinds: list[Kind],
    ) -> None:
        self.cell, self.domain, self.layout, self.kinds = cell, domain, layout, kinds
        self.equations, self.comm = equations, domain.space.function_space.mesh.comm
        self.volumes = domain.extent * domain.space.weights.ravel()
        self.salt = domain.extent / FARADAY * equations.layers.form.storage
        self.labels = _labels(cell)
        self._absent = np.where(layout.free[layout.scalars], 0.0, np.nan)
        self._lithium = list(map(self._active, kinds, self.labels))

    def outputs(self) -> dict[str, Output]:
        """Those that a step can end on."""
        circuit = self.layout.circuit if self.comm.rank == 0 else self.layout.circuit[:0]
        salt = Output(self.layout.scalars[SALT], self.salt)
        outputs = cell_outputs(self.cell, circuit, salt, self._lithium, self.comm)
        face = self.equations.anode
        on_a_line = self.domain.space.points.shape[-1] == 1
        anode = Output(face.unknowns, face.weights) if on_a_line else Output(reading=ANODE)
        return outputs | {ANODE_POTENTIAL: anode} | self._porosities()

    def budget_outputs(self, voltage: Output) -> dict[str, Output]:
        """A mesh with no separator has its reference electrode in the free electrolyte."""
        for region in ("separator", FREE_ELECTROLYTE):
            nodes = self.domain.nodes(region)
            if volume := self.comm.allreduce(self.volumes[nodes].sum()):
                break
        negative = Output(self.layout.scalars[IONIC, nodes], -self.volumes[nodes] / volume)
        return budget_outputs(voltage, negative, BUDGET, mixing=self.equations.mixing)

    def meter(self, foil: SurfaceLaw) -> PorousMeter:
        reactors, lithium = [], np.zeros(self.kinds[-1].at.stop)
        for kind, active in zip(self.kinds, self._lithium, strict=True):
            contact = kind.coupling.contact
            area = float(contact.areas @ self.volumes[contact.nodes])
            reactors.append(Reactor(kind.electrode, kind.law, area, active.sites))
            lithium[active.solid.indices] = active.solid.weights
        if self.layout.half:
            area = self.domain.extent * self.equations.foil.areas.sum()
            reactors.append(Reactor("negative", foil, area, 0.0))
        return PorousMeter.of(self.equations, reactors, lithium, self.comm)

    def watched(self) -> dict[str, Watched]:
        salt = self.layout.scalars[SALT].copy()
        for kind, active in zip(self.kinds, self._lithium, strict=True):
            if (number := kind.law.number(PORE_SALT)) >= 0:
                salt[kind.coupling.contact.nodes] = active.states[number][1].indices
        salt = np.append(salt[self.layout.porous], self.layout.foil[2])
        return cell_ranges(self.cell, salt, self._lithium)

    def worn_out(self, u: Array) -> str | None:
        """The name of the limit of ageing that this state has met, if it has."""
        met = []
        for kind in self.kinds:
            for state, values in zip(kind.law.states, kind.states(u), strict=True):
                met.append((f"{kind.electrode} {state.end}", _NEAR * values > state.limit))
        self.equations.find_open_pores(u)
        closed = self.equations.layers.nodal.open_share < _NEAR * self.equations.pores.closed
        met += [(f"{n} pores closed", closed[self.domain.nodes(n)]) for n in self.cell.electrodes]
        return next((n for n, at in met if self.comm.allreduce(bool(at.any()), MPI.LOR)), None)

    def fields(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """c, phi, phi_s and a j at each node, for any leading axes; NaN where there is none."""
        layout, lead = self.layout, states.shape[:-1]
        scalars = states[..., : layout.scalars.size].reshape(*lead, *layout.scalars.shape)
        scalars = scalars + self._absent
        salt = self.cell.electrolyte.concentration * scalars[..., SALT, :]
        if self.equations.fills_pores:
            for state, amount in zip(np.atleast_2d(states), np.atleast_2d(salt), strict=True):
                self.equations.find_open_pores(state)
                amount /= self.equations.layers.nodal.open_share
        reaction = self.domain.space.divergence_at_nodes(states[..., layout.fluxes[IONIC]])
        return salt, scalars[..., IONIC, :], scalars[..., SOLID, :], reaction.reshape(salt.shape)

    def wear(self, states: Array) -> dict[str, Array]:
        """How each node has aged, for any leading axes; NaN where no surface has that state.

        Lithium is per m³ of electrode. The rest are means by the initial area.
        """
        shape = *states.shape[:-1], self.volumes.size
        sums: dict[str, Array] = defaultdict(lambda: np.zeros(shape))
        weights: dict[str, Array] = defaultdict(lambda: np.zeros(self.volumes.size))
        filled = np.zeros(shape)
        for kind in self.kinds:
            points = kind.anatomy.areas.size, kind.nodes.size
            areas, every = kind.coupling.contact.areas.reshape(points), kind.states(states)
            for k, state in enumerate(kind.law.states):
                total = (every[..., k, :].reshape(*shape[:-1], *points) * areas).sum(axis=-2)
                filled[..., kind.nodes] += state.volume * total
                if not state.column:
                    continue
                name = field_name(state, "mol/m3")
                if state.lithium:
                    total = state.lithium * (total - state.initial * areas.sum(axis=0))
                sums[name][..., kind.nodes] += total * (100 if state.column == LAM else 1)
                weights[name][kind.nodes] += areas.sum(axis=0)
                if state.lithium:
                    weights[name][kind.nodes] = 1
        found = {n: sums[n] / np.where(weights[n] > 0, weights[n], np.nan) for n in sums}
        if found and self.equations.fills_pores:
            porosity = self.salt / (self.cell.electrolyte.concentration * self.volumes)
            found["Porosity"] = porosity + self._absent[SALT] - filled
        return found

    def roughness(self, states: Array) -> Array:
        """In each element along x, the most current that the reaction's highest mode carries."""
        space = self.domain.space
        highest = np.polynomial.Legendre.basis(len(space.reference.nodes) - 1, domain=[0, 1])
        weights = highest(space.reference.nodes[:, 0]) @ space.reference.divergence
        modes = states[:, self.layout.fluxes[IONIC, space.dofs]] @ weights
        return abs(modes).max(axis=0)[np.argsort(space.points[:, 0, 0])]

    def profiles(self, time: Array, step: NDArray[np.int64], states: Array) -> Profiles:
        x, particles = self.domain.space.points.ravel(), []
        for label, kind in zip(self.labels, self.kinds, strict=True):
            here, (r, y) = x[kind.nodes], kind.profile(states)
            along = here.argsort()
            y = y.take(along, axis=1)
            particles.append(ParticleProfiles(name=label, x=here[along], r=r, stoichiometry=y))
        along = x.argsort()
        concentration, ionic, solid, reaction = np.array(self.fields(states)).take(along, axis=-1)
        return Profiles(
            time=time,
            step=step,
            x=x[along],
            regions=region_bounds(self.cell),
            electrolyte_concentration=concentration,
            electrolyte_potential=ionic,
            solid_potential=solid,
            reaction=reaction,
            particles=tuple(particles),
            others={name: values[:, along] for name, values in self.wear(states).items()},
        )

    def _active(self, kind: Kind, label: str) -> ActiveLithium:
        numbers, contact = np.arange(kind.at.start, kind.at.stop), kind.coupling.contact
        (solid, states), sites = kind.coupling.split(numbers), kind.sites * self.volumes[kind.nodes]
        areas = contact.areas * self.volumes[contact.nodes]
        films = np.outer([state.lithium for state in kind.law.states], areas)
        return ActiveLithium(
            kind.electrode,
            label,
            kind.material,
            sites.sum(),
            Output(solid.ravel(), np.outer(kind.anatomy.volumes, sites).ravel()),
            Output(states, films.ravel()),
            solid[kind.anatomy.stoichiometries].ravel(),
            solid[kind.anatomy.surface].ravel(),
            [
                (state, Output(own, areas))
                for state, own in zip(kind.law.states, states.reshape(films.shape), strict=True)
            ],
        )

    def _porosities(self) -> dict[str, Output]:
        """The mean of each electrode whose pores fill."""
        found, pores = {}, self.salt / self.cell.electrolyte.concentration
        for name in self.cell.electrodes:
            states = (each for k in self._lithium if k.electrode == name for each in k.states)
            if filled := [on.times(state.volume) for state, on in states if state.volume]:
                nodes = self.domain.nodes(name)
                volume, initial = (
                    self.comm.allreduce(v[nodes].sum()) for v in (self.volumes, pores)
                )
                porosity = sum((each.times(-1) for each in filled), Output(offset=initial))
                found[f"{name.capitalize()} {POROSITY}"] = porosity.times(1 / volume)
        return found


def _labels(cell: Cell) -> list[str]:
    """A different name for each kind of particle, in the order of x."""
    labels: list[str] = []
    for name, electrode in cell.electrodes.items():
        for number, each in enumerate(electrode.particles, 1):
            label = name.capitalize()
            if len(electrode.particles) > 1:
                label += f" ({each.name or number})"
            labels.append(f"{label} {number}" if label in labels else label)
    return labels
