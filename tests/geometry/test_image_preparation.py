"""Turning, masking and segmenting an image, its other formats, and several images at once."""

import csv
import json
from pathlib import Path

import h5py
import mrcfile
import nrrd
import numpy as np
import pytest
import tifffile
from image_cases import BASE, NOISE, VOXEL, cylinder, particle_ids
from scipy.io import savemat

from fem_battery import InputError, homogenise
from fem_battery.cli.main import main
from fem_battery.geometry.images.image import open_image
from fem_battery.options.images import ImageOptions

SMALL = BASE[:14, :12, :10]


def read(source, **options):
    image = open_image(source, ImageOptions(**options))
    return image.read(), image.voxel_size


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("through", [0, 1, 2])
def test_the_chosen_axis_becomes_x_after_a_crop_in_the_files_axes(tmp_path, through, flip):
    tifffile.imwrite(tmp_path / "a.tif", SMALL)
    sizes = [1e-6, 2e-6, 1.5e-6]
    options = {"through": through, "flip": flip, "crop": "1:,2:,:9", "voxel_size": sizes}
    turned = np.moveaxis(SMALL[1:, 2:, :9], through, 0)[:: -1 if flip else 1]
    labels, found = read(tmp_path / "a.tif", **options)
    assert np.array_equal(labels, turned)
    assert list(found) == [sizes[through], *np.delete(sizes, through)]
    result = homogenise(tmp_path / "a.tif", **options)
    assert result.transport_tensor == pytest.approx(
        homogenise(turned, voxel_size=found).transport_tensor
    )
    assert result.provenance["crop"] == "1:14,2:12,0:9"


def test_a_mask_gives_the_samples_own_figures(tmp_path):
    found = homogenise(cylinder(), mask=2, voxel_size=VOXEL, output=tmp_path, subvolumes=True)
    walled = homogenise(cylinder(), active=1, voxel_size=VOXEL, axis=0)
    assert (found.porosity, found.transport_tensor[0, 0]) == pytest.approx((0.363, 0.117), abs=6e-4)
    assert found.surface_area * (cylinder() < 2).mean() == pytest.approx(walled.surface_area)
    assert found.porosity + found.active_fraction == pytest.approx(1)
    assert np.isnan(np.diag(found.transport_tensor)[1:]).all()  # a disc has no faces across them
    empty = homogenise(np.where(cylinder() == 2, 2, 0), mask=2, bounds=True)
    assert (empty.porosity, empty.transport_tensor[0, 0]) == pytest.approx((1, 1))
    assert empty.upper_bound[0, 0] == pytest.approx(1)


def test_values_up_to_a_threshold_are_below_it_and_the_report_has_their_histogram(tmp_path):
    grey = np.arange(60, dtype="u1").reshape(3, 4, 5)
    assert np.bincount(read(grey, threshold=[9, 30.5])[0].ravel()).tolist() == [10, 21, 29]
    found = homogenise(NOISE, threshold=np.quantile(NOISE, 0.35), axis=0, output=tmp_path)
    assert found.transport_tensor[0, 0] == homogenise(BASE, axis=0).transport_tensor[0, 0]
    assert "<h2>Histogram" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("flat", [False, True])
def test_an_image_with_a_label_for_each_particle_is_read_as_one_solid(flat):
    image = np.hstack(particle_ids()[3::8]) if flat else particle_ids()
    found, plain = (homogenise(each, voxel_size=VOXEL, pore=0) for each in (image, image > 0))
    assert any("64 particles" in note for note in found.notes)
    assert (found.surface_area, found.particles) == (plain.surface_area, plain.particles)
    assert np.array_equal(found.transport_tensor, plain.transport_tensor)


