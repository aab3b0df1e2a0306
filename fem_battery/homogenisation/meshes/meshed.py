"""The effective properties of a unit cell or a mesh."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fem_battery.support.parallel import MPI, on_root

import numpy as np
from numpy.typing import NDArray

from fem_battery.geometry.meshing.cell_mesh import CellMesh
from fem_battery.geometry.meshing.mesher import discretisation, mesh_cell
from fem_battery.geometry.unit_cell.cell import UnitCell
from fem_battery.geometry.unit_cell.contacts import has_point_contacts
from fem_battery.homogenisation.meshes.dual import solve_dual
from fem_battery.homogenisation.meshes.percolation import percolate
from fem_battery.homogenisation.meshes.primal import distribute, solve_primal
from fem_battery.homogenisation.meshes.size_classes import size_classes
from fem_battery.homogenisation.notes import blocked_notes, closed_notes
from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError
from fem_battery.support.progress import progress_bar

# Refinement stops short of this many unknowns in the dual problem, the larger of the two.
_MAX_UNKNOWNS = 4_000_000
_HIGHEST_DEGREE = 4


@dataclass(frozen=True)
class MeshConduction:
    """One network's cell problem, solved on ``mesh``: the elements on paths through the medium.

    ``reached`` marks them in the whole cell's mesh. ``potentials`` are x_j - chi_j in metres from
    the box's corner, as [element, node, j] for elements of ``degree``. Only rank 0 has them.
    """

    mesh: CellMesh | None
    reached: NDArray[np.bool_]
    conductivity: Array
    degree: int
    upper: Array
    lower: Array | None
    potentials: Array | None

    @property
    def gap(self) -> float:
        """The largest distance between the bounds on a diagonal component, as a share of it."""
        assert self.lower is not None
        upper, lower = np.diag(self.upper), np.diag(self.lower)
        return float(np.max((upper - lower)[upper > 0] / upper[upper > 0], initial=0))


@dataclass(frozen=True)
class Analysis:
    """The result, with what a report shows of how it came about."""

    properties: EffectiveProperties
    mesh: CellMesh
    ionic: MeshConduction
    electronic: MeshConduction | None


def analyse(
    geometry: UnitCell | CellMesh,
    *,
    bounds: bool,
    gap: float | None,
    degree: int | None,
    resolution: float | None,
    comm: MPI.Comm,
) -> Analysis:
    """Mesh and solve, refining until the bounds are within ``gap`` if that is given."""
    cell = geometry if isinstance(geometry, UnitCell) else None
    degree, resolution = discretisation(geometry, degree, resolution)
    transport = [phase.transport for phase in geometry.phases]

    def make_mesh() -> CellMesh:
        if isinstance(geometry, CellMesh):
            return geometry
        return on_root(comm, lambda: mesh_cell(geometry, degree=degree, resolution=resolution))

    notes, ionic = [], None
    while True:
        label = f"degree {degree}" + (f", resolution {resolution:.3g}" if cell else "")
        with _stages(f"mesh and solve at {label}", 2, comm) as stage_done:
            try:
                mesh = make_mesh()
            except InputError as error:
                if ionic is None:
                    raise
                notes.append(f"The gap between the bounds stays at {ionic.gap:.2g}: {error}")
                break
            stage_done()
            ionic = conduct(mesh, transport, degree, comm, bounds=bounds or gap is not None)
        if gap is None or ionic.gap <= gap:
            break
        finer = 1.0
        if degree < (3 if cell else _HIGHEST_DEGREE):
            degree += 1
        elif cell:  # the gap falls as h^6 on smooth walls, and more slowly where there are edges
            finer = float(np.clip((ionic.gap / gap) ** (1 / 4), 1.25, 2))
        else:
            notes.append(f"The gap between the bounds stays at {ionic.gap:.2g}: refine the mesh.")
            break
        per_element = degree * (degree + 1) if mesh.dim == 3 else 1.5 * degree
        if per_element * len(mesh.elements) * finer**mesh.dim > _MAX_UNKNOWNS:
            notes.append(
                f"The gap between the bounds stays at {ionic.gap:.2g}, as a finer mesh would pass "
                f"the limit of {_MAX_UNKNOWNS:,} unknowns."
            )
            break
        resolution *= finer

    conductivity = [phase.conductivity for phase in mesh.phases]
    electronic = None
    if any(conductivity):
        electronic = conduct(mesh, conductivity, ionic.degree, comm, bounds=ionic.lower is not None)
    properties = on_root(comm, lambda: _properties(cell, mesh, ionic, electronic, notes))
    return Analysis(properties, mesh, ionic, electronic)


@contextlib.contextmanager
def _stages(label: str, count: int, comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """A progress bar whose clock runs on while gmsh, which reports nothing, is at work."""
    done: list[None] = []
    finished = threading.Event()
    with progress_bar(label, count, show=comm.rank == 0) as report:

        def tick() -> None:
            while not finished.wait(1):
                report(len(done))

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield lambda: done.append(None)
        finally:
            finished.set()
            clock.join()


def conduct(
    mesh: CellMesh, by_phase: list[float], degree: int, comm: MPI.Comm, *, bounds: bool = False
) -> MeshConduction:
    """Solve the cell problem with the given conductivity for each of the mesh's phases."""
    conductivity = np.array(by_phase)[mesh.labels]
    is_open, projector = percolate(mesh, conductivity > 0)
    conductivity = conductivity[is_open]
    if not is_open.any():
        return MeshConduction(
            None, is_open, conductivity, degree, projector, projector if bounds else None, None
        )

    network = mesh if is_open.all() else mesh.subset(is_open)
    domain = distribute(network, conductivity, comm)
    upper, fields = solve_primal(domain, degree)
    upper = projector @ upper @ projector + 0.0
    lower = None
    if bounds:
        lower = projector @ solve_dual(domain, degree) @ projector + 0.0
        # Where both problems are solved exactly, as for layers, rounding may cross the bounds.
        crossed = (
            (lower > upper) & (lower - upper < 1e-9 * upper.max()) & np.eye(mesh.dim, dtype=bool)
        )
        lower = np.where(crossed, upper, lower)

    potentials = None
    if gathered := comm.gather((domain.elements, fields)):
        elements, values = map(np.concatenate, zip(*gathered, strict=True))
        potentials = values[np.argsort(elements)] * (mesh.size[0] / domain.size[0])
    return MeshConduction(network, is_open, conductivity, degree, upper, lower, potentials)


