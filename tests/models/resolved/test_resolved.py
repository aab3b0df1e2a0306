"""The resolved model on each kind of geometry, against the P2D model and exact answers."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from resolved_cases import CIRCLES, COARSE, HALF, KOKAM, SPHERES, blobs

import fem_battery as fb
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.meshing.msh import write_msh
from fem_battery.geometry.stacks.elements import Meshing, meshed_block
from fem_battery.geometry.stacks.share import LOW, SOLID
from fem_battery.geometry.stacks.voxel_box import Contents, read_box
from fem_battery.geometry.stacks.voxels import voxel_share
from fem_battery.models.request import Built
from fem_battery.models.resolved.description import Resolved
from fem_battery.models.resolved.layers import homogenised_layer
from fem_battery.models.resolved.model import ResolvedModel
from fem_battery.options.images import ImageOptions
from fem_battery.studies.compare.measures import difference

SIZED = {"image": {"voxel_size": 1e-6, "pore": 0}}


class Lines:
    """The resolved model's equations on homogenised layers, which should be the P2D model."""

    name = "lines"

    def build(self, request):
        cell = request.cell
        layers = [
            homogenised_layer(*e, request.resolution, request.comm) for e in cell.regions.items()
        ]
        return Built(ResolvedModel(cell, layers, request, "direct"), cell)


@pytest.mark.parametrize("cell", [KOKAM, HALF], ids=["full", "half"])
def test_homogenised_layers_give_the_p2d_model_under_every_kind_of_load(cell):
    thermal = fb.Thermal(
        density=2e3, specific_heat=1e3, volume=2e-6, surface_area=0.02, heat_transfer_coefficient=3
    )
    electrolyte = replace(cell.electrolyte, transference_number="0.2 + 1e-4 * x")
    cell = replace(cell, thermal=thermal, electrolyte=electrolyte, resistance=1e-3)
    steps = ["Discharge at 4C for 1 minute", "Discharge at 1 W for 20 s", "Hold at 4 V for 20 s"]
    options = {
        "thermal": "lumped",
        "heat_of_mixing": True,
        "resolution": fb.Resolution(tolerance=2e-5),
    }
    ours, theirs = (fb.simulate(cell, steps, model=m, **options) for m in (Lines(), "p2d"))
    # Two discretisations in x, each with time steps good to about 0.02 mV.
    assert difference(ours, theirs).voltage_max_error < 1e-4
    assert ours.series.keys() == theirs.series.keys()
    for column in ours.series.keys() - {"Temperature [K]"}:
        assert ours[column][-1] == pytest.approx(theirs[column][-1], rel=2e-3, abs=1e-5), column
    warming = theirs["Temperature [K]"][-1] - cell.temperature
    assert ours["Temperature [K]"][-1] - cell.temperature == pytest.approx(warming, rel=2e-3)
    assert warming > 0.5 and ours.lithium_drift < 1e-9


def test_homogenised_layers_follow_the_front_where_the_salt_runs_out():
    ours = fb.simulate(KOKAM, "Discharge at 20C", model=Lines())
    fine = fb.simulate(KOKAM, "Discharge at 20C", resolution=fb.Resolution(elements=(24, 8, 24)))
    # P2D's own default mesh is 1.7 mV away.
    assert ours.min_electrolyte_concentration < 1
    assert difference(ours, fine).voltage_rms_error < 5e-4


def test_an_image_of_slots_is_the_p2d_model_with_slab_particles():
    """Straight slots have B = porosity exactly, and are thin enough to be homogenised."""
    labels = np.zeros((12, 12), np.uint8)
    labels[:, :8] = 1
    model = Resolved(image={"voxel_size": [4.5e-6, 0.25e-6]})
    slabs = replace(KOKAM.positive.particles[0], shape="slab", radius=2e-6, surface_area=1 / 3e-6)
    positive = replace(KOKAM.positive, porosity=1 / 3, transport=1 / 3, particles=[slabs])
    step = "Discharge at 8C for 5 minutes"
    ours = fb.simulate(HALF, step, model=model, positive=labels)
    theirs = fb.simulate(replace(HALF, positive=positive), step)
    # Second-order errors on 12 voxels; halving B would move the voltage by 10 mV.
    assert difference(ours, theirs).voltage_rms_error < 2e-4
    assert ours.lithium_drift < 1e-9


