"""Images as people save them give the same labels, and bad ones give a message."""

import csv
import json
import re

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from fem_battery import homogenise
from fem_battery.geometry.images.image import is_image, open_image
from fem_battery.options.images import ImageOptions
from fem_battery.support.errors import InputError, ModelWarning

LABELS = (np.random.default_rng(1).random((12, 9, 10)) > 0.7).astype(np.uint8)


def read_image(source, **options):
    image = open_image(source, ImageOptions(**options))
    return image.read(), image.voxel_size


def page_by_page(path):
    for layer in LABELS:
        tifffile.imwrite(path, layer, append=True)


def with_pillow(path):
    first, *rest = (Image.fromarray(layer > 0) for layer in LABELS)
    first.save(path, save_all=True, append_images=rest, compression="group4")


def tiff(values=LABELS, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


WRITERS = {
    "plain.tif": tiff(),
    "one bit.TIFF": tiff(LABELS > 0),
    "signed.tif": tiff(LABELS.astype(np.int16), byteorder=">"),
    "float.tif": tiff(LABELS.astype(np.float32), imagej=True),
    "lzw.tif": tiff(compression="lzw", bigtiff=True),
    "packbits.btf": tiff(compression="packbits", bigtiff=True),
    "stack.ome.tif": tiff(metadata={"axes": "ZYX"}),
    "tiled.tif": tiff(compression="zlib", tile=(16, 16)),
    "one header.tif": tiff(imagej=True, truncate=True),
    "grey as rgb.tif": tiff(np.stack([LABELS] * 3, -1), photometric="rgb"),
    "palette.tif": tiff(colormap=np.zeros((3, 256), np.uint16)),
    "appended.tif": page_by_page,
    "fax.tif": with_pillow,
    "fortran é.npy": lambda path: np.save(path, np.asfortranarray(LABELS > 0)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_way_of_saving_gives_the_same_labels(tmp_path, name):
    WRITERS[name](tmp_path / name)
    labels, voxel_size = read_image(tmp_path / name)
    assert is_image(tmp_path / name)
    assert np.array_equal(labels, LABELS)
    assert voxel_size is None


@pytest.mark.parametrize("suffix", ["tif", "png", "bmp"])
def test_slices_are_read_in_natural_order_and_a_missing_one_is_noticed(tmp_path, suffix):
    for number, layer in enumerate(LABELS):
        Image.fromarray(layer).save(tmp_path / f"scan2_{number}.{suffix}")
    (tmp_path / f"._scan2_0.{suffix}").write_bytes(b"macOS leaves these")
    (tmp_path / "notes.txt").write_text("")
    assert np.array_equal(read_image(tmp_path)[0], LABELS)
    assert np.array_equal(read_image(tmp_path / f"scan2_3.{suffix}")[0], LABELS[3])
    (tmp_path / f"scan2_9.{suffix}").unlink()
    with pytest.raises(InputError, match=r"jumps from scan2_8\.... to scan2_10"):
        read_image(tmp_path)


@pytest.mark.parametrize("names", [("z1_c1", "z1_c2", "z2_c1"), ("z0.5", "z0.25", "z1.0")])
def test_two_series_in_a_folder_are_not_interleaved(tmp_path, names):
    for name in names:
        Image.fromarray(LABELS[0]).save(tmp_path / f"{name}.png")
    with pytest.raises(InputError, match="the same place in the stack"):
        read_image(tmp_path)


def test_a_time_may_come_before_the_slices_number(tmp_path):
    for number, time in enumerate([120001, 120014, 120020]):
        Image.fromarray(LABELS[number]).save(tmp_path / f"scan_{time}_slice{number}.png")
    np.testing.assert_array_equal(read_image(tmp_path)[0], LABELS[:3])


def test_slices_whose_palettes_differ_are_refused(tmp_path):
    for number, greys in enumerate([(0, 255), (255, 0)]):  # as an optimiser of PNGs leaves them
        picture = Image.fromarray(LABELS[0])
        picture.putpalette(np.repeat(greys, 3).tolist())
        picture.save(tmp_path / f"{number}.png")
    with pytest.raises(InputError, match="another palette"):
        read_image(tmp_path)


def test_a_folder_of_imagej_slices_has_their_pixel_size_and_warns_of_the_spacing(tmp_path):
    for number, layer in enumerate(LABELS):
        options = {"imagej": True, "resolution": (4, 2), "metadata": {"unit": "micron"}}
        tiff(layer, **options)(tmp_path / f"scan{number:04}.TIF")
    with pytest.warns(ModelWarning, match="spacing, which is taken as 0.25 µm"):
        assert read_image(tmp_path)[1] == pytest.approx((0.25e-6, 0.5e-6, 0.25e-6))


def ome_header(slices):
    return (
        '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'<Image><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="10" SizeY="9" SizeZ="{slices}" '
        'SizeC="1" SizeT="1" PhysicalSizeX="0.5" PhysicalSizeXUnit="&#181;m" PhysicalSizeY="0.5" '
        'PhysicalSizeZ="2"><TiffData/></Pixels></Image></OME>'
    )


def test_an_ome_stack_with_a_file_for_each_slice_is_read_from_its_folder(tmp_path):
    for number, layer in enumerate(LABELS):
        tiff(layer, description=ome_header(12), metadata=None)(tmp_path / f"z{number}.tif")
    labels, voxel_size = read_image(tmp_path)
    assert np.array_equal(labels, LABELS) and voxel_size == pytest.approx((2e-6, 5e-7, 5e-7))
    with pytest.raises(InputError, match=r"promises 12 slices.*name their folder"):
        read_image(tmp_path / "z0.tif")


def test_a_folder_of_ome_slices_is_in_the_order_that_tiffdata_gives(tmp_path):
    names = [f"s{n}.tif" for n in np.random.default_rng(0).permutation(12)]
    places = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{name}">urn:uuid:{z}</UUID>'
        "</TiffData>"
        for z, name in enumerate(names)
    )
    for name, layer in zip(names, LABELS, strict=True):
        header = ome_header(12).replace("<TiffData/>", places)
        tiff(layer, description=header, metadata=None)(tmp_path / name)
    assert np.array_equal(read_image(tmp_path)[0], LABELS)
    (tmp_path / names[5]).rename(tmp_path / "s12.tif")
    with pytest.raises(InputError, match="Restore their names"):
        read_image(tmp_path)
    (tmp_path / "s12.tif").unlink()
    with pytest.raises(InputError, match=r"as slice 4.*Restore the missing"):
        read_image(tmp_path)


def test_a_small_file_that_declares_a_huge_image_is_refused_from_its_header(tmp_path):
    tiff(description=ome_header(10**12), metadata=None)(tmp_path / "deep.tif")
    tiff(LABELS[0], compression="zlib", metadata=None)(tmp_path / "wide.tif")
    with tifffile.TiffFile(tmp_path / "wide.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(50_000)
    Image.fromarray(LABELS[0]).save(tmp_path / "wide.bmp")
    with open(tmp_path / "wide.bmp", "r+b") as file:
        file.seek(18)
        file.write(np.array([50_000] * 2, "<i4").tobytes())
    for name, message in ("deep.tif", "promises"), ("wide.tif", "limit"), ("wide.bmp", "limit"):
        with pytest.raises(InputError, match=message):
            open_image(tmp_path / name, ImageOptions())


def test_memory_that_is_in_use_counts_against_a_limit_on_the_process(python):
    code = (
        "import resource, numpy\n"
        "from fem_battery.support.memory import available_memory\n"
        "resource.setrlimit(resource.RLIMIT_DATA, (10**9, 10**9))\n"
        "held = numpy.empty(4 * 10**8, 'u1')\n"
        "print(available_memory())"
    )
    assert 0 < float(python("-c", code).stdout) < 6e8


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
@given(st.sampled_from(sorted(WRITERS)), st.integers(0, 600), st.integers(0, 255))
def test_any_damage_to_a_header_gives_an_image_or_a_message(tmp_path_factory, name, at, byte):
    path = tmp_path_factory.mktemp("damaged") / name
    WRITERS[name](path)
    raw = bytearray(path.read_bytes())
    raw[at] = byte
    path.write_bytes(raw)
    try:
        image = open_image(path, ImageOptions())
        assert image.read([0]).shape == (1, *image.shape[1:])
    except InputError as error:
        assert name in str(error)


def test_a_lossy_tiff_gets_a_warning(tmp_path):
    tiff(compression="jpeg")(tmp_path / "a.tif")
    with pytest.warns(ModelWarning, match="JPEG"):
        open_image(tmp_path / "a.tif", ImageOptions())


def test_a_raw_file_needs_its_true_shape(tmp_path):
    path = tmp_path / "scan.raw"
    LABELS.astype(">u2").tofile(path)
    assert np.array_equal(read_image(path, shape=(12, 9, 10), dtype=">u2")[0], LABELS)
    with pytest.raises(InputError, match=r"2,160 bytes.*--shape"):
        read_image(path)
    with pytest.raises(InputError, match=r"found 2,160 bytes.*take 1,080"):
        read_image(path, shape=(12, 9, 10))


@pytest.mark.parametrize("unit", ["um", "micron", "\\u00B5m", "Micrometers"])
def test_imagej_gives_its_voxel_size_in_the_order_of_the_axes(tmp_path, unit):
    metadata = {"spacing": 2, "unit": unit, "axes": "ZYX"}
    tiff(imagej=True, resolution=(1 / 0.25, 1 / 0.5), metadata=metadata)(tmp_path / "a.tif")
    assert read_image(tmp_path / "a.tif")[1] == pytest.approx((2e-6, 0.5e-6, 0.25e-6))
    assert read_image(tmp_path / "a.tif", voxel_size=1e-7)[1] == (1e-7,) * 3


def test_a_voxel_size_that_comes_from_the_file_is_reported(tmp_path):
    metadata = {"unit": "nanometer", "axes": "ZYX"}  # the slices' spacing was never set
    tiff(imagej=True, resolution=(1 / 50, 1 / 50), metadata=metadata)(tmp_path / "a.tif")
    with pytest.warns(ModelWarning, match="spacing, which is taken as 0.001 µm"):
        notes = homogenise(tmp_path / "a.tif", axis=1).notes
    assert any("0.001 × 0.05 × 0.05 µm, as the file says" in note for note in notes)


@pytest.mark.parametrize("thin", [LABELS[:, :1], LABELS[:, :, :1]])
def test_a_stack_one_voxel_wide_keeps_its_axes(tmp_path, thin):
    tiff(thin)(tmp_path / "thin.tif")
    with pytest.warns(ModelWarning, match="a section"):
        assert np.array_equal(read_image(tmp_path / "thin.tif")[0], thin)


@pytest.mark.parametrize("name", ["two.tif", "two.ome.tif"])
def test_two_stacks_in_one_file_are_not_joined(tmp_path, name):
    with tifffile.TiffWriter(tmp_path / name) as file:
        for stack in (LABELS, 1 - LABELS):
            file.write(stack, metadata={"axes": "ZYX"})
    with pytest.raises(InputError, match="2 separate images"):
        read_image(tmp_path / name)


def test_labels_in_a_pictures_frames_or_opacity_are_not_lost(tmp_path):
    first, *rest = map(Image.fromarray, LABELS)
    first.save(tmp_path / "frames.png", save_all=True, append_images=rest)
    Image.fromarray(LABELS[0, :, :, None] * np.uint8([0, 0, 0, 255])).save(tmp_path / "mask.png")
    for name, message in (("frames.png", "12 frames"), ("mask.png", "opacity")):
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)


def test_ome_gives_its_voxel_size(tmp_path):
    sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 40}
    tiff(metadata={"axes": "ZYX", "PhysicalSizeZUnit": "nm", **sizes})(tmp_path / "a.ome.tif")
    assert read_image(tmp_path / "a.ome.tif")[1] == pytest.approx((40e-9, 0.5e-6, 0.25e-6))


@pytest.mark.parametrize("crop", ["2:7, :,-4:", [(2, 7), (None, None), (6, 10)], np.s_[2:7, :, 6:]])
def test_a_crop_is_a_python_slice(crop):
    assert np.array_equal(read_image(LABELS, crop=crop)[0], LABELS[2:7, :, 6:])


@given(st.text("0123456789:,- x", max_size=14))
def test_any_crop_is_understood_or_refused(crop):
    try:
        assert read_image(LABELS, crop=crop)[0].size > 0
    except InputError as error:
        assert "crop" in str(error)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_anywhere_is_refused_or_loses_nothing(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    whole, refused = path.read_bytes(), 0
    for length in np.linspace(0, len(whole) - 1, 40).astype(int):
        path.write_bytes(whole[:length])
        try:
            assert np.array_equal(read_image(path)[0], LABELS), length
        except InputError as error:
            refused += bool(re.search(f"truncated.*Found {length:,} bytes", str(error)))
    assert refused >= 35


def test_any_labels_will_do():
    expected = homogenise(LABELS).transport_tensor
    for pore, solid in ((255, 0), (-7, 40_000), (1, -1)):
        found = homogenise(np.where(LABELS, solid, pore), pore=pore).transport_tensor
        assert np.array_equal(found, expected)


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (np.arange(1000).reshape(10, 10, 10), {}, r"greyscale.*\((\d+, ){5}\.\.\., \d+\)"),
        (LABELS / 2, {}, r"greyscale.*\(0, 0.5\)"),
        (np.where(LABELS, np.nan, 0), {}, r"\(0, nan\)"),
        (LABELS + 1, {}, r"no voxel has label 0. Found 1 \(\d\d.\d%\), 2 \(.*--pore"),
        (LABELS, {"active": 3}, r"no voxel has label 3.*--active"),
        (LABELS, {"active": 0}, "holds electrolyte"),
        (LABELS, {"porous": {1: (50, 0.1)}}, "porosity is 50"),
        (LABELS, {"conductivity": {0: 1e-9, 1: 1e3}}, "limit is a factor"),
        (LABELS, {"axis": 3}, "axis is 3"),
        (LABELS, {"boundary": "periodc"}, "Did you mean 'periodic'"),
        (LABELS, {"voxel_size": (1e-6, 1e-6)}, "takes 1 or 3"),
        (LABELS, {"voxel_size": 0}, "voxel size is 0"),
        (LABELS, {"voxel_size": 4e-13}, "at least 1e-11"),
        (LABELS, {"crop": "0:20,:,:"}, "axis 0 is 20.*at most 12"),
        (LABELS, {"crop": 5}, "START:STOP for each axis"),
        (LABELS, {"subvolumes": True}, "output folder"),
        (LABELS[None], {}, r"shape \(1, 12, 9, 10\)"),
        (LABELS.astype(str), {}, "expected labels"),
        (np.broadcast_to(0, (20_000,) * 3), {}, r"need about [\d,.]+ GB.*--crop"),
    ],
)
def test_bad_input_names_its_cause(image, options, message):
    with pytest.raises(InputError, match=message):
        homogenise(image, **options)


