"""Numbers by which a checkpoint knows the functions, expressions and terms in a model.

Each is a weighted sum of the values that the run uses, so it is the same on any number of ranks.
Its terms have one sign, so that rounding stays small beside it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from fem_battery.support.parallel import MPI

import numpy as np
import ufl

from fem_battery.models.porous.domain import Domain
from fem_battery.models.porous.energy import EnergyEquation
from fem_battery.models.porous.heat import Heat
from fem_battery.models.porous.zones import Zone
from fem_battery.support.arrays import Array

_WAVES = np.array([7.3, 11.9, 17.1])  # radians across the mesh, with no symmetry to hide a change
_TIMES = 0.0, 0.37, 4.3, 47.0, 530.0, 5900.0, 6.1e4  # s, at which a source is tried


class Marker:
    """All its methods are collective."""

    def __init__(self, domain: Domain) -> None:
        self._domain, self._mesh = domain, domain.space.function_space.mesh
        self._axes = self._mesh.topology.dim
        x = self._mesh.geometry.x[:, : self._axes]
        ends = np.hstack([x, -x]).max(axis=0, initial=-np.inf)
        self._mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        self._waves = _WAVES[: self._axes] / ends.reshape(2, -1).sum(axis=0)
        self._nodes = domain.space.points.reshape(-1, self._axes)

    def of_regions(self) -> dict[str, list[float]]:
        """They change if a vertex is moved, or an element is given another tag."""
        volumes = self._domain.space.weights.ravel()
        nodes = {name: self._domain.nodes(name) for name in self._domain.regions}
        return {name: self._sums(self._nodes[at], volumes[at]) for name, at in nodes.items()}

    def of_zones(self, zones: Sequence[Zone]) -> dict[str, list[float]]:
        named = [(n, zone, name) for n, zone in enumerate(zones, 1) for name in zone.properties]
        # The zones' variations come after any that the geometry has.
        both = zip(reversed(named), reversed(self._domain.variations), strict=False)
        return {
            f"{number}.{name}": self._sums(self._nodes[nodes], values)
            for (number, zone, name), (_, nodes, values) in both
            if callable(getattr(zone, name))
        }

    def of_heat(self, heat: Heat, energy: EnergyEquation) -> dict[str, list[float]]:
        found, centres = {}, self._domain.space.points.mean(axis=1)
        places = energy.space.tabulate_dof_coordinates()[:, : self._axes]
        for name, values in energy.properties.items():
            if _has_function(getattr(heat, name)):
                found[name] = self._sums(centres, values)
        if any(callable(each.on) for each in heat.cooling or ()):
            sums = (self._sums(places, each.matrix.diagonal()) for each in energy.sinks)
            found["cooling"] = [total for (total,) in sums]
        if source := energy.source:
            temperature = 305 + 20 * np.cos(places @ self._waves)
            tried = (source.given(t, temperature) for t in _TIMES)
            found["source"] = [self._sums(places[: each.size], each)[0] for each in tried]
            found["source"] += _numbers_in(source.form, source.time)
        return found

    def _sums(self, points: Array, values: Array) -> list[float]:
        """One for each diagonal entry of a tensor, with the rest of its row."""
        weights, sizes = 2 + np.sin(points @ self._waves), abs(values) + values / 2
        own = weights @ (sizes.sum(axis=2) if sizes.ndim > 1 else sizes[:, None])
        every = self._mesh.comm.allgather(own if len(points) else 0.0)
        return np.ravel(sum(every)).tolist()


def _has_function(given: Any) -> bool:
    return any(map(callable, given.values() if isinstance(given, Mapping) else [given]))


def _numbers_in(form: ufl.Form, time: ufl.Constant) -> list[float]:
    """These show a change that acts only between the times and temperatures that were tried."""
    written = ufl.algorithms.extract_type(form, ufl.classes.ScalarValue)
    constants = (np.ravel(each.value) for each in form.constants() if each is not time)
    return sorted(map(float, [*written, *(value for each in constants for value in each)]))
