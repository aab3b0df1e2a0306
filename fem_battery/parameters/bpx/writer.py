"""Write a cell as a BPX file. What BPX cannot hold is converted with a warning, or refused."""

import ast
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_battery.parameters.bpx import reader as bpx
from fem_battery.parameters.bpx.state import BRANCHES, DECAY, INITIAL_STATE
from fem_battery.parameters.cell import Cell, Electrode, Particles, Separator
from fem_battery.parameters.constants import arrhenius
from fem_battery.parameters.expression import Expression
from fem_battery.parameters.grading import Graded, quadrature, sample, through
from fem_battery.parameters.laws import Law, Table, evaluate, sampled
from fem_battery.parameters.load import load_cell
from fem_battery.parameters.material import Material
from fem_battery.parameters.reduced_solid import ReducedSolid
from fem_battery.support.errors import InputError, warn
from fem_battery.support.version import VERSION

_BPX_NAMES = {"x", "exp", "tanh", "cosh"}
_VOLTS = 2e-5  # within which the straight lines of a sampled potential stay
_PYBAMM_KINDS = 2
_WHOLE = 1e-7, 1 - 1e-7  # of the stoichiometry


def write_bpx(cell: Cell | str | Path, path: str | Path) -> None:
    """Write ``cell`` to the file ``path`` in BPX 1.1.1. Of a tensor, BPX holds the xx entry."""
    cell = load_cell(cell)
    if "negative" not in cell.electrodes:
        raise InputError("BPX cannot hold a half cell: it has no lithium-metal electrode.")
    electrodes = {name: _uniform_electrode(name, each) for name, each in cell.electrodes.items()}
    cell = replace(cell, **electrodes)  # type: ignore[arg-type]
    extra: dict[str, Any] = {}
    start: dict[str, Any] = {
        bpx.TEMPERATURE: cell.temperature,
        bpx.CONCENTRATION: cell.electrolyte.concentration,
    }
    # PyBaMM takes an absent SOC as the stoichiometry limits, and a stated one as a fraction of the
    # charge between two voltages. These steps make its meaning the same as the standard's.
    if cell.soc != 1:
        cell = _balanced(cell)
        start[bpx.SOC] = cell.soc
        extra |= dict(zip(bpx.OCV_LIMITS, bpx.ocv_limits(cell), strict=True))
    for name, electrode in cell.electrodes.items():
        start |= _hysteresis_state(name, electrode)
        if capacitance := electrode.particles[0].double_layer_capacitance:
            extra[bpx.CAPACITANCE.format(name.capitalize())] = capacitance
    if cell.resistance:
        extra[bpx.RESISTANCE] = cell.resistance / cell.total_area
        warn("BPX export: the resistance is User-defined; PyBaMM needs its 'contact resistance'.")
    if (factor := _constant("thermodynamic_factor", cell)) != 1:
        extra[bpx.THERMODYNAMIC_FACTOR] = factor
    if cell.thermal.conductivity:
        extra[bpx.THERMAL_CONDUCTIVITY] = cell.thermal.conductivity
    around = {bpx.AMBIENT: cell.ambient, bpx.COOLING: cell.thermal.heat_transfer_coefficient}

    reference = cell.positive.particles[0].material.reference_temperature
    parameters = {
        "Cell": _cell_section(cell) | {bpx.REFERENCE_TEMPERATURE: reference},
        "Electrolyte": _electrolyte_section(cell, reference),
        "Negative electrode": _electrode_section(cell.electrodes["negative"], reference),
        "Positive electrode": _electrode_section(cell.positive, reference),
        "Separator": _section(_uniform_layer("separator", cell.separator), bpx.LAYER),
    }
    notes = [f"{name.capitalize()}: {n}" for name, r in cell.regions.items() for n in r.notes]
    document = {
        "Header": {
            "BPX": "1.1.1",
            "Title": cell.name,
            "Description": " ".join([f"Written by fem_battery {VERSION}.", *notes]),
            "Model": "DFN",
        },
        "Parameterisation": parameters | ({"User-defined": extra} if extra else {}),
        "State": {
            "Initial conditions": start,
            "Thermal environment": {key: v for key, v in around.items() if v is not None},
        },
    }
    Path(path).write_text(json.dumps(document, indent=2, default=float) + "\n", encoding="utf-8")


def _section(description: Any, keys: dict[str, str]) -> dict[str, Any]:
    values = {key: getattr(description, name) for name, key in keys.items()}
    return {key: value for key, value in values.items() if value is not None}