def test_colours_and_channels_are_refused(tmp_path):
    tiff(np.stack([LABELS, LABELS, 1 - LABELS], -1), photometric="rgb")(tmp_path / "colour.tif")
    tiff(np.stack([LABELS, LABELS], 1), imagej=True)(tmp_path / "channels.tif")
    tiff(LABELS[:2], imagej=True, metadata={"axes": "CYX"})(tmp_path / "flat channels.tif")
    tiff(LABELS[:2], metadata={"axes": "CYX"})(tmp_path / "channels.ome.tif")
    for name in ("colour.tif", "channels.tif", "flat channels.tif", "channels.ome.tif"):
        with pytest.raises(InputError, match="colour image" if "colour" in name else "2 channels"):
            read_image(tmp_path / name)


def test_micrometres_typed_as_metres_get_a_warning():
    with pytest.warns(ModelWarning, match="0.4e-6"):
        read_image(LABELS, voxel_size=0.4)


def test_a_porous_phase_that_beats_straight_pores_gets_a_warning():
    with pytest.warns(ModelWarning, match="swapped"):
        homogenise(LABELS, porous={1: (0.05, 0.5)}, axis=0)


def read_piece(path):
    header, _, body = path.read_bytes().partition(b'encoding="raw">_')
    ends = np.array(re.search(rb'Piece Extent="(.*?)"', header)[1].split(), int)
    shape, arrays = (ends[1::2] - ends[::2])[::-1], {}
    for found in re.findall(r'Name="(\w+)" type="(\w+)".*?"(\d)".*?"(\d+)"', header.decode()):
        name, kind, width, offset = found
        values = np.frombuffer(body, kind.lower(), shape.prod() * int(width), int(offset) + 8)
        arrays[name] = values.reshape(*shape, -1).swapaxes(0, 2)
    return arrays


