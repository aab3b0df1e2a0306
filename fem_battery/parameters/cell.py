"""The description of a cell: its three regions, electrolyte, limits and starting state."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fem_battery.parameters.ageing import SEI, Coating, Mechanics, Plating, check_description
from fem_battery.parameters.constants import FARADAY, KELVIN
from fem_battery.parameters.electrolyte import Electrolyte
from fem_battery.parameters.grading import Graded, as_graded, corners, quadrature, sample, through
from fem_battery.parameters.listing import cell_in_html
from fem_battery.parameters.material import Material
from fem_battery.support.errors import ArgumentError, InputError, warn
from fem_battery.text.reading import as_list, check_choice, check_length, check_number, check_whole

# A radial particle's surface area times its radius, over its volume.
SHAPES = {"slab": 1, "cylinder": 2, "sphere": 3}
BRUGGEMAN_EXPONENT = 1.5
AGEING = {"sei": SEI, "plating": Plating, "mechanics": Mechanics}


def check_capacitance(name: str, value: float) -> float:
    """A double layer has 0.1 to 1 F/m². The limits leave room for a fit, and for a wrong area."""
    name += " (in F/m², of which one is 100 µF/cm²)"
    return check_number(name, value, least=0, most=1e4) and check_number(name, value, least=1e-6)


@dataclass(frozen=True, kw_only=True)
class Particles:
    """The particles of one ``material`` and ``radius`` (m), under a ``name`` for the results.

    ``shape`` is "sphere", "cylinder" or "slab", whose radius is half its thickness.
    ``surface_area`` is their reacting area per volume of electrode, b_et in 1/m. It sets their
    volume fraction, b_et R/3 for spheres, independently of the porosity. Without it they fill all
    that is not pore. ``model`` replaces radial diffusion by another particle model. They age by
    any of ``sei``, ``plating`` and ``mechanics``. ``double_layer_capacitance`` is in F for each m²
    of their surface; zero means that they have no double layer.
    """

    material: Material
    radius: Graded
    surface_area: Graded | None = None
    shape: str = "sphere"
    model: Any = None
    name: str = ""
    sei: SEI | None = None
    plating: Plating | None = None
    mechanics: Mechanics | None = None
    double_layer_capacitance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", check_choice("shape", self.shape, list(SHAPES)))
        if isinstance(self.model, str | type):
            raise InputError(f"model is {self.model!r}; expected one such as CahnHilliard(...).")
        object.__setattr__(self, "radius", as_graded("radius", self.radius, above=0))
        if self.surface_area is not None:
            area = as_graded("surface_area", self.surface_area, least=0)
            object.__setattr__(self, "surface_area", area)
        check_capacitance("double_layer_capacitance", self.double_layer_capacitance)
        for name, kind in AGEING.items():
            check_description(name, getattr(self, name), kind)
        if self.mechanics:
            self._check_mechanics(self.mechanics)

    @property
    def ageing(self) -> list[str]:
        """The names of the mechanisms by which they age."""
        return [name for name in AGEING if getattr(self, name)]

    @property
    def side_reactions(self) -> tuple:
        """The terms that the surface law has besides intercalation."""
        return ()

    def _check_mechanics(self, mechanics: Mechanics) -> None:
        if self.model or self.shape != "sphere":
            kind = type(self.model).__name__ if self.model else self.shape
            raise InputError(
                f"mechanics is for spheres with radial diffusion, and these are {kind} particles."
            )
        radius = sample(self.radius, quadrature()[0]).min()
        if mechanics.cracks and mechanics.cracks.length > radius / 2:
            raise InputError(
                f"the cracks' length is {mechanics.cracks.length:g} m; expected under half of the "
                f"particles' radius, {radius:g} m."
            )


@dataclass(frozen=True, kw_only=True)
class Separator:
    """A porous layer, ``thickness`` metres across, with electrolyte in the share ``porosity``.

    ``transport`` is the transport efficiency B, a number or a tensor; without it, porosity^1.5.
    ``notes`` say where the values came from, and are repeated in results and in a BPX export.
    """

    thickness: float
    porosity: Graded
    transport: Graded | None = None
    notes: Sequence[str] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(map(str, as_list(self.notes))))
        check_number("thickness", self.thickness, above=0)
        object.__setattr__(self, "porosity", as_graded("porosity", self.porosity, above=0, most=1))
        if self.transport is not None:
            transport = as_graded("transport", self.transport, tensor=True, above=0, most=1 + 1e-9)
            object.__setattr__(self, "transport", transport)

    def transport_at(self, position: ArrayLike) -> NDArray[np.float64]:
        if self.transport is None:
            return sample(self.porosity, position) ** BRUGGEMAN_EXPONENT
        return sample(self.transport, position)

    def corners(self) -> list[float]:
        """Where a property jumps or bends, so that a mesh should have a vertex."""
        return corners(self.porosity, self.transport)


@dataclass(frozen=True, kw_only=True)
class Electrode(Separator):
    """A porous layer that reacts. Its other arguments are those of ``Separator``.

    ``conductivity`` is the solid's effective value, in S/m. Several ``particles`` make a blend.
    ``coating`` says how B and the area change as films fill the pores, in place of a power law.
    """

    conductivity: Graded
    particles: Sequence[Particles]
    coating: Coating | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_description("coating", self.coating, Coating)
        conductivity = as_graded("conductivity", self.conductivity, tensor=True, above=0)
        object.__setattr__(self, "conductivity", conductivity)
        given = [self.particles] if isinstance(self.particles, Particles) else self.particles
        object.__setattr__(self, "particles", tuple(given))
        if not given:
            raise InputError("particles is empty; an electrode needs at least one kind.")
        if len(given) > 1 and any(each.surface_area is None for each in given):
            raise InputError("surface_area is missing; in a blend, each kind of particle needs it.")
        position, _ = quadrature(*self._graded())
        active = sum(self.active_fraction_at(each, position) for each in given)
        name = "the active volume fraction (surface_area [1/m] × radius [m] / 3, for spheres)"
        check_number(name, np.max(active), above=0, most=1)

    def surface_area_at(self, particles: Particles, position: ArrayLike) -> NDArray[np.float64]:
        if particles.surface_area is not None:
            return sample(particles.surface_area, position)
        solid = 1 - sample(self.porosity, position)
        return SHAPES[particles.shape] * solid / sample(particles.radius, position)

    def active_fraction_at(self, particles: Particles, position: ArrayLike) -> NDArray[np.float64]:
        area = self.surface_area_at(particles, position)
        return area * sample(particles.radius, position) / SHAPES[particles.shape]

    def sites(self, particles: Particles) -> float:
        """The lithium that these particles hold when full, in mol per m² of electrode."""
        position, weights = quadrature(*self._graded())
        volume = self.thickness * weights @ self.active_fraction_at(particles, position)
        return float(volume * particles.material.max_concentration)

    def areal_capacity(self) -> float:
        """The charge between the stoichiometry limits, in A h per m² of electrode."""
        lithium = sum(
            self.sites(each) * (each.material.max_stoichiometry - each.material.min_stoichiometry)
            for each in self.particles
        )
        return lithium * FARADAY / 3600

    def corners(self) -> list[float]:
        return corners(*self._graded())

    def _graded(self) -> list[Graded | None]:
        of_particles = [v for each in self.particles for v in (each.radius, each.surface_area)]
        return [self.porosity, self.transport, self.conductivity, *of_particles]


def check_plausible(region: Separator, where: str) -> None:
    """Warn of what the model allows, as BPX does, but is most likely a mistake in a file."""
    position, _ = quadrature()
    porosity = sample(region.porosity, position)
    if (excess := through(region.transport_at, position) / porosity).max() > 1.001:
        warn(
            f"{where}: the transport efficiency B is {excess.max():.3g} times the porosity. Even "
            "straight pores give no more than the porosity."
        )
    if not isinstance(region, Electrode):
        return
    active = sum(region.active_fraction_at(each, position) for each in region.particles)
    if (total := np.max(active + porosity)) > 1.001:
        warn(f"{where}: pore and active material add up to {total:.3g} of the volume.")
    for material in (each.material for each in region.particles):
        limits = [material.min_stoichiometry, material.max_stoichiometry]
        if np.diff(material.open_circuit_potential(limits)) > 0:
            warn(
                f"{where}: the OCP rises with x, but it should fall as lithium enters. Its x is "
                "the stoichiometry, and not the state of charge."
            )
        if material.branches:
            y = np.linspace(limits[0], limits[1], 101)
            filling, emptying = (each.open_circuit_potential(y) for each in material.branches)
            if (gain := np.mean(filling - emptying)) > 1e-6:
                warn(
                    f"{where}: the lithiation branch is {1e3 * gain:.3g} mV above the "
                    "delithiation branch on average, so a cycle would gain energy. They are used "
                    "as they are named, but may have been swapped."
                )


@dataclass(frozen=True, kw_only=True)
class LithiumMetal:
    """A lithium foil in place of the negative electrode, which makes a half cell.

    ``exchange_current_density`` is in A/m² at the electrolyte's initial concentration, and goes
    as the square root of the concentration. Both transfer coefficients are 1/2.
    ``double_layer_capacitance`` is in F for each m² of the cell; zero means that there is no layer.
    """

    exchange_current_density: float
    double_layer_capacitance: float = 0.0

    def __post_init__(self) -> None:
        check_number("exchange_current_density", self.exchange_current_density, above=0)
        check_capacitance("double_layer_capacitance", self.double_layer_capacitance)


@dataclass(frozen=True, kw_only=True)
class Thermal:
    """The whole cell's thermal properties; None if unknown.

    ``density`` (kg/m³), ``specific_heat`` (J/(kg K)) and ``volume`` (m³) give its heat capacity,
    and the outer ``surface_area`` (m²) and ``heat_transfer_coefficient`` (W/(m² K)) its cooling.
    Only a temperature field needs the ``conductivity`` of the porous layers, in W/(m K).
    """

    density: float | None = None
    specific_heat: float | None = None
    volume: float | None = None
    surface_area: float | None = None
    heat_transfer_coefficient: float | None = None
    conductivity: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            limit = "least" if name == "heat_transfer_coefficient" else "above"
            if value is not None:
                check_number(name, value, **{limit: 0})


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A whole cell, with a ``name`` for reports. Change one with ``dataclasses.replace``.

    ``negative``, ``separator`` and ``positive`` are its layers, which the ``electrolyte`` fills.
    ``area`` (m²) is that of one of the ``pairs`` electrode pairs, which share the current.
    ``capacity`` is the nominal one in A h, and defines 1C. ``min_voltage`` and ``max_voltage`` are
    the cut-offs. ``resistance`` is the contact resistance in Ω m²: the terminal voltage loses that
    times the current density. ``soc`` and ``temperature`` (K) are those at the start, and the
    surroundings are at ``temperature`` unless ``ambient_temperature`` is given. ``thermal`` is what
    the lumped heat balance needs.
    """

    negative: Electrode | LithiumMetal
    separator: Separator
    positive: Electrode
    electrolyte: Electrolyte
    area: float
    capacity: float
    min_voltage: float
    max_voltage: float
    pairs: int = 1
    resistance: float = 0.0
    soc: float = 1.0
    temperature: float = 298.15
    ambient_temperature: float | None = None
    thermal: Thermal = field(default_factory=Thermal)
    name: str = ""

    def __post_init__(self) -> None:
        check_number("area", self.area, above=0)
        check_number("capacity", self.capacity, above=0)
        check_whole("pairs", self.pairs, least=1)
        check_number("resistance", self.resistance, least=0)
        check_number("soc", self.soc, least=0, most=1)
        lowest = check_number("min_voltage", self.min_voltage)
        check_number("max_voltage", self.max_voltage, above=lowest)
        check_number("temperature (in kelvin)", self.temperature, **KELVIN)
        check_number("ambient_temperature (in kelvin)", self.ambient, **KELVIN)
        for name, region in self.regions.items():
            check_length(f"{name}: thickness", region.thickness)
            for each in getattr(region, "particles", ()):
                check_length(f"{name}: particle radius", sample(each.radius, [0.5])[0])
        self._check_films()

    def _check_films(self) -> None:
        for each in self.positive.particles if "negative" in self.electrodes else ():
            for name in {"sei", "plating"}.intersection(each.ageing):
                raise InputError(
                    f"positive: {name} is for the negative electrode, or a half cell's only one."
                )

    def __getitem__(self, key: str) -> NoReturn:
        raise ArgumentError(
            f"a Cell has no key {key!r}. Its values are attributes, as in cell.positive.thickness."
        )

    def _repr_html_(self) -> str:
        return cell_in_html(self)

    @property
    def total_area(self) -> float:
        return self.area * self.pairs

    @property
    def ambient(self) -> float:
        return self.temperature if self.ambient_temperature is None else self.ambient_temperature

    @property
    def regions(self) -> dict[str, Separator]:
        """The porous layers in the order of x. A half cell has no "negative"."""
        layers = {"negative": self.negative, "separator": self.separator, "positive": self.positive}
        return {name: layer for name, layer in layers.items() if isinstance(layer, Separator)}

    @property
    def electrodes(self) -> dict[str, Electrode]:
        return {name: each for name, each in self.regions.items() if isinstance(each, Electrode)}

    def initial_stoichiometry(self, electrode: str, material: Material) -> float:
        """Linear in the SOC between the material's limits, as BPX defines it."""
        filled = self.soc if electrode == "negative" else 1 - self.soc
        return (1 - filled) * material.min_stoichiometry + filled * material.max_stoichiometry

    def heat_balance(self) -> tuple[float, float]:
        """The heat capacity in J/K, and the cooling to the surroundings in W/K."""
        given = {name: v for name, v in vars(self.thermal).items() if name != "conductivity"}
        if missing := [name for name, value in given.items() if value is None]:
            raise InputError(
                f"the lumped thermal model needs the cell's {', '.join(missing)}. Add them to the "
                "BPX file, or under [cell.thermal] in a case file."
            )
        return (
            given["density"] * given["specific_heat"] * given["volume"],
            given["heat_transfer_coefficient"] * given["surface_area"],
        )
