"""Build the porous-electrode model's equations for one cell on one mesh."""

import copy
import math
import typing
from collections.abc import Callable, Mapping
from functools import cached_property

from fem_battery.support.parallel import MPI, collectively

import numpy as np
from numpy.typing import NDArray

from fem_battery.models import circuit
from fem_battery.models.circuit import Circuit
from fem_battery.models.particles.diffusing import populate
from fem_battery.models.particles.interface import Site
from fem_battery.models.particles.mixing import Mixing
from fem_battery.models.particles.phase_field import CahnHilliard
from fem_battery.models.particles.shrinking_core import ShrinkingCore
from fem_battery.models.porous.anode import AnodeFace
from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.coupling import Coupling
from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.equations import FieldSolver, Jacobian, PorousEquations, PorousLayers
from fem_battery.models.porous.foil import Foil
from fem_battery.models.porous.identity import identify
from fem_battery.models.porous.layout import Layout, layout_of
from fem_battery.models.porous.line_solver import LineSolver
from fem_battery.models.porous.observer import Kind, Observer
from fem_battery.models.porous.pores import FillingPores
from fem_battery.models.porous.stencil import IONIC, SALT, SOLID, is_skew, metric
from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.numerics.resolution import Resolution
from fem_battery.parameters.cell import Cell, LithiumMetal, Particles
from fem_battery.parameters.grading import sample
from fem_battery.physics.double_layer import initial_states, starting_drop
from fem_battery.physics.kinetics import Kinetics
from fem_battery.physics.mechanics import under_stress
from fem_battery.physics.surface import DENSITY, DEPTH, FRACTION, SurfaceLaw
from fem_battery.results.solution import Profiles
from fem_battery.stepping.compiled import CompiledDAE, CompiledMeter
from fem_battery.stepping.dae import Meter, Output, Watched
from fem_battery.support.arrays import Array, Indices
from fem_battery.support.errors import InputError, warn
from fem_battery.support.pointers import Packed, pin
from fem_battery.support.ranks import ranks_of