def read_columns(path):
    with open(path, encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows).T, strict=True))


def test_the_command_writes_fields_and_studies_that_agree_with_its_tensor(cli, tmp_path):
    solid = np.linspace(0.05, 0.4, 16)[:, None, None]  # a graded electrode
    image = (np.random.default_rng(2).random((16, 12, 14)) < solid) * 85
    np.save(tmp_path / "<b>.npy", image)
    options = ["--voxel-size", "5e-7", "--subvolumes", "--json", "-o", tmp_path]
    run = cli("homogenise", tmp_path / "<b>.npy", *options, ranks=2)
    assert run.returncode == 0, run.stderr
    tensor = np.array(json.loads(run.stdout)["transport_tensor"])

    pieces = [read_piece(tmp_path / f"fields_axis1_piece{rank}.vti") for rank in (0, 1)]
    labels, flux = (np.concatenate([p[name] for p in pieces]) for name in ("label", "flux"))
    assert np.array_equal(labels[..., 0], image)
    # Fields are accurate to about the square root of the tolerance on B.
    assert flux[..., 1].mean(axis=(0, 2)) == pytest.approx(tensor[1, 1], rel=2e-3)

    slices = read_columns(tmp_path / "slices.csv")
    porosity, local = (
        slices[key][slices["Axis"] == "0"].astype(float) for key in ("Porosity", "B")
    )
    assert porosity == pytest.approx((image == 0).mean(axis=(1, 2)))
    assert 1 / (1 / local).mean() == pytest.approx(tensor[0, 0])
    assert local[:4].mean() > 2 * local[-4:].mean()

    windows = read_columns(tmp_path / "subvolumes.csv")
    again = homogenise(image, crop=str(windows["Crop"][-2])).transport_tensor
    assert float(windows["B_22"][-2]) == pytest.approx(again[2, 2], rel=1e-5)
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;.npy" in report
    assert report.count("<img") == 5


def test_damage_that_one_rank_alone_sees_stops_them_all(cli, tmp_path):
    for number in range(30):
        Image.fromarray(LABELS[0]).save(tmp_path / f"{number}.png")
    (tmp_path / "28.png").write_bytes(b"\x89PNG")
    run = cli("homogenise", tmp_path, ranks=2, timeout=120)
    assert run.returncode == 2
    assert "28.png" in run.stderr
    assert "Traceback" not in run.stderr
