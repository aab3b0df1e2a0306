"""The outer surface of a meshed cell, and the parts of it that have names."""

from collections.abc import Callable

from fem_battery.support.parallel import MPI, collectively

import basix
import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.layers.pouch import EDGES
from fem_battery.models.porous.domain import Domain
from fem_battery.support.errors import InputError

# For each side, the axis that it lies across, and whether it is at the far end.
_SIDES = {"front": (0, False), "back": (0, True), **EDGES}


class OuterSurface:
    """``facets`` has a row for each of this rank's: its cell, and its number in that cell.

    A facet is on the side towards which its outward normal points most.
    """

    def __init__(self, domain: Domain) -> None:
        space, self._domain = domain.space, domain
        self._mesh = mesh = space.function_space.mesh
        on_facet = np.array(space.reference.element.basix_element.entity_dofs[-2])
        leaving = np.abs(space.summed(space.outflow(np.arange(len(space.dofs))))) > 1e-9
        cell, side = np.nonzero(leaving[space.dofs[:, on_facet]].any(axis=-1))
        self.facets = np.column_stack([cell, side]).astype(np.int32)
        self._fluxes = space.dofs[cell[:, None], on_facet[side]]
        self._centres = space.flux_points[self._fluxes].mean(axis=1)
        outward = basix.cell.facet_outward_normals(mesh.basix_cell())[side]
        normals = np.matvec(np.linalg.inv(space.jacobians[cell].mean(axis=1)).mT, outward)
        self._axis = np.abs(normals).argmax(axis=1)
        self._far = normals[np.arange(cell.size), self._axis] > 0

    def part(self, on: str | int | Callable) -> NDArray[np.bool_]:
        """Which facets are meant. Collective."""
        with collectively(self._mesh.comm):
            chosen = self._chosen(on)
        if not self._mesh.comm.allreduce(bool(chosen.any()), MPI.LOR):
            name = "the function's choice" if callable(on) else repr(on)
            raise InputError(
                f"cooling: no part of the outer surface is {name}. A uniform patch has only faces, "
                "and a section has no left or right. Only a roll has inner and outer, and in 3D a "
                "top and bottom too."
            )
        return chosen

    def _chosen(self, on: str | int | Callable) -> NDArray[np.bool_]:
        domain = self._domain
        if callable(on):
            chosen = np.asarray(on(self._centres))
            if chosen.dtype != bool or chosen.shape != self._axis.shape:
                raise InputError(
                    "cooling: the function must take points [n, axis], and give n truth values."
                )
            return chosen
        if not isinstance(on, str):
            if domain.facet_tags is None:
                raise InputError(f"cooling is on the tag {on}, which needs a TaggedMesh.")
            return domain.facet_tags[*self.facets.T] == on
        if domain.space.frames is not None and "tab" not in on:
            return self._of_roll(on)
        if on in ("inner", "outer"):
            return self._axis < 0
        if on in _SIDES:
            return (self._axis == _SIDES[on][0]) & (self._far == _SIDES[on][1])
        negative = np.isin(self._fluxes[:, 0], domain.negative_terminal)
        positive = np.isin(self._fluxes[:, 0], domain.positive_terminal)
        return {
            "all": self._axis >= 0,
            "faces": self._axis == 0,
            "edges": self._axis > 0,
            "tabs": negative | positive,
            "negative_tab": negative,
            "positive_tab": positive,
        }[on]

    def _of_roll(self, on: str) -> NDArray[np.bool_]:
        """Its core faces only itself, so it is no part of "all" or of the "faces"."""
        ends = self._axis == 2
        core = ~ends & (self._centres[:, 1] < 1e-9)  # before the coatings begin
        parts = {"all": ~core, "inner": core, "outer": ~ends & ~core, "faces": ~ends & ~core}
        parts |= {"edges": ends, "top": ends & self._far, "bottom": ends & ~self._far}
        return parts.get(on, self._axis < 0)
