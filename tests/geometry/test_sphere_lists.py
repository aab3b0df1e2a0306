"""Lists of spheres as DEM codes and people write them, and the neighbour lists of large cells."""

import gzip
import itertools
import re
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.geometry.files import read_bed_or_mesh, read_geometry
from fem_battery.geometry.meshing.mesher import mesh_cell
from fem_battery.geometry.unit_cell import cell, packing
from fem_battery.geometry.unit_cell.neighbours import close_balls

# In µm, and in a box from LOW to LOW + SIDES.
LOW, SIDES = np.array([-10.0, 0, 5]), np.array([20.0, 24, 28])
CENTRES = LOW + SIDES * np.array(list(itertools.product((0.25, 0.75), repeat=3)))
RADII = 4 + np.arange(8) / 4
BOX = "box = { x = [-10, 10], y = [0, 24], z = [5, 33] }\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(*columns, gap=" "):
    return "".join(gap.join(f"{x:.10g}" for x in row) + "\n" for row in np.column_stack(columns))


def frame(names="x y z radius", body=None, *, step=0, bounds="pp pp pp", box=None):
    body = rows(CENTRES, RADII) if body is None else body
    return (
        f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{body.count(chr(10))}\n"
        f"ITEM: BOX BOUNDS {bounds}\n{box or rows(LOW, LOW + SIDES)}ITEM: ATOMS {names} \n{body}"
    )


MICRO = "ITEM: UNITS\nmicro\n"
TYPED = MICRO + frame("type x y z radius", rows(1 + np.arange(8) % 2, CENTRES, RADII))
CSV = "x,y,z,radius\n" + rows(CENTRES, RADII, gap=",")


def read(content, keys=None):
    raw = content.encode() if isinstance(content, str) else content
    path = Path("dump100.bed" if raw[:2] == b"\x1f\x8b" or b"ITEM" in raw else "bed.csv")
    path.write_bytes(raw)
    if keys is not None:
        Path("bed.toml").write_text(f'[spheres]\nfile = "{path}"\n{keys}')
    return read_bed_or_mesh(path if keys is None else Path("bed.toml"))


def spheres(bed):
    return 1e6 * np.array([[*p.centre, p.half_widths[0]] for p in bed.cell.particles])


def assert_is_the_list(bed):
    np.testing.assert_allclose(spheres(bed), np.column_stack([CENTRES - LOW, RADII]))
    np.testing.assert_allclose(bed.size, 1e-6 * SIDES)
    assert bed.periodic


@pytest.mark.parametrize(
    "dump",
    [
        MICRO + frame(),
        gzip.compress((MICRO + frame()).encode(), mtime=0),
        ("\ufeff" + MICRO + frame()).replace("\n", "\r\n"),
        MICRO + frame("diameter vx z y x", rows(2 * RADII, RADII, CENTRES[:, ::-1])),
        MICRO + frame("xs ys zs radius", rows((CENTRES - LOW) / SIDES, RADII)),
        MICRO + frame("xsu ysu zsu radius", rows((CENTRES - LOW) / SIDES - 2, RADII)),
        MICRO + frame("xu yu zu radius", rows(CENTRES + 3 * SIDES, RADII)),
        MICRO + frame(body="") + "ITEM: TIME\n0.5\n" + frame(step=10),
        MICRO + frame(bounds="xy xz yz pp pp pp", box=rows(LOW, LOW + SIDES, 0 * LOW)),
        MICRO + frame(bounds="abc origin pp pp pp", box=rows(np.diag(SIDES), LOW)),
        frame(  # as LIGGGHTS writes it, in metres
            "id type type x y z radius",
            rows(np.arange(8), np.ones((8, 2)), 1e-6 * CENTRES, 1e-6 * RADII),
            box=rows(1e-6 * LOW, 1e-6 * (LOW + SIDES)),
        ),
    ],
    ids=itertools.count(),
)
def test_every_layout_of_a_dump_gives_the_same_spheres(dump):
    assert_is_the_list(read(dump))


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        (CSV, "unit = 1e-6"),
        (CSV.partition("\n")[2], 'unit = 1e-6\ncolumns = ["x", "y", "z", "r"]'),
        ("# x y z r\n" + rows(CENTRES, RADII), "unit = 1e-6"),
        (
            '"radius","Points:0","Points:1","Points:2"\n' + rows(RADII, CENTRES, gap=","),
            "unit = 1e-6",
        ),
        ("x_um,y_um,z_um,Diameter (nm)\n" + rows(CENTRES, 2e3 * RADII, gap=","), ""),
        (
            f"Bed 3\n\nX;Y;Z;Radius\nµm;µm;µm;µm\n{rows(CENTRES, RADII, gap=';')}".replace(
                ".", ","
            ).encode("cp1252"),
            "",
        ),
    ],
    ids=itertools.count(),
)
def test_every_way_to_save_a_table_gives_the_same_spheres(table, keys):
    assert_is_the_list(read(table, f"{BOX}periodic = true\n{keys}"))