class MacroModel:
    """``PorousEquations``, with all else that a protocol needs of a model.

    It is built sooner if it is ``like`` one whose cell differs only in its values, and whose mesh
    is the same but for a stretch. The two then share parts, and only one may hold a Jacobian.
    """

    def __init__(
        self,
        cell: Cell,
        domain: Domain,
        resolution: Resolution,
        kinetics: Kinetics,
        lumped: bool,
        solver: Callable[[Layout], FieldSolver] = LineSolver.of,
        compile: bool = False,
        heat_of_mixing: bool = False,
        like: "MacroModel | None" = None,
    ) -> None:
        self._may_compile, self._mixing, self._like = compile, heat_of_mixing, like
        self.cell, self.domain, space = cell, domain, domain.space
        self.comm = comm = space.function_space.mesh.comm
        outside = Circuit.of(cell, lumped=lumped, rank=comm.rank)
        with collectively(comm):
            medium = domain.medium(cell)
        metrics = metric(space, np.array(medium[1:]))
        skew = metrics.shape[-1] > 1 and comm.allreduce(is_skew(metrics), MPI.LOR)
        half = isinstance(cell.negative, LithiumMetal)
        kinds = (each for electrode in cell.electrodes.values() for each in electrode.particles)
        charging = any(each.double_layer_capacitance for each in kinds)
        layout = like.layout if like else layout_of(domain, skew=skew, foil=half, charging=charging)
        self.layout: Layout = layout
        self.load, self.load_row = outside.load, layout.voltage if comm.rank == 0 else None

        self.kinds: list[Kind] = []
        self.size, self._porosity = layout.size, medium.porosity.ravel()
        with collectively(comm):
            for name, electrode in cell.electrodes.items():
                if like and self._has_same_particles(like, name):
                    self.kinds += [kind for kind in like.kinds if kind.electrode == name]
                    self.size = self.kinds[-1].at.stop
                    continue
                for particles in electrode.particles:
                    self._add_kind(name, particles, resolution, kinetics)
        # A full cell's foil is never used. It is there so that both compile to the same code.
        metal: typing.Any = cell.negative if half else LithiumMetal(exchange_current_density=1)
        points = layout.foil.shape[1] if metal.double_layer_capacitance else 0
        self.on_foil, self.size = self.size + np.arange(points), self.size + points
        self.differential = np.ones(self.size, dtype=bool)
        self.differential[: layout.size] = layout.differential
        self.differential[layout.temperature] = lumped
        for kind in self.kinds:
            states = np.repeat(kind.coupling.contact.differential, kind.anatomy.areas.size)
            differential = np.append(kind.anatomy.differential, states)
            self.differential[kind.at] = np.repeat(differential, kind.nodes.size)
        filling = {k.electrode for k in self.kinds if any(state.volume for state in k.law.states)}
        coatings = {name: each.coating for name, each in cell.electrodes.items() if each.coating}
        for name in coatings.keys() - filling:
            warn(f"{name}: coating has no effect, since no SEI or plating fills the pores there.")
        coating = next((coatings[name] for name in coatings.keys() & filling), None)

        form = WeakForm.of(layout.stencil.on(space), medium.porosity, metrics, cell.electrolyte)
        nodal = Nodal(*np.ones((len(Nodal._fields), self._porosity.size)))
        terminal = layout.terminal, layout.outflow, layout.positive, float(domain.extent)
        self.solver = solver(layout)
        self._foil_law: SurfaceLaw = like._foil_law if like and not half else kinetics.law(metal)
        self.equations: PorousEquations = PorousEquations(
            PorousLayers(form, nodal, *terminal),
            [kind.coupling for kind in self.kinds],
            np.array([layout.size, *(kind.at.stop for kind in self.kinds)]),
            bool(filling),
            FillingPores.of(
                medium, domain.nodes(*filling) if filling else layout.porous[:0], coating
            ),
            bool(heat_of_mixing),
            charging,
            Foil.of(layout, self._foil_law, form.electrolyte, self.on_foil),
            like.equations.anode if like else AnodeFace.of(domain, layout),
            outside,
            layout.current,
            self._jacobian(form, outside),
            self.solver,
            self._error_shares(),
            ranks_of(comm),
        )
        contacts, weights = (kind.coupling.contact for kind in self.kinds), space.weights.ravel()
        self._areas = comm.allreduce(np.array([c.areas @ weights[c.nodes] for c in contacts]))
        self.outputs: Mapping[str, Output]
        self.watched: Mapping[str, Watched]
        if not like:
            self.describe()

    def describe(self) -> None:
        """Make the outputs, which a model that is like another has only if they are wanted."""
        self.observer = Observer(self.cell, self.domain, self.layout, self.equations, self.kinds)
        self.outputs, self.watched = self.observer.outputs(), self.observer.watched()

    @cached_property
    def reporting(self) -> typing.Self:
        """The same model with its voltage losses and heats, which a trial run does without."""
        _ = self.compiled  # so that the two share it
        full = copy.copy(self)
        full.outputs = {**self.outputs, **self.observer.budget_outputs(self.outputs["Voltage [V]"])}
        return full

    def initial_state(self, start: Cell | None = None) -> Array:
        """``start`` is the cell at another state of charge."""
        u, cell, layout = np.zeros(self.size), start or self.cell, self.layout
        potentials = {"negative": 0.0}
        for name in cell.electrodes:
            own = [
                (k, a) for k, a in zip(self.kinds, self._areas, strict=True) if k.electrode == name
            ]
            solids, surfaces = [], []
            for kind, area in own:
                stoichiometry = cell.initial_stoichiometry(name, kind.material)
                one, outermost = kind.coupling.particles.at_rest(stoichiometry)
                solids.append(one)
                surfaces.append((kind.law, area, outermost))
            potentials[name] = starting_drop(surfaces, cell.temperature)
            for (kind, _), one in zip(own, solids, strict=True):
                states = initial_states(kind.law, potentials[name])
                films = np.repeat(states, kind.anatomy.areas.size)
                u[kind.at] = np.repeat(np.append(one, films), kind.nodes.size)
        u[layout.scalars[SALT]] = u[layout.foil[2]] = 1
        u[layout.scalars[IONIC]] = -potentials["negative"]
        u[layout.voltage] = potentials["positive"] - potentials["negative"]
        u[layout.scalars[SOLID, layout.positive]] = u[layout.voltage]
        u[layout.temperature] = cell.temperature
        return u

    @cached_property
    def compiled(self) -> CompiledDAE | None:
        """The equations for the compiled time loop, if it is wanted and all can be compiled."""
        equations = self.equations
        if not self._may_compile or not isinstance(self.solver, tuple):
            return None
        like, kinds = self._like, []
        for k, kind in enumerate(equations.kinds):
            shared = like and kind is like.equations.kinds[k] and like.compiled
            kinds.append(like._for_kernels.kinds[k] if like and shared else kind.compiled())
        if not all(kinds):
            return None
        self._for_kernels: PorousEquations = equations._replace(kinds=Packed(kinds))
        return CompiledDAE.of(self._for_kernels)

    @cached_property
    def meter(self) -> Meter:
        meter = self.observer.meter(self._foil_law)
        if self.compiled:
            return CompiledMeter.of(meter._replace(equations=self._for_kernels))
        return meter._replace(equations=self._pinned, budget=pin(meter.budget))

    @cached_property
    def _pinned(self) -> PorousEquations:
        return self.equations.pinned()

    def residual(self, t: float, u: Array, rate: Array, out: Array) -> None:
        self._pinned.residual(t, u, rate, out)

    def linearise(self, t: float, u: Array, shift: float) -> None:
        self._pinned.linearise(t, u, shift)

    def solve(self, rhs: Array) -> None:
        self._pinned.solve(rhs)

    def damping(self, u: Array, step: Array) -> float:
        return self._pinned.damping(u, step)

    def weigh(self, u: Array, out: Array) -> None:
        with collectively(self.comm):  # a particle model may refuse the state
            self._pinned.weigh(u, out)

    def worn_out(self, u: Array) -> str | None:
        return self.observer.worn_out(u)

    def identity(self) -> tuple[Indices, Array]:
        return identify(self.layout, self.kinds, self.on_foil.size)

    def snapshot(self, u: Array) -> typing.Any:
        return u

    def profiles(self, time: Array, step: NDArray[np.int64], snapshots: list) -> Profiles:
        return self.observer.profiles(time, step, np.array(snapshots))

    def _has_same_particles(self, like: "MacroModel", name: str) -> bool:
        ours, theirs = self.cell.electrodes[name], like.cell.electrodes[name]
        return (
            ours.particles is theirs.particles
            and ours.porosity is theirs.porosity
            and self.cell.electrolyte.concentration == like.cell.electrolyte.concentration
            and (self.domain is like.domain or not self._mixing)
        )

    def _add_kind(
        self, name: str, particles: Particles, resolution: Resolution, kinetics: Kinetics
    ) -> None:
        nodes = self.domain.nodes(name)
        position = self.domain.position.ravel()[nodes]
        electrode, material = self.cell.electrodes[name], particles.material
        area = electrode.surface_area_at(particles, position)
        if particles.mechanics and particles.mechanics.assists_diffusion:
            material = under_stress(material, particles.mechanics)
        nodes, position, area = nodes[area > 0], position[area > 0], area[area > 0]
        site = Site(
            radius=sample(particles.radius, position),
            shape=particles.shape,
            material=material,
            radial_elements=resolution.radial_elements,
            radial_degree=resolution.radial_degree,
            radial_grading=resolution.radial_grading,
        )
        population = populate(particles.model, site)
        law = kinetics.law(particles, self.cell.electrolyte.concentration)
        coupling = Coupling.of(population, law, nodes, area, self._porosity[nodes])
        # Summed over a blend, so that dividing a kind in two changes nothing.
        given = coupling.contact.surface.given
        if particles.plating:
            plating = (
                electrode.surface_area_at(p, position) for p in electrode.particles if p.plating
            )
            given[DENSITY] = np.resize(sum(plating), given.shape[1])
        if particles.mechanics:
            losing = (p for p in electrode.particles if p.mechanics and p.mechanics.loss_rate)
            given[FRACTION] = sum(electrode.active_fraction_at(p, position) for p in losing)
        coupling.contact.surface.given[DEPTH] = np.resize(site.depth, coupling.contact.nodes.size)
        if self._mixing:
            if isinstance(particles.model, CahnHilliard | ShrinkingCore):
                raise InputError(
                    f"the heat of mixing is for particles of one phase, and the {name} electrode's "
                    f"are {type(particles.model).__name__} particles."
                )
            areas = self.domain.extent * self.domain.space.weights.ravel()[nodes] * area
            coupling = coupling._replace(mixing=Mixing.of(population, particles.material, areas))
        at = slice(self.size, self.size + coupling.responses.shape[1])
        sites = particles.material.max_concentration * area * site.depth
        anatomy, self.size = population.anatomy(), at.stop
        self.kinds.append(Kind(name, particles.material, law, coupling, anatomy, nodes, sites, at))

    def _jacobian(self, form: WeakForm, outside: Circuit) -> Jacobian:
        """Its entries are in the order of ``Layout.pattern``."""
        layout, outflow = self.layout, self.layout.outflow
        terminal = outflow, outside.resistance * outflow, self.domain.extent * outflow
        varying = np.zeros(len(circuit.PATTERN) + 4 * layout.foil.shape[1])
        entries = np.concatenate(
            [np.zeros(layout.stencil.size), *terminal, [-outside.share], varying]
        )
        own, foil = np.split(entries[-varying.size :], [len(circuit.PATTERN)])
        by_warming = np.zeros((4, self.size if outside.warming else 0))
        return Jacobian(
            entries, layout.stencil.slopes(entries, form.solid_masses), own, foil, by_warming
        )

    def _error_shares(self) -> Array:
        """Each group of unknowns counts once in the error norm, however many members it has."""
        layout, shares = self.layout, np.zeros(self.size)
        counts = np.array([layout.porous.size, *(kind.nodes.size for kind in self.kinds)])
        nodes, *particles = np.maximum(ranks_of(self.comm).total(counts), 1)
        shares[layout.scalars[:, layout.porous]] = np.array([[1], [0.1], [0.1]]) / math.sqrt(nodes)
        if self.comm.rank == 0:
            shares[layout.circuit] = circuit.error_shares(self.cell)
        for kind, count in zip(self.kinds, particles, strict=True):
            shares[kind.at] = 1 / math.sqrt(count)
        points = ranks_of(self.comm).total(self.on_foil.size)
        shares[self.on_foil] = 0.1 / math.sqrt(max(points, 1))
        return shares
