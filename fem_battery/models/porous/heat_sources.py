"""The heat that the cell gives off, place by place, tested with the temperature's elements.

    q = j_s . sigma^-1 j_s + j . B^-1 j / kappa - (2RT/F) j . grad psi + a j (phi_s - phi - U_H)

with U_H = U - T dU/dT. The first term is in the foils too. The two quadratic terms take the masses
of ``weak_form``, and the third is integrated by parts as it is there. So the total is that of the
lumped model on any mesh. The contact resistance has no place, and its heat is spread evenly.
"""

import dolfinx
import numpy as np

from fem_battery.models.circuit import CURRENT, TEMPERATURE
from fem_battery.models.particles.mixing import Mixing
from fem_battery.models.porous.contact import Nodal
from fem_battery.models.porous.equations import PorousEquations
from fem_battery.models.porous.weak_form import WeakForm
from fem_battery.numerics.spaces import MixedSpace
from fem_battery.physics import surface
from fem_battery.support.arrays import Array
from fem_battery.support.jit import lean_kernel


class HeatSources:
    """``volume`` is the whole mesh's, in m³."""

    def __init__(self, space: MixedSpace, of_t: dolfinx.fem.FunctionSpace, volume: float) -> None:
        reference, numbers = space.reference, of_t.dofmap.index_map
        self._space, self._volume = space, volume
        self.dofs = of_t.dofmap.list[: len(space.dofs)]
        self._size = numbers.size_local + numbers.num_ghosts
        table = of_t.element.basix_element.tabulate(1, reference.nodes)[..., 0]
        self._values = table[0]  # [node, unknown]
        # The weight times div(v j), as [node, flux, unknown]. Piola's map takes out the geometry.
        carried = np.einsum("n,nra,rnv->nav", reference.weights, reference.values, table[1:])
        self._spreading = reference.divergence[..., None] * table[0][:, None] + carried
        self._heat, self._psi = np.zeros((2, *space.weights.shape))

    def at_nodes(self, temperature: Array) -> Array:
        return (temperature[self.dofs] @ self._values.T).ravel()

    def tested(self, amounts: Array) -> Array:
        """Amounts at the nodes, shared out among the temperature's unknowns."""
        return self._added(amounts.reshape(self._heat.shape) @ self._values)

    def find(self, equations: PorousEquations, u: Array) -> Array:
        """In W for a unit of the mesh's extent. Call it just after this state's residual."""
        layers, space, terminals = equations.layers, self._space, u[equations.first :]
        heat = self._heat.reshape(-1)
        _local_heat(layers.form, layers.nodal, terminals[TEMPERATURE], u, heat, self._psi.ravel())
        contact = equations.circuit.resistance * terminals[CURRENT] ** 2
        heat += contact / self._volume * layers.form.volumes
        for k, kind in enumerate(equations.kinds if equations.mixing else ()):
            own, given = u[equations.part(k)], kind.contact.surface.given
            y = own[: kind.shape[0] * kind.shape[1]].reshape(kind.shape)
            kind.heat_of_mixing(own)
            each = np.zeros(y.shape[1])
            _mixing_heat(kind.mixing, y, given[surface.TEMPERATURE], given[surface.ACTIVE], each)
            heat[kind.contact.nodes[: each.size]] += each / layers.extent

        j = u[3 * heat.size + space.flux_size :][space.dofs] * space.signs
        shares = self._heat @ self._values
        for psi, spreading in zip(self._psi.T, self._spreading, strict=True):
            shares += psi[:, None] * (j @ spreading)
        return self._added(shares)

    def _added(self, shares: Array) -> Array:
        return np.bincount(self.dofs.ravel(), shares.ravel(), self._size).astype(float)


@lean_kernel
def _local_heat(
    form: WeakForm, nodal: Nodal, temperature: float, x: Array, heat: Array, psi: Array
) -> None:
    """All but the term in psi, which is written in volts. A warm node's own part of it is here."""
    _, _, _, q, j, j_s = form.fields(x)
    for n in range(heat.size):
        heat[n] = form.volumes[n] * (nodal.reaction[n] * nodal.drop[n] - nodal.power[n])
    for cell in range(len(form.dofs)):
        first, dofs = form._find_laws(cell, nodal, temperature), form.dofs[cell]
        pores, solid = form.pore_masses[cell], form.solid_masses[cell]
        for k in range(form.links.size):
            link = form.links[k]
            at, n, test = form.laws[link.node], first + link.node, dofs[link.flux]
            psi[n] = at.psi
            for m in range(link.first, link.end):
                trial = dofs[form.products[m].trial]
                fall_of_theta = at.slowness * (q[trial] + at.t_minus * j[trial])
                heat[n] += pores[m] * j[test] * (at.rho * j[trial] + at.warm * fall_of_theta)
                heat[n] += solid[m] * j_s[test] * j_s[trial]


@lean_kernel
def _mixing_heat(mixing: Mixing, y: Array, temperature: Array, active: Array, out: Array) -> None:
    for p in range(out.size):
        out[p] = active[p] * mixing.heat_of(p, y, temperature[p])