def test_the_notes_say_what_was_chosen_and_what_was_left():
    first = frame("id x y z radius vx", rows(np.arange(8), CENTRES, 0.5 * RADII, RADII))
    dump = MICRO + first + TYPED.replace("TIMESTEP\n0", "TIMESTEP\n50")
    last = " ".join(read(dump).notes)
    assert "timestep 50, one of 2 frames" in last and "All 2 types are taken as active" in last
    # Along x the centres are 10 apart each way round, and only radii of 4.75 and 5.75, and of 4.5
    # and 5.5, reach that far. The second pair just touches.
    assert "overlap: 2, by a median of 10.53%" in last
    early = read(dump, "timestep = 0")
    np.testing.assert_allclose(spheres(early)[:, 3], 0.5 * RADII)
    assert "not used: vx" in " ".join(early.notes) and "No spheres overlap." in early.notes


def test_types_become_phases_and_the_through_axis_comes_first():
    keys = 'through = "z"\ntypes = { 1 = "active", 2 = "binder" }\n[phase.binder]\nporosity = 0.5'
    bed = read(TYPED, keys)
    assert [p.phase for p in bed.cell.particles] == 4 * ["active", "binder"]
    assert bed.cell.phases[1].porosity == 0.5
    np.testing.assert_allclose(spheres(bed)[:, :3], (CENTRES - LOW)[:, [2, 0, 1]])
    np.testing.assert_allclose(1e6 * bed.size, [28, 20, 24])


def test_a_table_with_no_box_spans_its_centres_with_a_warning():
    with pytest.warns(fb.ModelWarning, match="span of the centres"):
        bed = read("x [um],y [um],z [um],r [um]\n" + rows(CENTRES, RADII, gap=","))
    np.testing.assert_allclose(1e6 * bed.size, SIDES / 2)
    assert not bed.periodic


