"""Whatever is done to a sound input, its reader gives a result or an InputError, and soon.

For a longer search, give pytest ``--hypothesis-profile long``.
"""

import gzip
import io
import json
import shutil
import signal
import tomllib
import zipfile
from pathlib import Path
from random import Random

import h5py
import mrcfile
import nrrd
import numpy as np
import pandas as pd
import pytest
from damage import damaged_bytes, damaged_document, damaged_text, toml
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.io import savemat

import fem_battery as fb
from fem_battery.cases.fits import read_fit
from fem_battery.geometry.files import read_bed_or_mesh
from fem_battery.geometry.images.image import open_image
from fem_battery.geometry.images.slab import with_slab
from fem_battery.options.images import ImageOptions
from fem_battery.output.image_fields import write_fields
from fem_battery.output.state import read_state
from fem_battery.output.vtk import LAGRANGE, Grid, time_series
from fem_battery.protocol.experiment import parse_termination
from fem_battery.protocol.phrases import parse_step
from fem_battery.text.clocks import clock_seconds, date_seconds
from fem_battery.text.quantities import label_and_unit

DATA = Path(__file__).parents[1] / "data"
PATIENCE = 20  # seconds of CPU time, where a sound input takes a hundredth of one
pytestmark = pytest.mark.filterwarnings(
    "ignore::fem_battery.ModelWarning", "ignore::RuntimeWarning", "ignore::DeprecationWarning"
)

STEPS = [
    "Charge at 1.5 A at 35 oC for 2 hours or until 4.2 V or 80% SOC (10 second period)",
    "Hold the anode potential at 10 mV until C/50 or temperature > 318 K",
    "Discharge at 2 W holding at cut-offs until 0.5 Ah or 20 mA",
    f'Follow "{DATA}/pulses.csv" as power with time column 1 in min repeatedly for 1 day',
    f'Follow "{DATA}/pulses.csv" with discharge negative and encoding utf-8, dates day first',
]
TERMINATIONS = ["80% capacity", "10 hours", "> 45 oC", "2.5 V", "anode potential < 0 mV", "C/20"]
LABELS = ["Time [s]", "I/mA", "cell_voltage_V", "Ewe/V vs. Li", "Capacity (m A h)", "电流（mA）"]
CLOCKS = ["1d 02:03:04.5", "12:00:01", "2024-02-29T23:59:60,5+01:00", "3 Mar 24 1:02:03 PM"]
DUMP = (
    "ITEM: UNITS\nmicro\nITEM: TIMESTEP\n10\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS pp pp pp\n"
    "0 10\n0 10\n0 10\nITEM: ATOMS id type xs ys zs radius\n"
    "1 1 0.2 0.2 0.2 3\n2 1 0.7 0.7 0.3 3\n3 2 0.5 0.1 0.8 2\n"
)
SPHERES = "x [um],y [um],z [um],diameter [um]\n1,1,1,5\n9,1,9,5\n1,9,9,5\n9,9,1,5\n5,5,5,6\n"
BED = """
voxel_size = 1e-6
coating.thickness = 1e-7
bridges = { radius = 2.5e-6, phase = "binder" }
phase.binder = { porosity = 0.5, conductivity = 100 }
[spheres]
file = "bed.dump"
timestep = 10
unit = 1e-6
through = "z"
periodic = ["x", "y"]
box = { x = [0, 10], y = [0, 10], z = [0, 10] }
window.z = [1, 9]
types = { 1 = "active", 2 = "binder" }
"""
AGEING = """
steps = ["Rest for 1 s", { repeat = 2, steps = ["Discharge at 1C"] }]
termination = ["80% capacity"]
check_up = ["Rest for 1 s"]
keep_every = 2
image = { voxel_size = 1e-6, porous = [[2, 0.5, 0.1]], negative.flip = true }
resolved = { cells.negative = 2, anisotropy = [0.1, 1], contacts = "block", materials.a = [1] }
sweep = { temperature = [290, 300], "cell.negative.thickness" = [7e-5] }
[cell]
base = "kokam"
negative.coating = { porosity = [0.3, 0.2], transport = [0.2, 0.1], surface_area = [2e5, 1e5] }
negative.particles.sei = { law = "reaction", exchange_current_density = 1e-8 }
negative.particles.plating.decay_rate = 1e-4
[cell.positive.particles]
hysteresis = { lithiation = "4.4 - x", delithiation = "4.5 - x", decay_constant = 9 }
"""
WOUND = """
cell = "lgm50"
model = "p3d"
thermal = "field"
solver = { preset = "direct", petsc_options.ksp_rtol = 1e-6 }
[wound]
inner_radius = 2e-3
outer_radius = 4e-3
height = 0.065
negative_collector = { thickness = 12e-6, tabs = [{ edge = "outer" }] }
positive_collector.thickness = 16e-6
[heat]
heat_capacity = 2.2e6
conductivity = { negative = [[1.1, 0], [0, 8]], separator = 0.3, positive = 1.6 }
cooling = [{ on = "faces", coefficient = 0.2 }, { on = "tabs", temperature = 293 }]
"""
FIT = """
cell = "kokam"
[fit]
parameters = ["cell.negative.particles.rate_constant", "cell.resistance"]
bounds = { "cell.resistance" = [0.1, 10] }
starts = 2
test = [
    { steps = ["Follow log.gz"], soc = 1, weight = 2, name = "pulse" },
    { spectrum = "z.csv", temperature = 300, keep_out = true },
]
"""
LOG = pd.DataFrame({"Time [s]": [0, 1, 2.5], "Current [A]": [1, 1, -2], "Voltage [V]": 3.7})
IMAGE = (np.random.default_rng(1).random((4, 5, 6)) > 0.7).astype(np.uint8)