GREY = (np.digitize(NOISE, np.linspace(NOISE.min(), NOISE.max(), 200))).astype("u1")
NOISY = np.random.default_rng(0).integers(100, 200, BASE.shape) * BASE
BLOCKY = np.kron(NOISY[:12, :12, :12], np.ones((3, 3, 3), int))


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (GREY, {}, "greyscale.*--threshold"),
        (GREY * BASE, {}, "greyscale"),
        (NOISY, {}, "greyscale"),
        (BLOCKY, {}, "greyscale"),
        (np.indices((200, 50))[0] // 2, {}, "greyscale"),
        (GREY, {"threshold": [90, 20]}, "rising order"),
        (GREY, {"threshold": -1}, "no voxel has label 0"),
        (np.where(BASE, np.nan, 0), {"threshold": 0.5}, "NaN"),
        (BASE, {"mask": 0}, "also a phase"),
        (BASE, {"mask": 5}, "no voxel has label 5.*--mask"),
        (BASE, {"mask": 1}, "runs straight"),
        (np.ones((3, 3)), {"mask": 1}, "every voxel is masked"),
        (cylinder(), {"mask": 2, "axis": 1}, "runs straight"),
        (cylinder(), {"mask": 2, "boundary": "periodic"}, "cannot be wrapped"),
        (BASE, {"flip": "yes"}, "true or false"),
        (BASE, {"dataset": "a"}, "dataset is for"),
    ],
)
def test_what_cannot_be_prepared_gets_a_message(image, options, message):
    with pytest.raises(InputError, match=message):
        homogenise(image, **options)


def hdf5(path, values=SMALL, name="scan/labels", **options):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset(name, data=values, **options)
        file["angles"] = np.arange(5.0)


def mrc(path, size=0):
    with mrcfile.new(path, SMALL.astype("i1")) as file:
        file.voxel_size = size