TALL = MICRO + frame(bounds="pp pp ff", box=rows(LOW, LOW + SIDES * [1, 1, 4]))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (frame(), None, "does not give its unit"),
        (TALL, None, "far from any sphere"),
        (TALL, "window = { z = [0, 30] }", "outside the box"),
        (TALL, "window = { z = [90, 100] }", "no sphere is in"),
        (TALL, "window = { z = [30, 10] }", "from low to high"),
        (TALL, "timestep = 7", "no frame has timestep 7"),
        (TALL, "windw = {}", "Did you mean 'window'"),
        (TALL[:-20], None, "cut short"),
        (gzip.compress(TALL.encode() * 900, mtime=0)[:-9], "", "cannot be read"),
        (TALL.replace("ATOMS\n8", "ATOMS\n8000000"), None, "the limit is"),
        (TALL.replace("ATOMS\n8", "ENTRIES\n8"), None, "a dump of atoms"),
        (TALL.replace("radius", "mass"), None, "Give the spheres' size once"),
        (TALL.replace(" 4.25", " -4.25"), None, "line 13: 'radius' is -4.25"),
        (TALL.replace(" 4.25", " nan"), None, "line 13: 'radius' is 'nan'"),
        (MICRO + frame(bounds=""), None, "which axes are periodic"),
        (MICRO + frame(bounds="xy xz yz", box=rows(LOW, LOW + SIDES, [2, 0, 0])), "", "triclinic"),
        (MICRO + frame(body=rows(CENTRES, 2 * RADII)), None, "not diameters"),
        (MICRO + frame("id x y z radius", rows(np.ones(8), CENTRES, RADII)), None, "ids repeat"),
        (TYPED, 'types = { 1 = "active" }', "the file's types are 1, 2"),
        (TYPED, 'types = { 1 = "active", 2 = "bindr" }', "Did you mean 'binder'"),
        (CSV.partition("\n")[2], None, "radius cannot be told from a diameter"),
        ("id,x,y,z,r\n1,0,0,0,1\n2,2,2,2,1\nSpare,1,1,1,1\n", None, "line 4: 'id' is 'Spare'"),
        (CSV.replace("z", "w"), None, "needs a column z"),
        (CSV.replace("radius", "radius [um]"), None, "'x' has no unit"),
        (CSV, "unit = 1e-6\nperiodic = true", "need their box"),
    ],
    ids=itertools.count(),
)
def test_what_is_ambiguous_or_damaged_is_refused_by_name(content, keys, message):
    with pytest.raises(fb.InputError, match=re.escape(message)):
        read(content, keys)


def test_only_a_periodic_list_of_few_enough_spheres_is_meshed(monkeypatch):
    read(TALL, "window = { z = [5, 33] }")
    with pytest.raises(fb.InputError, match="only a whole box that is periodic"):
        read_geometry(Path("bed.toml"))
    read(TYPED, "")
    with pytest.warns(fb.ModelWarning, match="lists 8 spheres"):
        whole = read_geometry(Path("bed.toml"))
    monkeypatch.setattr(cell, "MAX_MESHED", 7)
    with pytest.raises(fb.InputError, match="8 particles; the limit is 7"):
        mesh_cell(whole, degree=1, resolution=6)


def test_neighbour_lists_find_the_pairs_that_trying_every_one_does():
    random, size = np.random.default_rng(0), np.array([3.0, 4, 5])
    centres, radii = size * random.uniform(-1, 2, (40, 3)), random.choice([0.2, 0.5, 1.2], 40)
    i, j, shift = close_balls(centres, radii, size, 0.3)
    found = np.linalg.norm(centres[j] + shift - centres[i], axis=1)
    a, b = np.triu_indices(40, 1)
    shifts = size * np.array(list(itertools.product(range(-4, 5), repeat=3)))[:, None]
    every = np.linalg.norm(centres[b] + shifts - centres[a], axis=-1)
    np.testing.assert_allclose(np.sort(found), np.sort(every[every < radii[a] + radii[b] + 0.3]))


def test_a_packing_by_neighbour_lists_is_pushed_apart_at_its_porosity(monkeypatch):
    monkeypatch.setattr(packing, "MAX_MESHED", 10)
    packed = fb.Packing(40, porosity=0.5, radius=1e-6, spread=0.2)
    centres = np.array([p.centre for p in packed.particles])
    radii = np.array([p.half_widths[0] for p in packed.particles])
    # Spheres jam only near a porosity of 0.36, so here none need overlap.
    assert not len(close_balls(centres, radii, packed.size)[0])
    assert 4 / 3 * np.pi * (radii**3).sum() / packed.size.prod() == pytest.approx(0.5)


def test_a_given_box_does_not_rescale_a_dumps_scaled_coordinates():
    keys = "box = { z = [5, 30] }\nperiodic = false"
    scaled = frame("xs ys zs radius", rows((CENTRES - LOW) / SIDES, RADII))
    found, plain = (spheres(read(MICRO + each, keys)) for each in (scaled, frame()))
    np.testing.assert_allclose(found, plain)