def write_samples(folder):
    """One sound file of each kind."""
    texts = {"bed.dump": DUMP, "bed.csv": SPHERES, "bed.toml": BED, "fit.toml": FIT}
    for name, text in (texts | {"ageing.toml": AGEING, "wound.toml": WOUND}).items():
        (folder / name).write_text(text)
    for name in ("state_v1", "solution_v1", "spectrum_v1", "logs"):
        shutil.copytree(DATA / name, folder / name)
    for path in (*DATA.glob("properties_*.json"), DATA / "pouch_v1.toml", DATA / "cell_v1.msh"):
        shutil.copy(path, folder)
    LOG.to_excel(folder / "log.xlsx", index=False)
    LOG.to_parquet(folder / "log.parquet")
    LOG.to_csv(folder / "log.gz", index=False, compression={"method": "gzip", "mtime": 0})
    (folder / "bed.gz").write_bytes(gzip.compress(DUMP.encode(), mtime=0))
    np.savez_compressed(folder / "image.npz", labels=IMAGE)
    savemat(folder / "image.mat", {"labels": IMAGE})
    savemat(folder / "z.mat", {"f": [1, 10, 100], "Z": [3 - 2j, 2 - 1j, 1 - 0.5j]})
    shutil.copy(DATA / "spectrum_v1" / "measured.csv", folder / "z.csv")
    nrrd.write(str(folder / "image.nrrd"), IMAGE, {"spacings": [1, 1, 2], "units": ["um"] * 3})
    mrcfile.write(folder / "image.mrc", IMAGE.astype(np.int8), voxel_size=1e4)
    with h5py.File(folder / "image.h5", "w") as file:
        file.create_dataset("labels", data=IMAGE, compression="gzip")
    corners = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    cells, labels = np.array([[0, 1, 2], [1, 3, 2]]), {"region": np.array([1, 2], np.int32)}
    for _, path in time_series(folder / "fields.pvd", np.arange(2.0), "fields_{}.vtu"):
        Grid(corners, cells, LAGRANGE["triangle"], labels).write(path, {"c": corners[:, 0]})
    with_slab(
        open_image(IMAGE, ImageOptions()),
        MPI.COMM_SELF,
        lambda slab: write_fields(folder / "image.pvti", slab, 1e-6, {"label": IMAGE}, ""),
        periodic=False,
    )


def follow(path):
    parse_step(f'Follow "{path}"')


def image(path):
    open_image(path, ImageOptions()).read([0])


def fields(path):
    found = fb.load_fields(path)
    for name in found.names:
        found.function(name, 0)


def solution(path):
    found = fb.load_solution(next(each for each in path.parents if each.name.endswith("_v1")))
    found._repr_html_()


# By its kind: the files that are damaged, and what reads them.
FILES = {
    "spheres": (["bed.dump", "bed.csv", "bed.gz", "bed.toml"], read_bed_or_mesh),
    "case": (["ageing.toml", "wound.toml", "pouch_v1.toml"], fb.read_case),
    "fit": (["fit.toml"], read_fit),
    "log": (["logs/*"], follow),
    "packed log": (["log.*"], follow),
    "image": (["image.npz", "image.mat", "image.nrrd", "image.mrc", "image.h5"], image),
    "properties": (["properties_*.json"], fb.homogenise),
    "solution": (["solution_v1/*", "state_v1/*.*", "state_v1/state/*"], solution),
    "spectrum": (["z.mat", "z.csv"], fb.read_spectrum),
    "saved spectrum": (["spectrum_v1/*"], lambda path: fb.load_spectrum(path.parent)),
    "fields": (["fields.pvd", "fields_1.vtu", "image.pvti"], fields),
    "mesh": (["cell_v1.msh"], read_bed_or_mesh),
}
TEXTS = {
    "step": (STEPS, parse_step),
    "termination": (TERMINATIONS, parse_termination),
    "label": (LABELS, label_and_unit),
    "clock": (CLOCKS, lambda text: (clock_seconds(row := text.split("\n")), date_seconds(row))),
}


