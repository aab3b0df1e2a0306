"""A periodic unit cell: a box, and the particles that wrap around its faces."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.unit_cell.phases import PORE, Phase, with_defaults
from fem_battery.geometry.unit_cell.shapes import Particle, check_extent
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, suggest
from fem_battery.text.reading import check_kind

MAX_PARTICLES = 100_000
MAX_MESHED = 1000  # a cell of more particles is voxelised
_MAX_WRAPS = 3  # how many cells one particle may reach across, each way
_MAX_COPIES = 10  # that reach into the cell, for each particle of a cell of MAX_MESHED or more
_MAX_SCALE_RATIO = 1e4


@dataclass(frozen=True, init=False, eq=False, repr=False)
class UnitCell:
    """The box from 0 to ``size`` (m), repeated in every direction.

    The phase ``matrix`` fills the space between the ``particles``. Where those of different phases
    overlap, an active phase wins, and then the phase that is listed first. ``phases`` defines any
    that are not built in; as an attribute, it has those in use in that order, the matrix last.
    """

    size: Array
    particles: tuple[Particle, ...]
    phases: tuple[Phase, ...]

    def __init__(
        self,
        size: Sequence[float],
        particles: Iterable[Particle] = (),
        *,
        phases: Iterable[Phase] = (),
        matrix: str = PORE,
    ) -> None:
        if np.ndim(size) != 1 or len(size) not in (2, 3):
            raise InputError(f"size is {size!r:.60}; expected a list of 2 or 3 lengths.")
        box = np.array([check_extent("size", length) for length in size])
        if box.max() > 100 * box.min():
            raise InputError(f"size is {box.tolist()}; its sides may differ by 100 times at most.")
        particles, phases = tuple(particles), tuple(phases)
        check_count(len(particles))
        known = with_defaults(phases)
        if matrix not in known:
            raise InputError(f"matrix is {matrix!r}. {suggest(matrix, known)}")
        for number, particle in enumerate(particles, 1):
            _check_fit(f"particle {number}", particle, box)
            if particle.phase not in known:
                hint = suggest(particle.phase, known)
                raise InputError(f"particle {number}: phase is {particle.phase!r}. {hint}")
            if particle.phase == matrix:
                raise InputError(
                    f"particle {number}: phase is {matrix!r}, which is also the matrix around it. "
                    "Change one of them."
                )
        spans = np.nan_to_num([2 * p.reach() / box for p in particles], posinf=0).reshape(
            -1, len(box)
        )
        limit = _MAX_COPIES * max(len(particles), MAX_MESHED)
        if (copies := (1 + spans).prod(axis=1).sum()) > limit:
            raise InputError(
                f"about {copies:,.0f} periodic copies of the particles reach into a cell of size "
                f"{box.tolist()} m; the limit is {limit:,}. Check their sizes."
            )
        names = list(dict.fromkeys(particle.phase for particle in particles))
        names = [*sorted(names, key=lambda name: not known[name].active), matrix]
        for phase in phases:
            if phase.name not in names:
                raise InputError(
                    f"phase {phase.name!r} is defined, but nothing is made of it. "
                    f"The phases in use are {', '.join(names)}."
                )
        vars(self).update(size=box, particles=particles, phases=tuple(known[n] for n in names))

    def __repr__(self) -> str:
        sides = " × ".join(f"{1e6 * side:.4g}" for side in self.size)
        return f"<{type(self).__name__}: {sides} µm, {len(self.particles)} particles>"

    @property
    def dim(self) -> int:
        return len(self.size)

    def images(self, low: Array, high: Array) -> Iterator[Particle]:
        """Every periodic copy of a particle that may reach the box from ``low`` to ``high``."""
        middle, half = (low + high) / 2, (high - low) / 2
        for particle in self.particles:
            reach = np.where(np.isinf(particle.reach()), self.size, particle.reach())
            first = np.ceil((low - reach - particle.centre) / self.size - 1e-9).astype(int)
            last = np.floor((high + reach - particle.centre) / self.size + 1e-9).astype(int)
            steps = itertools.product(*map(range, first, last + 1))
            shifts = np.array(list(steps)).reshape(-1, self.dim) * self.size
            # Copies of a fibre or slab that differ by a shift along it are the same solid.
            across = particle.axes[:, particle.bounded]
            offsets = (particle.centre + shifts - middle) @ across
            near = abs(offsets) <= particle.half_widths[particle.bounded] + half @ abs(across)
            keys = np.round(shifts @ across / self.size.max(), 7) + 0.0
            for i in np.unique(keys, axis=0, return_index=True)[1]:
                if near[i].all():
                    yield particle.moved(shifts[i])

    def phase_at(self, points: Array, growth: float = 1.0) -> NDArray[np.intp]:
        """The index into ``phases`` at each point, with the particles scaled by ``growth``."""
        rank = {phase.name: i for i, phase in enumerate(self.phases)}
        found = np.full(len(points), len(self.phases) - 1)
        for particle, inside in self.covering(points, growth):
            found[inside] = np.minimum(found[inside], rank[particle.phase])
        return found

    def covering(
        self, points: Array, growth: float = 1.0
    ) -> Iterator[tuple[Particle, NDArray[np.intp]]]:
        """Each copy of a particle, scaled by ``growth``, with the points inside it."""
        order = np.argsort(points[:, 0])
        x = points[order, 0]
        for particle in self.images(points.min(axis=0), points.max(axis=0)):
            ends = particle.centre[0] + particle.reach()[0] * np.array([-growth, growth])
            near = order[slice(*np.searchsorted(x, ends))]
            yield particle, near[particle.gauge(points[near]) < growth]


def check_count(particles: int, limit: int = MAX_PARTICLES, remedy: str = "") -> None:
    if particles > limit:
        raise InputError(f"there are {particles} particles; the limit is {limit}. {remedy}".strip())


def check_meshable(particles: int, *, at_least: bool = False) -> None:
    if particles > MAX_MESHED:
        raise InputError(
            f"there are {'at least ' if at_least else ''}{particles} particles; the limit is "
            f"{MAX_MESHED}. That is for a mesh: homogenise, and P2D to P4D, voxelise a larger cell."
        )


def sample_points(size: Array, count: int) -> Array:
    """Evenly spread points in a box, by the additive recurrence on the generalised golden ratio."""
    ratio = {2: 1.324717957244746, 3: 1.2207440846057596}[len(size)]
    return size * ((0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, len(size) + 1))) % 1)


def _check_fit(name: str, particle: Particle, size: Array) -> None:
    check_kind(name, particle, Particle, "a Particle")
    if len(particle.centre) != len(size):
        raise InputError(
            f"{name}: centre has {len(particle.centre)} numbers, but size has {len(size)}."
        )
    widths = particle.half_widths[particle.bounded]
    too_big = (widths @ abs(particle.axes[:, particle.bounded].T) > _MAX_WRAPS * size).any()
    if too_big or widths.min() * _MAX_SCALE_RATIO < size.max():
        raise InputError(
            f"{name} is {2 * (widths.max() if too_big else widths.min()):g} m across, which is too "
            f"{'large' if too_big else 'small'} for a cell of size {size.tolist()} m. "
            "Check that both are in metres."
        )
    if (abs(particle.centre) > 1000 * size).any():
        raise InputError(
            f"{name}: centre is {particle.centre.tolist()}, far outside a cell of size "
            f"{size.tolist()} m. Check that both are in metres."
        )
    if not particle.bounded.all():
        # A fibre's axis must be a lattice vector, and a slab's normal a reciprocal one.
        is_slab = particle.bounded[-1]
        steps = particle.axes[:, -1] * (size if is_slab else 1 / size)
        steps = np.outer([1, 2], steps / abs(steps).max())
        if not (abs(steps - steps.round()) < 1e-9).all(axis=1).any():
            raise InputError(
                f"{name}: the {'normal' if is_slab else 'axis'} is "
                f"{particle.axes[:, -1].round(4).tolist()}, so the particle does not join up with "
                "its periodic copies. Use one of the cell's axes or diagonals."
            )