def _properties(
    cell: UnitCell | None,
    mesh: CellMesh,
    ionic: MeshConduction,
    electronic: MeshConduction | None,
    notes: list[str],
) -> EffectiveProperties:
    porosities = np.array([phase.porosity for phase in mesh.phases])
    active = [phase.name for phase in mesh.phases if phase.active]
    fractions = mesh.phase_fractions()
    porosity = min(float(fractions @ porosities), 1.0)
    active_fraction = float(fractions @ [phase.active for phase in mesh.phases])
    walls = mesh.reacting_facets()
    # No current reaches a closed pore's surface. With no path at all, all of it is counted.
    if ionic.reached.any():
        walls &= ionic.reached[:, None]
    area = mesh.area(walls) / float(mesh.size.prod())

    def electrolyte(part: CellMesh | None) -> float:
        return 0.0 if part is None else float(part.volumes @ porosities[part.labels])

    connected = electrolyte(ionic.mesh) / (electrolyte(mesh) or 1)
    notes = blocked_notes(ionic.upper, "cell") + notes
    if porosity > 0:
        notes += closed_notes(connected)
    if electronic:
        notes += blocked_notes(electronic.upper, "cell", electronic=True)
    if cell and has_point_contacts(cell):
        taken = "just apart, so that they carry no current" if cell.dim == 3 else "sealed together"
        notes.append(f"Particles that touch at a point are taken as {taken}.")
    if ionic.lower is not None:
        notes.append("The bounds hold for the meshed geometry, whose surfaces are polynomial.")
    if electronic and electronic.lower is not None:
        notes.append(f"The electronic conductivity is too high by {electronic.gap:.2%} at most.")

    particles = [p for p in (cell.particles if cell else ()) if p.phase in active]
    return EffectiveProperties(
        porosity=porosity,
        connected_porosity=porosity * connected,
        surface_area=area,
        transport_tensor=ionic.upper,
        active_fraction=active_fraction,
        particles=size_classes(particles, mesh.dim, active_fraction, area),
        lower_bound=ionic.lower,
        upper_bound=None if ionic.lower is None else ionic.upper,
        electronic_conductivity=electronic.upper if electronic else None,
        notes=tuple(notes),
    )