def damaged(path, random):
    """A document keeps its syntax, and an archive its checksums, so that the damage goes deep."""
    raw = path.read_bytes()
    if raw.startswith(b"PK") and random.random() < 0.7:
        packed = io.BytesIO()
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(packed, "w") as new:
            chosen = random.choice(old.namelist())
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, damaged_bytes(part, random) if name == chosen else part)
        return packed.getvalue()
    if path.suffix == ".toml":
        return toml(damaged_document(tomllib.loads(raw.decode()), random)).encode()
    if path.suffix == ".json":
        return json.dumps(damaged_document(json.loads(raw), random)).encode()
    return damaged_bytes(raw, random)


def attempt(read, given):
    def hang(*_):
        pytest.fail(f"there is no answer after {PATIENCE} s")

    signal.signal(signal.SIGVTALRM, hang)
    signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
    try:
        read(given)
    except fb.InputError as error:
        assert str(error)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def files_of(kind, folder):
    return sorted(path for pattern in FILES[kind][0] for path in folder.glob(pattern))


def try_file(kind, folder, random):
    path = random.choice(files_of(kind, folder))
    sound = path.read_bytes()
    path.write_bytes(damaged(path, random))
    try:
        attempt(FILES[kind][1], path)
    finally:
        path.write_bytes(sound)


def try_text(kind, random):
    samples, read = TEXTS[kind]
    attempt(read, damaged_text(random.choice(samples), random, " ".join(samples).split()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    write_samples(found := tmp_path_factory.mktemp("samples"))
    return found


SEEDS = st.integers(0, 2**32).map(Random)


@pytest.mark.parametrize("kind", [kind for kind in FILES if kind != "log"])
def test_the_samples_are_sound(kind, folder):
    for path in files_of(kind, folder):
        FILES[kind][1](path)


@pytest.mark.parametrize("kind", [kind for kind in FILES if kind != "mesh"])
@given(SEEDS)
def test_a_damaged_file_is_read_or_refused(kind, folder, random):
    try_file(kind, folder, random)


@settings(max_examples=settings().max_examples // 30)  # each starts a process for gmsh
@given(SEEDS)
def test_a_damaged_mesh_is_read_or_refused(folder, random):
    try_file("mesh", folder, random)


@pytest.mark.parametrize(
    ("name", "old", "new", "read", "message"),
    [
        ("image.mat", b"\2\0\0\0x\0", b"\xff\0\0\0x\0", image, "array of numbers"),
        ("z.mat", b"\t\0\0\0\x18", b"\xff\0\0\0\x18", fb.read_spectrum, "array of numbers"),
        ("image.pvti", b'Spacing="1e-06', b'Spacing="0', fields, "flat"),
        ("image.pvti", b'Spacing="1e-06', b'Spacing="nan', fields, "not finite"),
        ("bed.csv", b"5,6", b"5,1e308", read_bed_or_mesh, "line 6"),
        ("state_v1/timeseries.csv", b",", b";", solution, "timeseries.csv must be as it was"),
        ("state_v1/timeseries.csv", b"Time", b"Tim", solution, "no column"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damage_that_is_seldom_drawn_is_refused(name, old, new, read, message, folder, tmp_path):
    path = shutil.copytree(folder, tmp_path / "copy") / name
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(fb.InputError, match=message):
        read(path)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("state_v1/state/part-0.npz", lambda path: read_state(path.parents[1])),
        ("state_v1/timeseries.csv", solution),
        ("fields_1.vtu", fields),
        ("image.npz", image),
    ],
)
def test_a_file_that_would_not_fit_in_memory_is_not_read(name, read, folder, monkeypatch):
    monkeypatch.setattr("fem_battery.support.memory.available_memory", lambda ranks: 100)
    with pytest.raises(fb.InputError, match="GB of memory"):
        read(folder / name)


@pytest.mark.parametrize("kind", TEXTS)
@given(SEEDS)
def test_damaged_words_are_read_or_refused(kind, random):
    try_text(kind, random)
