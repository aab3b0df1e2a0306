"""What is reported of the cell model's state: time series, ranges and profiles."""

from typing import NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.interface import Population
from fem_battery.models.porous.domain import Domain, region_bounds
from fem_battery.models.porous.layout import Layout
from fem_battery.models.porous.weak_form import IONIC, SALT, SOLID
from fem_battery.parameters.cell import Cell, Particles
from fem_battery.parameters.constants import FARADAY
from fem_battery.results.solution import ParticleProfiles, Profiles
from fem_battery.stepping.dae import Output, Watched
from fem_battery.support.arrays import Array, Indices


class Kind(NamedTuple):
    """One kind of particle, and where its unknowns lie in the state."""

    electrode: str
    particles: Particles
    population: Population
    at: slice

    @property
    def nodes(self) -> Indices:
        return np.flatnonzero(np.bincount(self.population.owner))


class Observer:
    def __init__(
        self, cell: Cell, domain: Domain, layout: Layout, porosity: Array, kinds: list[Kind]
    ) -> None:
        self.cell, self.domain, self.layout, self.kinds = cell, domain, layout, kinds
        self.comm = domain.space.function_space.mesh.comm
        self.volumes = domain.extent * domain.space.weights.ravel()
        self.salt = cell.electrolyte.concentration * porosity.ravel() * self.volumes
        self.labels: list[str] = []
        for name, electrode in cell.electrodes.items():
            for number, each in enumerate(electrode.particles, 1):
                label = name.capitalize()
                if len(electrode.particles) > 1:
                    label += f" ({each.name or number})"
                self.labels.append(f"{label} {number}" if label in self.labels else label)

    def outputs(self) -> dict[str, Output]:
        """An electrode's SOC is its lithium over its capacity; the cell's is within its window."""
        layout, own = self.layout, float(self.comm.rank == 0)
        outputs = {
            "Current [A]": Output([layout.current], own),
            "Voltage [V]": Output([layout.voltage], own),
            "Temperature [K]": Output([layout.temperature], own),
            "Discharge capacity [A.h]": Output([layout.charge], own),
        }
        lithium = np.zeros(self.kinds[-1].at.stop)
        lithium[layout.scalars[SALT]] = self.salt
        if layout.foil:  # its stock is left out, and what it has given up is counted against it
            lithium[layout.charge] = -3600 / FARADAY
        spans: dict[str, tuple] = {}
        amounts = {name: np.zeros(3) for name in self.cell.electrodes}
        for name, particles, population, at in self.kinds:
            lithium[at] = population.lithium * self.volumes[population.owner]
            levels = 1.0, particles.material.min_stoichiometry, particles.material.max_stoichiometry
            amounts[name] += [lithium[at] @ population.initial_state(level) for level in levels]
            spans[name] = spans.get(name, (at.start,))[0], at.stop
        holding = np.flatnonzero(lithium)
        outputs["Total lithium [mol]"] = Output(holding, lithium[holding])
        for name, span in spans.items():
            indices = np.arange(*span)
            self.comm.Allreduce(MPI.IN_PLACE, amounts[name])
            full, least, most = amounts[name]
            outputs[f"{name.capitalize()} electrode SOC"] = Output(indices, lithium[indices] / full)
        outputs["SOC"] = Output(indices, -lithium[indices] / (most - least), most / (most - least))
        return outputs

    def watched(self) -> dict[str, Watched]:
        layout, c_0 = self.layout, self.cell.electrolyte.concentration
        salt = np.append(layout.scalars[SALT, layout.porous], layout.foil[2:])
        watched = {"Electrolyte concentration [mol/m3]": Watched(salt, c_0)}
        for label, (_, _, population, at) in zip(self.labels, self.kinds, strict=True):
            watched[f"{label} stoichiometry"] = Watched(at.start + population.stoichiometries)
            watched[f"{label} surface stoichiometry"] = Watched(at.start + population.surface)
        return watched

    def snapshot(self, u: Array) -> Array:
        return u.copy()

    def fields(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """c, phi, phi_s and b_et j at each node, for any leading axes; NaN where there is none."""
        layout = self.layout
        scalars = np.where(layout.free[layout.scalars], states[..., layout.scalars], np.nan)
        reaction = self.domain.space.divergence_at_nodes(states[..., layout.fluxes[IONIC]])
        return (
            self.cell.electrolyte.concentration * scalars[..., SALT, :],
            scalars[..., IONIC, :],
            scalars[..., SOLID, :],
            reaction.reshape(*states.shape[:-1], -1),
        )

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        states, x = np.array(snapshots), self.domain.space.points[..., 0].ravel()
        particles = []
        for label, kind in zip(self.labels, self.kinds, strict=True):
            here = x[kind.nodes]
            radii, values = zip(*(kind.population.profile(u[kind.at]) for u in states), strict=True)
            stoichiometry = np.array(values)[:, np.argsort(here)]
            particles.append(
                ParticleProfiles(
                    name=label, x=np.sort(here), r=radii[0], stoichiometry=stoichiometry
                )
            )
        along = np.argsort(x)
        concentration, ionic, solid, reaction = (each[:, along] for each in self.fields(states))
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
        )