def _cell_section(cell: Cell) -> dict[str, Any]:
    section = _section(cell, bpx.CELL) | _section(cell.thermal, bpx.THERMAL)
    section[bpx.CELL["pairs"]] = int(cell.pairs)
    bare = {
        bpx.THERMAL["volume"]: cell.total_area * sum(r.thickness for r in cell.regions.values()),
        bpx.THERMAL["surface_area"]: 2 * cell.area,
    }
    if missing := [key for key in bare if key not in section]:
        warn(f"BPX export: PyBaMM needs {' and '.join(missing)}, so the bare stack's are written.")
    return bare | section


def _electrolyte_section(cell: Cell, reference: float) -> dict[str, Any]:
    liquid, keys = cell.electrolyte, bpx.ELECTROLYTE
    section = _section(liquid, keys)
    section[keys["transference_number"]] = _constant("transference_number", cell)
    span = 1e-3 * liquid.concentration, 5 * liquid.concentration
    for name, factor in zip(
        ("diffusivity", "conductivity"), liquid.factors(reference), strict=True
    ):
        section[keys[name]] = _law(f"electrolyte {name}", getattr(liquid, name), span, factor)
    return section


def _electrode_section(electrode: Electrode, reference: float) -> dict[str, Any]:
    section = _section(electrode, bpx.ELECTRODE)
    kinds = [
        _section(each, bpx.PARTICLES) | _material_section(each.material, reference)
        for each in electrode.particles
    ]
    if len(kinds) == 1:
        return section | kinds[0]
    return section | {"Particle": dict(zip(_names(electrode), kinds, strict=True))}


def _names(electrode: Electrode) -> list[str]:
    names = [each.name for each in electrode.particles]
    if "" in names or len(set(names)) < len(names):
        names = [f"{name or 'Particles'} {i}" for i, name in enumerate(names, 1)]
    return names


def _hysteresis_state(name: str, electrode: Electrode) -> dict[str, Any]:
    kinds = [each.material.hysteresis for each in electrode.particles]
    states = [each.initial_state if each else 0.0 for each in kinds]
    value = states[0] if len(states) == 1 else dict(zip(_names(electrode), states, strict=True))
    return {INITIAL_STATE.format(name.capitalize()): value} if any(kinds) else {}


def _material_section(material: Material, reference: float) -> dict[str, Any]:
    """BPX has one reference temperature, so each material's laws are moved to it."""
    own, entropic, span = material.reference_temperature, material.entropic_coefficient, _WHOLE
    faster = material.diffusivity_factor(reference)
    values = {
        "ocp": _ocp("OCP", material, reference),
        "entropic_coefficient": _law("entropic change", entropic, span, tolerance=_VOLTS / 100),
        "diffusivity": _law("particle diffusivity", material.diffusivity, span, faster),
        "rate_constant": material.rate_constant
        * arrhenius(material.rate_activation_energy, own, reference),
    }
    section = _section(material, bpx.MATERIAL) | {bpx.MATERIAL[k]: v for k, v in values.items()}
    if material.hysteresis:
        for (name, key), branch in zip(BRANCHES.items(), material.branches, strict=True):
            section[key] = _ocp(f"{name} OCP", branch, reference)
        section[DECAY] = material.hysteresis.decay_constant
    return section


def _ocp(name: str, material: Material, reference: float) -> Any:
    warmer, entropic = reference - material.reference_temperature, material.entropic_coefficient

    def moved(y: NDArray) -> NDArray:
        return material.open_circuit_potential(y) + warmer * evaluate(entropic, y)

    as_it_is = _fits(material.ocp) and not (warmer and entropic != 0)
    return _law(name, material.ocp if as_it_is else moved, _WHOLE, tolerance=_VOLTS)


def _fits(law: Law) -> bool:
    if isinstance(law, Expression):
        nodes = ast.walk(ast.parse(" ".join(law.text.split())))
        return {node.id for node in nodes if isinstance(node, ast.Name)} <= _BPX_NAMES
    return isinstance(law, float | Table)


def _law(
    name: str, law: Any, span: tuple[float, float], factor: float = 1, tolerance: float = 0
) -> Any:
    """``factor`` times the law, as a number, a formula or a table."""
    if not _fits(law):
        law = sampled(name, law, span, tolerance)
        warn(f"BPX export: the {name} is not a BPX formula, so it is written as a table.")
    if isinstance(law, Table):
        return {"x": list(law.x), "y": [factor * y for y in law.y]}
    if isinstance(law, Expression):
        text = ast.unparse(ast.parse(" ".join(law.text.split())))
        return text if factor == 1 else f"{float(factor)!r} * ({text})"
    return factor * law


def _constant(name: str, cell: Cell) -> float:
    law = getattr(cell.electrolyte, name)
    value = float(evaluate(law, cell.electrolyte.concentration))
    if callable(law):
        warn(f"BPX export: {name} cannot vary, so its initial value, {value:.4g}, is written.")
    return value