def test_a_separator_may_be_an_image_or_a_cell(tmp_path):
    """Straight slots in either form are a separator with B = porosity."""
    slots = np.tile(np.array([0, 1, 1], np.uint8), (10, 1))
    slab = fb.Particle.slab([0, 3e-6], 4e-6, "y", phase="binder")
    step, plain = (
        "Discharge at 4C for 20 s",
        fb.Separator(thickness=20e-6, porosity=1 / 3, transport=1 / 3),
    )
    expected = fb.simulate(replace(HALF, separator=plain), step)
    for model, geometry in (
        (Resolved(image={"voxel_size": 2e-6}), slots),
        (Resolved(**COARSE), fb.UnitCell([10e-6, 6e-6], [slab])),
    ):
        run = fb.simulate(HALF, step, model=model, separator=geometry)
        # Kokam's own separator is 0.5 mV away.
        assert difference(run, expected).voltage_rms_error < 1e-4
        run.save(tmp_path / str(type(geometry).__name__))
    assert len(list(tmp_path.glob("*/separator_pores.pvd"))) == 2


def test_resolved_conduction_along_slots_is_the_effective_conductivity():
    labels = np.zeros((12, 3), np.uint8)
    labels[:, :2] = 1
    model = Resolved(image={"voxel_size": [4.5e-6, 0.5e-6], "conductivity": {1: 0.06}})
    poor = replace(HALF, positive=replace(HALF.positive, conductivity=0.04))
    runs = [(HALF, replace(model, conduction="resolved")), (poor, model), (HALF, model)]
    resolved, effective, good = (
        fb.simulate(cell, "Discharge at 2C for 1 minute", model=m, positive=labels)
        for cell, m in runs
    )
    drop = difference(good, effective).voltage_rms_error
    assert drop > 0.01
    assert any("conductivity is the cell's own" in note for note in good.notes)
    assert difference(resolved, effective).voltage_rms_error < 0.01 * drop  # (1/12)², for 12 voxels


def test_meshed_conductors_carry_the_current_from_the_collector():
    phases = [fb.Phase("active", conductivity=0.06)]
    slab = fb.UnitCell([13.5e-6, 6e-6], [fb.Particle.slab([0, 3e-6], 4e-6, "y")], phases=phases)
    poor = replace(HALF, positive=replace(HALF.positive, conductivity=0.04))
    resolved, effective = (
        fb.simulate(
            cell, "Discharge at 2C for 10 s", model=Resolved(conduction=c, **COARSE), positive=slab
        )
        for cell, c in ((HALF, "resolved"), (poor, "effective"))
    )
    # Of a drop of 15 mV along the slab; the rest is the drop across it.
    assert difference(resolved, effective).voltage_rms_error < 1e-4


def test_a_stack_ends_on_the_cells_own_faces_however_near_a_particle_is():
    tight = fb.Lattice("square", solid_fraction=0.7, radius=5e-6)  # homogenise cuts this elsewhere
    assert meshed_block(tight, Meshing(12, 2, 2)).mesh.origin[0] == 0


def test_anisotropy_turns_with_the_particle():
    ellipse = fb.Particle.ellipsoid([5e-6, 5e-6], [1.5e-6, 3e-6], 30)
    block = meshed_block(fb.UnitCell([1e-5, 1e-5], [ellipse]), Meshing(12, 2, 2), (0.1, 3))
    solid = block.network(SOLID)
    tensor = solid.points.T @ solid.stiffness @ solid.points / solid.volumes.sum()
    assert ellipse.axes.T @ tensor @ ellipse.axes == pytest.approx(np.diag([0.1, 3]), abs=1e-9)


def test_a_voxel_solid_has_the_images_volume_faces_and_anisotropy():
    labels, spacing = blobs(), np.array([1e-6, 2e-6, 3e-6])
    contents = Contents({0: 1.0}, {0: 1.0}, {}, [[1]])
    image = open_image(labels, ImageOptions(voxel_size=spacing))
    share = voxel_share(read_box(image, contents, [LOW], MPI.COMM_SELF), contents, [LOW], (2, 3, 5))
    (body,), section = share.bodies, share.size[1:].prod()
    solid, volume = body.solid, spacing.prod() * (labels == 1).sum() / section
    coded = np.array([0, 1, 9])[labels]
    faces = [(abs(np.diff(coded, axis=i)) == 1).sum() for i in range(3)]
    area = body.surface.areas.sum() / (1 - share.cut_off)
    assert area * section == pytest.approx(faces @ (spacing.prod() / spacing))
    assert solid.volumes.sum() / volume == pytest.approx(1)
    rows, points = solid.graph.rows, spacing * np.transpose(solid.lattice.indices(solid.graph.keys))
    edges = points[rows.ends] - points[rows.first()]
    tensor = edges.T * rows.weights[0] @ edges / 2 / volume
    assert tensor == pytest.approx(np.diag([2, 3, 5]), abs=1e-6)  # single precision


