"""Shrinking-core particles: a Stefan problem with one sharp front.

A core of one phase, at the stoichiometry y_core, lies inside a shell of the other. Lithium diffuses
through the shell, which is at y_shell where it meets the core, and turns core into shell there:

    (y_shell - y_core) ds/dt = -D dy/dr    at the front r = s.

The reaction sees the material's OCP at the shell's surface. Before the shell forms the particle is
one well-mixed phase; after the core has gone it is all shell.

The shell is finite volumes that move with the front. Their conductances are exact for a steady
flux, so the quasi-steady limit has no mesh error. The unknowns are amounts of lithium, and so are
conserved: first the mean stoichiometry that the particle would have with its shell at y_shell, and
then each volume's excess over that. The first alone places the front.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fem_battery.models.particles.interface import Anatomy, Site
from fem_battery.models.safeguards import surface_weight
from fem_battery.numerics.complex_step import held_positive, jacobians, spline_at
from fem_battery.parameters.cell import SHAPES
from fem_battery.physics.surface import STOICHIOMETRY
from fem_battery.physics.transport import SolidTransport
from fem_battery.support.arrays import Array
from fem_battery.support.errors import SolverError, warn
from fem_battery.text.reading import check_choice, check_number

# Neither the shell nor the core has less than this fraction of the volume.
SKIN = 5e-4
# A rest moves lithium between particles, and some fronts go back a little. A reversal is when all
# go back together, by this fraction of the gap between the phases, with the surfaces in that gap.
REVERSAL = 0.01
_PROFILE_POINTS = 65

# Of a particle's unknowns: y_shell (a constant), the settled mean, the excesses, the surface's y.
_SHELL, _SETTLED, _EXCESS = 0, 1, slice(2, -1)


@dataclass(frozen=True, kw_only=True)
class ShrinkingCore:
    """Particles whose phases coexist at the stoichiometries ``poor`` and ``rich``.

    ``core`` names the phase inside, and so the one direction that a run can take: a poor core takes
    in lithium. By default it is the phase that is nearer to the initial stoichiometry.
    """

    poor: float
    rich: float
    core: str | None = None

    def __post_init__(self) -> None:
        poor = check_number("poor", self.poor, above=0, below=0.98)
        check_number("rich", self.rich, least=poor + 0.01, below=1)
        if self.core is not None:
            object.__setattr__(self, "core", check_choice("core", self.core, ["poor", "rich"]))

    def discretise(self, site: Site) -> "ShrinkingCoreParticles":
        upper, lower = site.material.open_circuit_potential([self.poor, self.rich])
        if abs(upper - lower) > 0.05:
            warn(
                f"Phases coexist at one potential, but the OCP is {upper:.3f} V at poor = "
                f"{self.poor:g} and {lower:.3f} V at rich = {self.rich:g}. Put them at the ends "
                "of its plateau."
            )
        return ShrinkingCoreParticles(self, site)


class Shell(NamedTuple):
    """Arrays ``[..., particle, position]``, with radii as fractions of R."""

    faces: NDArray  # of the volumes, from the front to the surface
    points: NDArray  # the front, the volumes' middles and the surface
    y: NDArray  # at the points
    core: NDArray  # the core's stoichiometry
    pace: NDArray  # the slope of the front's radius in the settled mean


class ShrinkingCoreParticles:
    """Its private methods take states as ``[..., particle, unknown]``."""

    def __init__(self, model: ShrinkingCore, site: Site) -> None:
        self.model, self.solid = model, SolidTransport.of(site.material)
        self.dimension, self.radius, self.outflow = SHAPES[site.shape], site.radius, site.outflow
        volumes = max(site.radial_elements * site.radial_degree // 2, 4)
        self._shares = np.concatenate([[0], np.ones(volumes + 1), [0]])
        # The last equation is the whole particle's balance. Given the others it is the condition at
        # the surface, and it keeps the rounding of a thin shell's large fluxes out of the total.
        self._mass = np.eye(self._shares.size)
        self._mass[-1] = self._shares
        self._depths = np.linspace(1, 0, volumes + 1)  # of the faces, over the shell's thickness
        self._progress, self._undone = np.full(site.radius.size, np.nan), 0.0

    def anatomy(self) -> Anatomy:
        last, usual = self._shares.size - 1, Anatomy.radial(self._shares)
        differential = np.arange(last + 1) < last
        return usual._replace(differential=differential, stoichiometries=slice(last, last + 1))

    def at_rest(self, stoichiometry: float) -> tuple[Array, float]:
        """The shell is uniform, at the stoichiometry of its front."""
        model = self.model
        core = model.core or ("poor" if 2 * stoichiometry < model.poor + model.rich else "rich")
        state = np.zeros(self._shares.size)
        state[_SHELL] = model.rich if core == "poor" else model.poor
        low, high = -1.0, 2.0
        for _ in range(50):
            state[_SETTLED] = (low + high) / 2
            shell = self._shell(state)
            state[_EXCESS] = np.diff(shell.faces**self.dimension) * (shell.y[0] - state[_SHELL])
            short = stoichiometry - state @ self._shares
            low, high = (state[_SETTLED], high) if short > 0 else (low, state[_SETTLED])
        state[_SETTLED] += short
        state[-1] = shell.y[0]
        return state, shell.y[0]

    def read_surface(self, y: Array, given: Array) -> None:
        given[STOICHIOMETRY] = y[-1]

    @np.errstate(all="ignore")  # a wild iterate gives NaN, and the stepper retreats
    def residual(self, y: Array, rate: Array, temperature: Array, flux: Array, out: Array) -> None:
        out[:] = self._losses(y.T, temperature).T + self._mass @ rate
        out[-1] += self.outflow * flux

    @np.errstate(all="ignore")
    def linearise(self, y: Array, temperature: Array, shift: float, slopes: Array) -> None:
        matrix = jacobians(lambda z: self._losses(z, temperature), y.T)
        matrix[..., _SHELL] = 0
        matrix += shift * self._mass
        self._shift, self._reacting = shift, self.outflow * slopes[STOICHIOMETRY]
        matrix[:, -1, -1] += self._reacting
        try:
            self._inverse = np.linalg.inv(matrix)
        except np.linalg.LinAlgError:
            self._inverse = np.full_like(matrix, np.nan)

    def solve(self, rhs: Array, flux: Array) -> None:
        rhs[-1] -= self.outflow * flux
        change = np.matvec(self._inverse, rhs.T).T
        # A thin shell makes A ill-conditioned, and the particle's balance must hold to rounding.
        gained = (rhs[-1] - self._reacting * change[-1]) / self._shift
        change[_SETTLED] += gained - self._shares @ change
        rhs[:] = change

    def weigh(self, y: Array, out: Array) -> None:
        if y.size:  # a rank may have no particles
            self._refuse_reversal(y.T)
        out[:] = 1
        out[_EXCESS], out[-1] = np.sqrt(self._depths.size), surface_weight(y[-1], 2e-5)

    def profile(self, y: Array) -> tuple[Array, Array]:
        r, shell = np.linspace(0, 1, _PROFILE_POINTS), self._shell(y.mT.reshape(-1, y.shape[-2]))
        particles = zip(shell.points, shell.y, shell.core[:, 0], strict=True)
        rows = [np.interp(r, at, values, left=core) for at, values, core in particles]
        return r, np.reshape(rows, (*y.mT.shape[:-1], r.size))

    def _shell(self, state: NDArray) -> Shell:
        y_shell, settled = state[..., _SHELL, None], state[..., _SETTLED, None]
        gap = self._gap(y_shell)
        progress = 1 + (settled - y_shell) / gap  # the shell's volume, while there are two phases
        early = progress.real < 0.5
        lesser = np.where(early, progress, 1 - progress)
        held, d_held = held_positive(lesser, 2 * SKIN), _within_unit(lesser / (2 * SKIN))
        core_volume = np.where(early, 1 - held, held)
        y_core = y_shell + (settled - y_shell) / core_volume

        # The skin takes the new phase just before the front starts to move.
        ramp = _within_unit(1 + progress / (2 * SKIN))
        before = y_core + ramp**2 * (3 - 2 * ramp) * (y_shell - y_core)
        y_front = np.where(progress.real < 1, before, y_core)

        front = core_volume ** (1 / self.dimension)
        faces = 1 - (1 - front) * self._depths
        inside = y_shell + state[..., _EXCESS] / np.diff(faces**self.dimension)
        middles = (faces[..., 1:] + faces[..., :-1]) / 2
        return Shell(
            faces=faces,
            points=np.concatenate([front, middles, faces[..., -1:]], axis=-1),
            y=np.concatenate([y_front, inside, state[..., -1:]], axis=-1),
            core=y_core,
            pace=-d_held * front / (self.dimension * core_volume * gap),
        )

    def _losses(self, state: NDArray, temperature: Array) -> NDArray:
        """The equations of closed particles, but for the rates, in stoichiometry per second."""
        m, shell = self.dimension, self._shell(state)
        if temperature.size:
            self.solid.blend.follow(temperature[0])
        speed = (m * self.solid.diffusion.factor(temperature) / self.radius**2)[:, None]
        # What a steady flux makes linear: r in a slab, log r in a cylinder, -1/r in a sphere.
        harmonic = (shell.points, np.log(shell.points), -1 / shell.points)[m - 1]
        inward = speed * np.diff(spline_at(self.solid.kirchhoff, shell.y)) / np.diff(harmonic)
        # A face that moves outwards sweeps the excess that it meets into the volume inside it.
        sweep = m * shell.faces ** (m - 1) * self._depths * shell.pace * inward[..., :1]
        excess = (shell.y[..., 1:] + shell.y[..., :-1]) / 2 - state[..., _SHELL, None]
        inward[..., 1:] += (sweep * excess)[..., 1:]
        losses = np.zeros_like(state)
        losses[..., _SETTLED:-1] -= inward
        losses[..., _EXCESS] += inward[..., :-1]
        return losses

    def _gap(self, y_shell: NDArray) -> NDArray:
        """y_shell - y_core."""
        return 2 * y_shell - self.model.poor - self.model.rich

    def _refuse_reversal(self, y: Array) -> None:
        y_shell, gap = y[:, _SHELL], self._gap(y[:, _SHELL])
        progress = np.maximum(1 + (y @ self._shares - y_shell) / gap, 0)
        retreat, self._progress = self._progress - progress, progress
        if (retreat >= 0).all() or (retreat <= 0).all():
            self._undone = max(self._undone + retreat.mean(), 0)
        depth = (y_shell - y[:, -1]) / gap  # of the surfaces, into the gap
        # Slow diffusion can empty the surfaces, and so meet a cut-off, with little taken back.
        crossed = ((progress > 2 * SKIN) & (depth > 0.5)).all()
        if crossed or (self._undone > REVERSAL and depth.mean() > 0):
            way, core = ("leaving", "poor") if gap[0] > 0 else ("entering", "rich")
            raise SolverError(
                f"lithium is {way} shrinking-core particles that have a lithium-{core} core. A "
                "second front would form at their surface, and this model has only one. Use "
                "Cahn-Hilliard particles to cycle, or run each direction alone, with its own core"
            )


def _within_unit(z: NDArray) -> NDArray:
    return np.where(z.real < 0, 0, np.where(z.real > 1, 1, z))