WRITERS = {
    "plain.h5": hdf5,
    "chunked.HDF5": lambda path: hdf5(path, chunks=(4, 5, 5), compression="gzip"),
    "v7.3.mat": lambda path: hdf5(path, SMALL.T, "labels"),  # as MATLAB stores its axes
    "v5.mat": lambda path: savemat(path, {"labels": SMALL, "size": 0.4}, do_compression=True),
    "double.mat": lambda path: savemat(path, {"labels": SMALL.astype(float)}),
    "a.npz": lambda path: np.savez_compressed(path, labels=SMALL, size=[0.4] * 3),
    "a.nrrd": lambda path: nrrd.write(str(path), SMALL, {"spacings": [1, 2, 3]}, index_order="C"),
    "a.nhdr": lambda path: nrrd.write(str(path), SMALL, index_order="C"),
    "a.mrc": mrc,
    "ones.rec": lambda path: mrc(path, 1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_labels_or_a_message_if_cut_short(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    labels, voxel_size = read(path)
    assert np.array_equal(labels, SMALL) and voxel_size is None
    assert np.array_equal(read(path, through=2, flip=True)[0], np.moveaxis(SMALL, 2, 0)[::-1])
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        read(path)


def test_a_struct_in_a_real_mat_file_of_version_7_3_is_read():
    labels = np.random.default_rng(0).random((6, 5, 4)) > 0.3  # which hdf5storage 0.2 wrote
    assert np.array_equal(read(Path(__file__).parents[1] / "data/matlab_7_3.mat")[0], labels)


def test_nrrd_and_mrc_give_their_voxel_size_in_the_order_of_the_axes(tmp_path):
    spaced = {"spacings": [0.1, 0.2, 0.3], "units": ["um"] * 3}
    placed = {"space dimension": 3, "space directions": np.diag([100, -200, 300])}
    placed["space units"] = ["nm"] * 3
    for name, header in (("a.nrrd", spaced), ("b.nrrd", placed)):
        nrrd.write(str(tmp_path / name), SMALL, header, index_order="C")
    mrc(tmp_path / "c.mrc", (1000, 2000, 3000))
    for path in tmp_path.iterdir():
        assert read(path)[1] == pytest.approx((3e-7, 2e-7, 1e-7), rel=1e-6)


def test_real_hdf5_and_nrrd_files_are_read(data):
    with h5py.File(data / "images/two_phase.hdf5") as file:
        assert np.array_equal(read(data / "images/two_phase.hdf5")[0], file["image"])
    assert np.array_equal(
        read(data / "images/ball.nrrd")[0].T, nrrd.read(str(data / "images/ball.nrrd"))[0]
    )


def test_one_of_several_arrays_must_be_named(tmp_path):
    np.savez(path := tmp_path / "a.npz", grey=NOISE, labels=SMALL)
    with pytest.raises(InputError, match=r"'grey' of shape.*'labels' of shape.*--dataset"):
        read(path)
    with pytest.raises(InputError, match="Did you mean 'labels'"):
        read(path, dataset="label")
    assert np.array_equal(read(path, dataset="labels")[0], SMALL)


def test_a_header_cannot_claim_too_much_memory_or_a_file_elsewhere(tmp_path):
    head = "NRRD0004\ntype: uchar\ndimension: 3\nencoding: raw\n"
    (tmp_path / "huge.nrrd").write_text(f"{head}sizes: 90000 90000 90000\n\n")
    (tmp_path / "far.nhdr").write_text(f"{head}sizes: 2 2 2\ndata file: ../other.raw\n")
    (tmp_path / "scan.dm4").write_text("")
    for name, message in ("huge.nrrd", "GB"), ("far.nhdr", "beside it"), ("scan.dm4", "Fiji"):
        with pytest.raises(InputError, match=message):
            homogenise(tmp_path / name)


def test_ome_planes_are_in_the_order_that_tiffdata_gives(tmp_path):
    pages = np.random.default_rng(0).permutation(14)
    places = "".join(f'<TiffData IFD="{i}" FirstZ="{z}"/>' for i, z in enumerate(pages))
    header = (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="10" SizeY="12" SizeZ="14" '
        f'SizeC="1" SizeT="1">{places}</Pixels></Image></OME>'
    )
    tifffile.imwrite(path := tmp_path / "a.tif", SMALL[pages], description=header, metadata=None)
    assert np.array_equal(tifffile.imread(path), SMALL)
    assert np.array_equal(read(path)[0], SMALL)


def test_imagej_pixels_per_centimetre_with_a_unit_of_micrometres(tmp_path):
    options = {"resolution": (25_000, 20_000), "resolutionunit": "CENTIMETER", "metadata": None}
    header = "ImageJ=1.54f\nimages=14\nslices=14\nunit=um\nspacing=2.0\n"
    tifffile.imwrite(tmp_path / "a.tif", SMALL, description=header, **options)
    assert read(tmp_path / "a.tif")[1] == pytest.approx((2e-6, 0.5e-6, 0.4e-6))


def test_several_images_give_one_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images = {"=a.npy": SMALL, "b.npy": BASE[20:34, :12, :10]}
    for name, image in images.items():
        np.save(name, image)
    assert main(["homogenise", *images, "missing.npy", "-o", "out"]) == 2
    assert not (tmp_path / "out").exists()
    assert main(["homogenise", *images, "--voxel-size", "4e-7", "--no-fields", "-o", "out"]) == 0
    assert "b.npy: Labels were taken" in capsys.readouterr().out
    with open("out/table.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["Geometry"] for row in rows] == ["'=a.npy", "b.npy"]
    assert [float(row["Porosity"]) for row in rows] == [(i == 0).mean() for i in images.values()]
    assert float(rows[1]["B_11"]) == homogenise("out/b").transport_tensor[1, 1]
    assert main(["homogenise", *images, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)) == 2


ON_RANKS = """
import sys, warnings
sys.path.insert(0, "tests")
from fem_battery.support.parallel import MPI
import numpy as np
from image_cases import BASE, NOISE, cylinder, particle_ids
from fem_battery import homogenise

warnings.simplefilter("ignore")
for image, options in [
    (cylinder().transpose(1, 2, 0), {"mask": 2, "through": 2, "flip": True}),
    (NOISE[:20], {"threshold": 0.0, "boundary": "periodic"}),
    (particle_ids(), {}),
    (np.hstack(particle_ids()[3::8]), {}),
]:
    two, one = (
        homogenise(image, voxel_size=1e-6, axis=0, comm=comm, **options)
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    )
    assert (two.notes, two.provenance) == (one.notes, one.provenance)
    figures = [(p.connected_porosity, p.surface_area, p.transport_tensor[0, 0]) for p in (one, two)]
    np.testing.assert_allclose(*figures, rtol=1e-5)  # the solver's tolerance
"""


def test_two_ranks_prepare_an_image_as_one_does(python):
    done = python("-c", ON_RANKS, ranks=2, timeout=200)
    assert done.returncode == 0, done.stderr