def test_the_salt_can_run_out_and_a_surface_can_fill():
    binder = {"matrix": "binder", "phases": [fb.Phase("binder", porosity=0.15)]}
    geometry = fb.Lattice("square", solid_fraction=0.39, radius=5e-6, **binder)
    options = {"model": Resolved(cells=3, **COARSE), "positive": geometry}
    starved = fb.simulate(HALF, "Discharge at 12C", **options)
    filled = fb.simulate(HALF, "Discharge at 1C", soc=0.05, **options)
    assert abs(starved.min_electrolyte_concentration) < 1
    assert filled.ranges["Positive surface stoichiometry"][1] > 0.99
    for run in (starved, filled):
        assert run.steps[0].ended_by == "lower cut-off" and run.lithium_drift < 1e-9


def test_a_mesh_file_is_resolved_like_the_geometry_that_it_was_made_from(tmp_path):
    mesh = mesh_cell(CIRCLES, degree=3, resolution=16, solid=True, keep_x=True)
    write_msh(tmp_path / "cell.msh", mesh)
    step = "Discharge at 4C for 10 s"
    theirs = fb.simulate(HALF, step, model=Resolved(mesh_resolution=16), positive=CIRCLES)
    ours = fb.simulate(HALF, step, model="resolved", positive=tmp_path / "cell.msh")
    # The same elements and fields' degrees, with walls of degree 3 in place of 2. Each run's time
    # steps are good to about 0.02 mV.
    assert ours.statistics["unknowns"] == theirs.statistics["unknowns"]
    assert difference(ours, theirs).voltage_max_error < 5e-5


@pytest.mark.parametrize(
    ("settings", "geometries", "message"),
    [
        ({}, {}, "needs a geometry"),
        ({"cells": 2.5}, {}, "whole number"),
        ({"cells": {"postive": 2}}, {}, "Did you mean 'positive'"),
        ({"cells": {"negative": 2}}, {"positive": CIRCLES}, "given for the negative"),
        ({"anisotropy": [1, -1]}, {}, "anisotropy is -1"),
        ({"anisotropy": [1, 1, 1]}, {"positive": CIRCLES}, "the geometry is 2D"),
        ({"conduction": "resolved"}, {"positive": CIRCLES}, "no path of conductors"),
        ({"cells": 1000, "mesh_resolution": 9000}, {"positive": CIRCLES}, "GB of memory"),
        ({"mesh_resolution": 6000}, {"positive": SPHERES}, "GB of memory"),
        ({}, {"positive": fb.Lattice("sc", solid_fraction=0.4, radius=5e-9)}, "copies would lie"),
        ({}, {"positive": "tests/data/cell_v1.msh"}, "--solid"),
        ({"image": {"pore": 1}}, {"positive": CIRCLES}, "no geometry is an image"),
        ({"cells": 2}, {"positive": blobs()}, "only a periodic cell"),
        ({}, {"positive": blobs()}, "voxel size is unknown"),
        (SIZED, {"positive": np.broadcast_to(np.uint8(0), (9000,) * 3)}, "Take a part"),
        ({"contacts": "block"}, {"positive": CIRCLES}, "only an electrode's image"),
        ({"contacts": "resist"}, {}, "contacts"),
        ({**SIZED, "contacts": "block"}, {"positive": blobs() == 1}, "no material has more"),
        ({**SIZED, "materials": {"Silicon": 2}}, {"positive": blobs()}, "no blend"),
        ({"image": {"negative": {"pore": 1}}}, {"positive": blobs()}, "negative has no image"),
        ({}, {"positive": [CIRCLES, CIRCLES]}, "takes one"),
        ({}, {"positive": "tests/data/properties_v1.json"}, "saved result"),
    ],
)
def test_what_cannot_be_resolved_is_refused_with_its_cause(settings, geometries, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate(KOKAM, "Rest for 1 s", model=Resolved(**settings), **geometries)
