"""Images as real electrodes are: two in a cell, blends, contacts, and blind pores."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from resolved_cases import HALF, KOKAM, build

import fem_battery as fb
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.stacks.share import LOW
from fem_battery.geometry.stacks.voxel_box import Contents, read_box
from fem_battery.geometry.stacks.voxels import voxel_share
from fem_battery.models.resolved import specimens
from fem_battery.options.images import ImageOptions
from fem_battery.studies.compare.cost import plan
from fem_battery.studies.compare.measures import difference
from fem_battery.support.memory import available_memory

THIN = {"voxel_size": [4.5e-6, 0.25e-6]}


def slots(*widths, length=12):
    """Layers side by side, with the labels 0, 1, ... and straight pores along x."""
    return np.tile(np.repeat(np.arange(len(widths), dtype=np.uint8), widths), (length, 1))


def slabs(particles, voxels, of):
    area = 1 / (of * 0.25e-6)
    return replace(particles, shape="slab", radius=voxels * 0.25e-6, surface_area=area)


def test_two_images_and_a_separator_each_take_their_own_options(tmp_path):
    images = {"negative": 9 - slots(4, 8, length=16), "separator": slots(1, 1, length=4)}
    for name, labels in {**images, "positive": slots(4, 8)}.items():
        np.save(tmp_path / f"{name}.npy", labels)
    (tmp_path / "case.toml").write_text(
        """
        cell = "kokam"
        steps = ["Discharge at 2C for 1 minute"]
        negative = "negative.npy"
        separator = "separator.npy"
        positive = "positive.npy"
        image.voxel_size = [4.5e-6, 0.25e-6]
        image.negative.pore = 9
        image.separator.voxel_size = 5e-6
        """
    )
    case = fb.read_case(tmp_path / "case.toml")
    ours = replace(case, options={**case.options, "model": "resolved"}).run()
    regions = {"separator": fb.Separator(thickness=20e-6, porosity=0.5, transport=0.5)}
    for (name, each), thickness in zip(KOKAM.electrodes.items(), (72e-6, 54e-6), strict=True):
        particles = [slabs(each.particles[0], 8, 12)]
        regions[name] = replace(
            each, thickness=thickness, porosity=1 / 3, transport=1 / 3, particles=particles
        )
    theirs = fb.simulate(replace(KOKAM, **regions), case.steps)
    # Second-order errors on 8 voxels, as for one such image.
    assert difference(ours, theirs).voltage_rms_error < 5e-4 and ours.lithium_drift < 1e-10
    assert case.simulated_cell().negative.porosity == pytest.approx(1 / 3)


def test_two_materials_in_one_image_are_the_blend_of_their_slabs():
    (usual,) = HALF.positive.particles
    slow = replace(
        usual.material, diffusivity=2e-14, rate_constant=usual.material.rate_constant / 5
    )
    kinds = [replace(usual, name="Fast"), replace(usual, name="Slow", material=slow)]
    kinds = [slabs(each, voxels, 24) for each, voxels in zip(kinds, (6, 12), strict=True)]
    cell = replace(
        HALF, positive=replace(HALF.positive, porosity=0.25, transport=0.25, particles=kinds)
    )
    labels, step = np.hstack([slots(0, 6), slots(6, 0, 12)]), "Discharge at 4C for 5 minutes"

    def resolved(**materials):
        model = fb.Resolved(image=THIN, materials=materials)
        return fb.simulate(cell, step, model=model, positive=labels)

    ours, swapped, theirs = (
        resolved(Fast=1, Slow=2),
        resolved(Fast=2, Slow=1),
        fb.simulate(cell, step),
    )
    error = difference(ours, theirs).voltage_rms_error
    assert error < 3e-4 < difference(swapped, theirs).voltage_rms_error / 10
    assert ours.lithium_drift < 1e-10 and len(ours.profiles.particles) == 2
    with pytest.raises(fb.InputError, match='"Fast" = 1, "Slow" = 2'):
        resolved(Fast=1)


def test_two_images_that_fit_in_memory_only_alone_are_refused(monkeypatch):
    labels, model = slots(4, 8), fb.Resolved(image=THIN)  # with about 200 unknowns
    monkeypatch.setattr(specimens, "_IMAGE", (0.7 * available_memory(1) / 200, 7))
    build(KOKAM, model, positive=labels)
    with pytest.raises(fb.InputError, match="the whole cell"):
        build(KOKAM, model, negative=labels, positive=labels)


def blend():
    (usual,) = HALF.positive.particles
    kinds = [usual, replace(usual, material=replace(usual.material, diffusivity=2e-14))]
    kinds = [replace(each, name=n, surface_area=1e5) for each, n in zip(kinds, "AB", strict=True)]
    return replace(HALF, positive=replace(HALF.positive, particles=kinds))


def test_a_blend_is_compared_in_a_window_that_has_its_share_of_each_material():
    labels = np.tile(slots(2, 6, length=4), 18)
    labels[:, 88:] *= 2
    labels[:, 40:56] *= 2  # of equal windows in porosity and surface, the first has no B
    model = fb.Resolved(image=THIN | {"particles": "solid"}, materials={"A": 1, "B": 2})
    shapes = model.shapes(blend(), {"positive": labels}, MPI.COMM_SELF)
    whole = plan(model, blend(), shapes, 1, None, MPI.COMM_SELF).seconds
    model, (note,), _ = plan(model, blend(), shapes, 1, whole * 16.5 / 144, MPI.COMM_SELF)
    assert "+0.0% in A, +0.0% in B" in note.replace("-0.0", "+0.0")
    found = fb.compare(blend(), "Discharge at 1C for 1 s", model=model, positive=labels)
    assert "coarse" in found.errors and "can be trusted" in found.verdict


@pytest.mark.parametrize(
    ("labels", "contacts", "message"),
    [
        (slots(2, 2, 2), None, "B meets no open pore"),
        (np.hstack([slots(0, 2), slots(2, 0, 2)]), "block", "no material has more than one"),
        (np.kron(slots(*[1] * 40, length=1), slots(2, 4, length=4)), None, "one for each particle"),
    ],
)
def test_a_blend_that_cannot_be_as_given_is_refused(labels, contacts, message):
    model = fb.Resolved(image=THIN, materials={"A": 1, "B": 2}, contacts=contacts)
    with pytest.raises(fb.InputError, match=message):
        build(blend(), model, positive=labels)


@pytest.mark.parametrize("region", ["negative", "positive"])
def test_pores_that_no_ion_reaches_leave_the_reacting_area_as_in_p2d(region):
    """One crosses from side to side, one is closed, and one opens on the first slice alone."""
    labels = np.repeat(slots(2, 10)[..., None], 3, axis=2)
    labels[5:7, 4:6], labels[9, 8, 1], labels[:3, 8:11] = 0, 0, 0
    dae = build(KOKAM, fb.Resolved(image={"voxel_size": 4e-6}), **{region: labels})
    (kind,) = (each for each in dae.equations.kinds if each.placed.layer.name == region)
    electrode = dae.cell.electrodes[region]
    area = sum(electrode.surface_area_at(each, [0.5]).item() for each in electrode.particles)
    assert kind.surface.areas.sum() == pytest.approx(area * electrode.thickness)


def test_an_electrode_whose_pores_all_end_blind_is_solved():
    """An inert cap on the collector changes nothing but the electrons' path."""
    labels, step = slots(4, 8), "Discharge at 2C for 1 s"
    capped = np.vstack([labels, np.full((1, 12), 2)])
    model = fb.Resolved(image=THIN | {"active": 1})
    ours, theirs = (fb.simulate(HALF, step, model=model, positive=e) for e in (capped, labels))
    # The cap moves the estimate of the area by under 1%, which is worth 0.25 mV.
    assert difference(ours, theirs).voltage_max_error < 2.5e-4 and ours.lithium_drift < 1e-10
    assert any("No pore crosses the image along x" in note for note in ours.notes)


