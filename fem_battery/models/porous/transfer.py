"""Move a P2D state, or its profiles, to another mesh.

Each element's polynomial is read at the new nodes. Between its old nodes a polynomial may leave the
physical range, and a graded property's quadrature differs between meshes. So the salt and each kind
of particle are held in range, and then given back exactly the lithium that they had.
"""

from dataclasses import replace

import numpy as np

from fem_battery.models.porous.model import MacroModel
from fem_battery.models.porous.observer import Kind
from fem_battery.models.porous.stencil import SALT
from fem_battery.physics.double_layer import LAYER_VOLTAGE
from fem_battery.results.solution import Profiles
from fem_battery.support.arrays import Array


class Transfer:
    """Both models are of one cell, in 1D, with radial particles or a reduced solid."""

    def __init__(self, old: MacroModel, new: MacroModel) -> None:
        self.old, self.new = old, new
        self._x = [model.domain.space.points.ravel() for model in (old, new)]
        edges = np.unique(old.domain.space.function_space.mesh.geometry.x[:, 0])
        self._fields = _interpolation(self._x[0], edges, self._x[1])
        self._kinds = []
        for before, after in zip(old.kinds, new.kinds, strict=True):
            along = _interpolation(self._x[0][before.nodes], edges, self._x[1][after.nodes])
            body, finer = (kind.coupling.particles.body for kind in (before, after))  # type: ignore[attr-defined]
            radial = _interpolation(body.r, body.edges, finer.r) if body.edges.size else None
            self._kinds.append((before, after, along, radial))

    def state(self, u: Array) -> Array:
        """The fluxes are left at zero, for the stepper's start to find."""
        old, new, moved = self.old, self.new, np.zeros(self.new.size)
        moved[new.layout.current : new.layout.size] = u[old.layout.current : old.layout.size]
        moved[new.on_foil] = u[old.on_foil]
        moved[new.layout.scalars] = u[old.layout.scalars] @ self._fields.T
        salt, at = u[old.layout.scalars[SALT]], new.layout.scalars[SALT]
        moved[at] = np.maximum(moved[at], salt.min() / 2)
        moved[at] *= (old.observer.salt @ salt) / (new.observer.salt @ moved[at])
        for before, after, along, radial in self._kinds:
            (y, states), (new_y, new_states) = (
                before.coupling.split(u[before.at]),
                after.coupling.split(moved[after.at]),
            )
            low, high = min(y.min(), y.min() / 2), max(y.max(), (1 + y.max()) / 2)
            new_y[:] = np.clip((y if radial is None else radial @ y) @ along.T, low, high)
            weights = _sites(new, after)
            missing = np.vdot(_sites(old, before), y) - np.vdot(weights, new_y)
            # Each node takes its share by how far it is from both ends of the range.
            if leeway := np.vdot(weights, shares := (new_y - low) * (high - new_y)):
                new_y += missing / leeway * shares
            areas, new_areas = _areas(old, before), _areas(new, after)
            films = new_states.reshape(-1, new_areas.size)
            films[:] = (states.reshape(-1, y.shape[1]) @ along.T).reshape(films.shape)
            missing = states.reshape(-1, areas.size) @ areas - films @ new_areas
            if (voltage := before.law.number(LAYER_VOLTAGE)) >= 0:
                missing[voltage] = 0  # it holds no lithium, and a blend's kinds must agree on it
            films += missing[:, None] / new_areas.sum()
        return moved

    def profiles(self, profiles: Profiles) -> Profiles:
        def moved(values: Array) -> Array:
            matrix = _in_order(self._fields, *self._x)
            absent = np.isnan(values) @ (matrix != 0).T
            return np.where(absent, np.nan, np.nan_to_num(values) @ matrix.T)

        particles = []
        for each, (before, after, along, radial) in zip(
            profiles.particles, self._kinds, strict=True
        ):
            x = self._x[0][before.nodes], self._x[1][after.nodes]
            y = _in_order(along, *x) @ each.stoichiometry
            y = y if radial is None else y @ radial.T
            r = after.profile(np.zeros(self.new.size))[0]
            particles.append(replace(each, x=np.sort(x[1]), r=r, stoichiometry=y))
        names = "electrolyte_concentration", "electrolyte_potential", "solid_potential", "reaction"
        fields: dict = {name: moved(getattr(profiles, name)) for name in names}
        fields["others"] = {name: moved(values) for name, values in profiles.others.items()}
        return replace(profiles, x=np.sort(self._x[1]), particles=tuple(particles), **fields)


def _interpolation(old: Array, edges: Array, new: Array) -> Array:
    """``[new, old]``, by the polynomial through the old points of each element, or the nearest."""
    matrix, elements = np.zeros((new.size, old.size)), np.searchsorted(edges[1:-1], new)
    for element in np.unique(elements):
        left, right = edges[element : element + 2]
        here, known = (
            np.flatnonzero(elements == element),
            np.flatnonzero((left <= old) & (old <= right)),
        )
        if not known.size:
            known = np.abs(old - left).argmin(keepdims=True)
        wanted, given = (
            np.vander((x - left) / (right - left) - 0.5, known.size)
            for x in (new[here], old[known])
        )
        matrix[here[:, None], known] = np.linalg.solve(given.T, wanted.T).T
    return matrix


def _in_order(matrix: Array, old: Array, new: Array) -> Array:
    return matrix[np.argsort(new)[:, None], np.argsort(old)]


def _sites(model: MacroModel, kind: Kind) -> Array:
    return np.outer(kind.anatomy.volumes, kind.sites * model.observer.volumes[kind.nodes])


def _areas(model: MacroModel, kind: Kind) -> Array:
    return kind.coupling.contact.areas * model.observer.volumes[kind.coupling.contact.nodes]
