"""Build the OpenCASCADE solids of a unit cell, and pair their periodic faces. Nothing is meshed."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import gmsh
import numpy as np
from scipy.spatial.transform import Rotation

from fem_battery.geometry.meshing.isolation import MeshingError, gmsh_model
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.shapes import Particle
from fem_battery.support.arrays import Array


@dataclass(frozen=True)
class Solids:
    """The entities of the current gmsh model, for the box from ``low`` to ``high`` (m).

    ``regions`` gives the tags of each phase's volumes (surfaces in 2D), which share their
    interfaces. The model's coordinates are ``frame @ x``, for x in metres.
    """

    regions: dict[str, list[int]]
    low: Array
    high: Array
    frame: Array


def rounding_frame(cell: UnitCell) -> Array:
    """The linear map to gmsh's coordinates. If it can, it turns every particle into a sphere.

    Spheres intersect in closed form, where ellipsoids need spline fits that are slow and frail.
    It also makes the cell about 1 across, as OpenCASCADE's tolerances assume.
    """
    scaling = np.eye(cell.dim) / cell.size.prod() ** (1 / cell.dim)
    if cell.dim == 3 and cell.particles and not any(p.flat_ended for p in cell.particles):
        first = cell.particles[0]
        widths = first.half_widths / first.half_widths.prod() ** (1 / 3)
        frame = scaling @ (first.axes / widths) @ first.axes.T
        if all(_is_round(frame @ p.axes * p.half_widths) for p in cell.particles):
            return frame
    return scaling


@contextlib.contextmanager
def periodic_solids(cell: UnitCell, origin: Array, *, solid: bool, seed: int) -> Iterator[Solids]:
    """A gmsh model of the period that starts at ``origin``, cut into its phases.

    Without ``solid``, the first of ``cell.phases`` is left out as holes. ``seed`` turns the
    particles' seams, on which success can depend.
    """
    with gmsh_model():
        solids = _build(cell, origin, solid, seed)
        _make_periodic(solids)
        yield solids


def _build(cell: UnitCell, low: Array, solid: bool, seed: int) -> Solids:
    high, frame = low + cell.size, rounding_frame(cell)
    occ, dim = gmsh.model.occ, cell.dim
    images = list(cell.images(low, high))
    seam = _clear_seam(images, low, high, frame, np.random.default_rng(seed))

    # Each layer is the one before, less the particles of one more phase.
    layers = [[(dim, _add_box(low, high, frame))]]
    for phase in cell.phases[:-1]:
        tools = [
            (dim, _add_particle(particle, low, high, frame, seam))
            for particle in images
            if particle.phase == phase.name
        ]
        rest = occ.cut(layers[-1], tools, removeObject=False)[0] if layers[-1] and tools else None
        layers.append(layers[-1] if rest is None else rest)
    kept = list(zip(cell.phases, layers, strict=True))[0 if solid or len(layers) == 1 else 1 :]

    entities = list(dict.fromkeys(entity for _, layer in kept for entity in layer))
    if len(kept) > 1 and len(entities) > 1:
        pieces = dict(zip(entities, occ.fragment(entities, [])[1], strict=True))
    else:
        pieces = {entity: [entity] for entity in entities}
    owner = {tag: phase.name for phase, layer in kept for e in layer for _, tag in pieces[e]}
    occ.remove([entity for entity in occ.getEntities(dim) if entity[1] not in owner], True)
    occ.synchronize()
    for d in reversed(range(dim)):
        strays = [e for e in gmsh.model.getEntities(d) if not len(gmsh.model.getAdjacencies(*e)[0])]
        gmsh.model.removeEntities(strays)
    regions = {p.name: [tag for tag, name in owner.items() if name == p.name] for p, _ in kept}
    return Solids(regions, low, high, frame)


def _make_periodic(solids: Solids) -> None:
    """Tell gmsh to copy the mesh of the box's low faces to its high ones."""
    dim = len(solids.low)
    inverse = np.linalg.inv(solids.frame)
    faces = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    corners = {}
    for tag in faces:
        if dim == 2 or gmsh.model.getType(2, tag) == "Plane":
            corners[tag] = _outline(dim - 1, tag)[:, :dim] @ inverse.T
    size = solids.high - solids.low
    for axis in range(dim):
        lows, highs = (
            [tag for tag, x in corners.items() if abs(x[:, axis] - at).max() < 1e-5 * size[axis]]
            for at in (solids.low[axis], solids.high[axis])
        )
        if len(lows) != len(highs):
            raise MeshingError(f"opposite faces have {len(lows)} and {len(highs)} pieces")
        period = size * np.eye(dim)[axis]
        shift = np.eye(4)
        shift[:dim, 3] = solids.frame @ period
        for tag in highs:
            middle = corners[tag].mean(axis=0) - period
            misfit = [
                np.linalg.norm(corners[other].mean(axis=0) - middle)
                + np.linalg.norm(corners[other].std(axis=0) - corners[tag].std(axis=0))
                for other in lows
            ]
            gmsh.model.mesh.setPeriodic(dim - 1, [tag], [lows[np.argmin(misfit)]], shift.ravel())