def _mean(region: Separator, value: Graded, *, in_series: bool = False) -> float:
    position, weights = quadrature(Table([-1, *region.corners(), 2], [0, *region.corners(), 0]))
    values = through(value, position)
    if np.ptp(values) == 0:
        return float(values[0])
    return float(1 / (weights @ (1 / values)) if in_series else weights @ values)


def _uniform_layer[T: Separator](name: str, region: T) -> T:
    values = [region.porosity, region.transport]
    if isinstance(region, Electrode):
        values += [region.conductivity]
        values += [v for each in region.particles for v in (each.radius, each.surface_area)]
    if any(map(callable, values)):
        warn(f"BPX export: the {name} is graded, so averages through its thickness are written.")
    transport = _mean(region, region.transport_at, in_series=True)
    return replace(region, porosity=_mean(region, region.porosity), transport=transport)


def _uniform_electrode(name: str, electrode: Electrode) -> Electrode:
    """Averages, with spheres that keep each kind's volume and reacting area."""
    for each in electrode.particles:
        if isinstance(each.model, ReducedSolid):
            warn(
                f"BPX export: the {name}'s solid becomes a sphere of equal volume per area. For "
                "size classes, give --particles classes."
            )
        elif each.model is not None:
            raise InputError(f"BPX cannot hold the {name} electrode's particle model.")
        if (each.material.alpha_anodic, each.material.alpha_cathodic) != (0.5, 0.5):
            raise InputError(f"BPX needs transfer coefficients of 0.5; the {name} has others.")
        if each.ageing:
            warn(f"BPX export: the {name}'s {', '.join(each.ageing)} is left out; BPX has none.")
        if each.shape != "sphere":
            warn(f"BPX export: each {each.shape} becomes a sphere of equal volume per area.")
    merge = len(electrode.particles) > _PYBAMM_KINDS
    groups: dict[Any, list[Particles]] = {}
    for i, each in enumerate(electrode.particles):
        groups.setdefault(replace(each.material, name="") if merge else i, []).append(each)
    if len(groups) < len(electrode.particles):
        warn(f"BPX export: PyBaMM takes two kinds of particle, so the {name}'s sizes are merged.")
    if len(groups) > _PYBAMM_KINDS:
        warn(f"BPX export: the {name} has {len(groups)} materials; PyBaMM loads at most two.")

    capacitance = _capacitance(name, electrode)

    def sphere(group: list[Particles]) -> Particles:
        area = _mean(electrode, lambda x: sum(electrode.surface_area_at(p, x) for p in group))
        volume = _mean(electrode, lambda x: sum(electrode.active_fraction_at(p, x) for p in group))
        radius = 3 * volume / area if area else float(sample(group[0].radius, [0.5])[0])
        first = replace(group[0], double_layer_capacitance=capacitance)
        return replace(first, shape="sphere", radius=radius, surface_area=area)

    return replace(
        _uniform_layer(f"{name} electrode", electrode),
        conductivity=_mean(electrode, electrode.conductivity, in_series=True),
        particles=[sphere(group) for group in groups.values()],
    )


def _capacitance(name: str, electrode: Electrode) -> float:
    """The kinds of a blend share one drop, so their mean by area stores the same charge."""
    values = [each.double_layer_capacitance for each in electrode.particles]
    if len(set(values)) == 1:
        return values[0]
    areas = [_mean(electrode, partial(electrode.surface_area_at, p)) for p in electrode.particles]
    warn(f"BPX export: the {name}'s double-layer capacitances become their mean by area.")
    return float(np.average(values, weights=areas))


def _balanced(cell: Cell) -> Cell:
    """Narrow the larger electrode's limits about its starting state, to the other's charge."""
    capacities = {name: each.areal_capacity() for name, each in cell.electrodes.items()}
    name = max(capacities, key=lambda name: capacities[name])
    ratio = min(capacities.values()) / capacities[name]
    if ratio > 1 - 1e-4:
        return cell
    warn(
        f"BPX export: the {name} electrode's stoichiometry limits are narrowed to {ratio:.1%} of "
        "their range, so that both electrodes hold the same charge. The starting state is kept."
    )

    def narrowed(material: Material) -> Material:
        start = cell.initial_stoichiometry(name, material)
        low, high = material.min_stoichiometry - start, material.max_stoichiometry - start
        return replace(
            material, min_stoichiometry=start + ratio * low, max_stoichiometry=start + ratio * high
        )

    electrode = cell.electrodes[name]
    particles = [replace(each, material=narrowed(each.material)) for each in electrode.particles]
    return replace(cell, **{name: replace(electrode, particles=particles)})  # type: ignore[arg-type]