def test_contacts_pass_lithium_resist_it_or_block_it():
    """Particle 2 lies behind particle 1, and meets no pore."""

    def run(contacts, **image):
        model = fb.Resolved(image=THIN | image, contacts=contacts)
        step = "Discharge at 2C for 5 minutes"
        return fb.simulate(HALF, step, model=model, positive=slots(4, 4, 4, length=6))

    passing, blocking, inert = run("pass"), run("block"), run(None, active=1)
    tight, resisting = run(1e-9), run(2e-5)
    gap = difference(passing, blocking).voltage_rms_error
    assert gap > 0.01 and max(each.lithium_drift for each in (tight, resisting, blocking)) < 1e-10
    # Each run's time steps are good to about 0.02 mV.
    assert difference(blocking, inert).voltage_max_error < 5e-5
    assert difference(tight, passing).voltage_max_error < 5e-5
    assert 0.1 * gap < difference(resisting, passing).voltage_rms_error < 0.9 * gap


@pytest.mark.parametrize("shape", [(9, 7), (5, 6, 7)])
def test_a_contact_conducts_as_its_area_over_its_length(shape):
    labels, length = np.random.default_rng(1).integers(0, 4, shape), 3e-6
    labels[:, 0], spacing = 0, np.array([1e-6, 2e-6, 0.7e-6])[: len(shape)]
    contents = Contents({0: 1.0}, {0: 1.0}, {}, [[1, 2, 3]], length)
    image = open_image(labels, ImageOptions(voxel_size=spacing))
    share = voxel_share(read_box(image, contents, [LOW], MPI.COMM_SELF), contents, [LOW])
    graph = share.bodies[0].solid.graph
    first = graph.keys % 3 == 0  # the nodes of label 1
    crossing = first[graph.rows.first()] & ~first[graph.rows.ends]
    coded = np.array([9, 0, 1, 1])[labels]
    faces = [(abs(np.diff(coded, axis=i)) == 1).sum() for i in range(len(shape))]
    area = faces @ (spacing.prod() / spacing) / share.size[1:].prod()
    assert graph.rows.weights[0, crossing].sum() == pytest.approx(area / length, rel=1e-6)


@pytest.mark.parametrize(("region", "face"), [("positive", 0), ("negative", -1)])
def test_a_blind_pore_reacts_only_if_it_opens_on_the_separator(region, face):
    model, runs = fb.Resolved(image={"voxel_size": [4.5e-6, 1e-6]}), {}
    for opening in (None, 0, -1):
        labels = slots(2, 10)
        if opening is not None:
            labels[slice(0, 8) if opening == 0 else slice(4, 12), 6:8] = 0
        runs[opening] = fb.simulate(
            KOKAM, "Discharge at 2C for 0.01 s", model=model, **{region: labels}
        )
    plain, reached, sealed = (runs[each].voltage[0] for each in (None, face, -1 - face))
    assert reached - plain > 0.01 and abs(sealed - plain) < 0.05 * (reached - plain)
    assert any("cut off" in note for note in runs[-1 - face].notes)