def _outline(dim: int, tag: int) -> Array:
    """A few points along each curve of a surface, or along a curve."""
    curves = [tag] if dim == 1 else gmsh.model.getAdjacencies(2, tag)[1]
    points = []
    for curve in curves:
        (start,), (end,) = gmsh.model.getParametrizationBounds(1, curve)
        points.append(gmsh.model.getValue(1, curve, np.linspace(start, end, 5)))
    return np.concatenate(points).reshape(-1, 3)


def _is_round(arms: Array) -> bool:
    lengths = np.linalg.svd(arms, compute_uv=False)
    return np.ptp(lengths) < 1e-9 * lengths[0]


def _add_box(low: Array, high: Array, frame: Array) -> int:
    occ = gmsh.model.occ
    corner, sides = frame @ low, (frame * (high - low)).T
    if len(low) == 2:
        return occ.addRectangle(*corner, 0, *sides.diagonal())
    # Each high face is a copy of the low one. OpenCASCADE starts a closed curve at a point that
    # depends on how the plane is parametrised, and that point has to be periodic too.
    faces = []
    for i in range(3):
        u, v = sides[i - 2], sides[i - 1]
        points = [occ.addPoint(*(corner + step)) for step in (0, u, u + v, v)]
        loop = occ.addCurveLoop([occ.addLine(points[k - 1], points[k]) for k in range(4)])
        face = (2, occ.addPlaneSurface([loop]))
        opposite = occ.copy([face])
        occ.translate(opposite, *sides[i])
        faces += [face, *opposite]
    return occ.addVolume([occ.addSurfaceLoop([tag for _, tag in faces], sewing=True)])


def _add_particle(particle: Particle, low: Array, high: Array, frame: Array, seam: Rotation) -> int:
    occ, dim = gmsh.model.occ, len(low)
    # An endless particle is centred on the box, and made long enough to pass right through it.
    endless = particle.axes[:, ~particle.bounded]
    centre = frame @ (particle.centre + endless @ endless.T @ ((low + high) / 2 - particle.centre))
    widths = np.where(particle.bounded, particle.half_widths, np.linalg.norm(high - low))
    arms = frame @ particle.axes * widths
    a = np.linalg.norm(arms, axis=0)
    axes = np.eye(3)
    axes[:dim, :dim] = particle.axes
    turn = Rotation.from_matrix(axes)
    spin = Rotation.from_rotvec([0, 0, seam.magnitude()])

    if dim == 2 and particle.flat_ended:
        tag = occ.addRectangle(*-a, 0, *2 * a)
    elif dim == 2:
        tag = occ.addDisk(0, 0, 0, a.max(), a.min())
        if particle.is_sphere:
            turn = spin
        elif a[1] > a[0]:  # OpenCASCADE wants the long axis first
            turn = turn * Rotation.from_rotvec([0, 0, math.pi / 2])
    elif particle.flat_ended:
        tag, turn = occ.addCylinder(0, 0, -a[2], 0, 0, 2 * a[2], a[0]), turn * spin
    elif _is_round(arms):
        tag, turn = occ.addSphere(0, 0, 0, a[0]), seam
    else:
        tag = occ.addSphere(0, 0, 0, 1)
        _rotate((3, tag), seam)
        occ.dilate([(3, tag)], 0, 0, 0, *a)
    _rotate((dim, tag), turn)
    occ.translate([(dim, tag)], *centre, *[0] * (3 - dim))
    return tag


def _rotate(entity: tuple[int, int], turn: Rotation) -> None:
    if turn.magnitude() > 0:
        gmsh.model.occ.rotate([entity], 0, 0, 0, *turn.as_rotvec(), turn.magnitude())


def _clear_seam(
    images: list[Particle], low: Array, high: Array, frame: Array, random: np.random.Generator
) -> Rotation:
    """A turn that keeps the spheres' poles off the box's faces and off each other's surfaces.

    All spheres share it, so that their seams cross opposite faces at matching points.
    """
    turns = Rotation.from_quat(random.normal(size=(200, 4)))
    balls = [p for p in images if len(low) == 3 and not p.flat_ended]
    if not balls:
        return turns[0]
    up = turns.apply([0, 0, 1])
    poles = []
    for ball in balls:
        arms = frame @ ball.axes * ball.half_widths
        arm = up * np.linalg.norm(arms[:, 0]) if _is_round(arms) else up @ arms.T
        poles.append(ball.centre + np.array([arm, -arm]) @ np.linalg.inv(frame).T)
    centres, reaches = np.array([b.centre for b in balls]), np.array([b.reach() for b in balls])
    cost = np.zeros(len(turns))
    for i, ends in enumerate(poles):
        near = np.flatnonzero((abs(centres - centres[i]) < reaches + reaches[i]).all(axis=1))
        gaps = [balls[j].gauge(ends) - 1 for j in near if j != i]
        gaps += [(np.maximum(low - ends, ends - high) / reaches[i]).max(axis=-1)]
        cost += (1 / (np.abs(gaps) + 1e-9)).sum(axis=(0, 1))
    return turns[int(np.argmin(cost))]
