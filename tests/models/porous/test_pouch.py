"""The cell model in 2D and 3D, against P2D, exact resistances and its own symmetries."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from cell_meshes import write_cell
from scipy.spatial.transform import Rotation
from vtk_files import read_vtu

import fem_battery as fb
from fem_battery.models.porous import distributed

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

COARSE = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=3, radial_degree=3)
THERMAL = fb.Thermal(
    density=2000, specific_heat=1000, volume=1.5e-6, surface_area=1e-3, heat_transfer_coefficient=10
)
KOKAM = replace(fb.load_cell("kokam"), thermal=THERMAL, resistance=1e-4)
TILTED = np.array([[0.162, 0.1, 0.05], [0.1, 0.3, 0.02], [0.05, 0.02, 0.25]])
PULSE = "Discharge at 4C for 60 s"
SAME = 2e-5  # V: the agreement that is promised between models of one cell


def run(model, steps=PULSE, cell=KOKAM, resolution=COARSE, **options):
    return fb.simulate(cell, steps, model=model, resolution=resolution, period=10, **options)


def tabbed(**changes):
    foils = {
        "negative_collector": fb.Collector(thickness=2e-6, tabs=fb.Tab(centre=0.02, width=0.02)),
        "positive_collector": fb.Collector(thickness=3e-6, tabs=fb.Tab(centre=0.07, width=0.02)),
    }
    return fb.Pouch(**{"elements": 3, **foils, **changes})


def with_tensors(transport, conductivity=14):
    negative = replace(KOKAM.negative, transport=transport, conductivity=conductivity)
    return replace(KOKAM, negative=negative)


@pytest.mark.parametrize("model", ["p3d", "p4d"])
def test_a_uniform_patch_is_p2d_even_with_tilted_flakes_and_heat(model):
    steps = [PULSE, "Charge at 1 W for 20 s", "Hold at 4 V for 20 s", "Rest for 20 s"]
    options = {"cell": with_tensors(TILTED), "thermal": "lumped", "kinetics": "bounded"}
    flat, found = run("p2d", steps, **options), run(model, steps, **options)
    assert found.voltage == pytest.approx(flat.voltage, abs=SAME)
    assert found["Temperature [K]"] == pytest.approx(flat["Temperature [K]"], abs=1e-3)
    for name in (name for name in flat.series if name.endswith(("[V]", "[W]"))):
        assert found[name] == pytest.approx(flat[name], abs=5 * SAME), name
    assert found.profiles.x == pytest.approx(flat.profiles.x, rel=1e-9)
    for name in ("electrolyte_concentration", "solid_potential"):
        ours, theirs = (getattr(each.profiles, name)[-1] for each in (found, flat))
        assert ours == pytest.approx(theirs, rel=1e-4, abs=SAME, nan_ok=True)
    for ours, theirs in zip(found.profiles.particles, flat.profiles.particles, strict=True):
        assert ours.stoichiometry[-1] == pytest.approx(theirs.stoichiometry[-1], abs=1e-4)

    # With no gradient in the plane, the current runs along B's first column.
    current = found.fields["Ionic current [A/m2]"][0][found.fields.points[:, 0] < 70e-6]
    direction = TILTED[0, : current.shape[1]] / TILTED[0, 0]
    assert current.mean(axis=0) / current[:, 0].mean() == pytest.approx(direction, abs=0.01)


HALF = replace(KOKAM, negative=fb.LithiumMetal(exchange_current_density=10), min_voltage=3.0)


@pytest.mark.parametrize("model", [fb.P3D(), fb.P4D(fb.Pouch(elements=(2, 1)))])
def test_a_uniform_half_cell_is_p2d(model):
    steps = ["Discharge at 4C for 20 s", "Hold at 4.1 V for 5 s"]
    flat, found = (run(each, steps, HALF, thermal="lumped") for each in ("p2d", model))
    for name in (name for name in flat.series if name.endswith(("[V]", "[W]", "[K]"))):
        assert found[name] == pytest.approx(flat[name], abs=5 * SAME), name
    assert found.lithium_drift < 1e-12


def test_each_part_of_a_half_cells_lithium_passes_its_own_current():
    """Two wide stripes under a hold are two cells in parallel. Their elements differ in width."""
    zone, step = fb.Zone(region="separator", y=(0, 0.03), transport=0.01), "Hold at 4 V for 5 s"
    plain = replace(HALF, resistance=0)  # which the stripes would share
    clogged = replace(plain, separator=replace(HALF.separator, transport=0.01))
    parts = np.array([run("p2d", step, cell).current for cell in (clogged, plain)])
    found = run(fb.P3D(fb.Pouch(height=0.1, elements=2), zone), step, plain)
    assert parts[0, -1] < 0.8 * parts[1, -1]
    assert found.current == pytest.approx([0.3, 0.7] @ parts, rel=1e-3)  # a few tolerances
    assert len(next(iter(found.figures.values()))().axes) == 12  # no map of the anode


def test_the_default_patch_has_the_default_p2d_voltage():
    voltages = [run(model, resolution=None).voltage for model in ("p2d", "p3d")]
    assert voltages[1] == pytest.approx(voltages[0], abs=SAME)
    assert fb.P4D().resolution == fb.Resolution()


@pytest.mark.parametrize(
    ("model", "across", "simplex"),
    [
        (fb.P3D, ([0, 8, 20],), True),
        (fb.P4D, ([0, 10], [0, 10]), True),
        (fb.P4D, ([0, 40, 100], [0, 50]), False),
    ],
)
def test_a_users_uniform_mesh_gives_the_p2d_voltage(model, across, simplex, tmp_path):
    ends = {"negative": (0, 74, 9), "separator": (74, 94, 3), "positive": (94, 148, 9)}
    layers = {name: np.linspace(*each) for name, each in ends.items()}
    path = write_cell(tmp_path / "cell.msh", layers=layers, across=across, simplex=simplex)
    tight = replace(COARSE, tolerance=1e-5)
    found = run(model(fb.MeshFile(path, unit=1e-6, patch=True)), resolution=tight)
    flat = run("p2d", resolution=replace(tight, degree=3))
    assert found.voltage == pytest.approx(flat.voltage, abs=SAME)
    assert found.lithium_drift < 1e-12
    assert next(iter(found.figures.values()))().axes


@pytest.mark.parametrize("axes", [2, 3])
def test_rotating_the_mesh_and_the_tensors_together_changes_nothing(axes, tmp_path):
    turn = Rotation.from_euler("xyz", [50, 25, 35] if axes == 3 else [0, 0, 35], degrees=True)
    voltages = []
    for matrix in (np.eye(axes), turn.as_matrix()[:axes, :axes]):
        across = ([0, 40, 100], [0, 50])[: axes - 1]
        path = write_cell(
            tmp_path / "cell.msh",
            across=across,
            simplex=axes == 2,
            move=lambda x, m=matrix: x @ m.T,
        )
        tensor = matrix @ TILTED[:axes, :axes] @ matrix.T
        model = (fb.P3D if axes == 2 else fb.P4D)(fb.MeshFile(path, unit=1e-6, patch=True))
        voltages.append(run(model, cell=with_tensors(tensor, 2 * tensor)).voltage)
    assert voltages[1] == pytest.approx(voltages[0], abs=1e-9)  # rounding
    diagonal = np.diag(np.diag(tensor))
    assert (
        np.abs(run(model, cell=with_tensors(diagonal, 2 * tensor)).voltage - voltages[0]).max()
        > 5e-4
    )


@pytest.mark.parametrize("model", [fb.P3D, fb.P4D])
def test_foils_with_tabs_along_one_edge_add_a_third_of_their_resistance(model):
    height, width, copper, aluminium = 0.06, 0.05, 4e-6 * 5.96e7, 5e-6 * 2e7
    pouch = fb.Pouch(
        height=height,
        width=width,
        negative_collector=fb.Collector(thickness=4e-6),
        positive_collector=fb.Collector(thickness=5e-6, conductivity=2e7),
        elements=(4, 1),
    )
    found, flat = run(model(pouch)), run("p2d")
    current = 4 * KOKAM.capacity * height * width / KOKAM.area
    assert found.current[0] == pytest.approx(current)
    assert "capacity follows" in found.notes[0]
    # The formula takes the current as uniform, which it is to about 1%.
    expected = current * height / width / 3 * (1 / copper + 1 / aluminium)
    assert flat.voltage[0] - found.voltage[0] == pytest.approx(expected, rel=0.01)


def test_a_voltage_hold_with_tabs_and_an_overhang_is_the_same_by_either_solver():
    steps = ["Charge at 3C until 4.1 V", "Hold at 4.1 V for 30 s"]
    direct, columns = (
        run(fb.P4D(tabbed(overhang=1e-3, elements=2), solver=solver), steps, soc=0.8)
        for solver in ("direct", "columns")
    )
    held = columns["Step"] == 2
    assert columns.voltage[held] == pytest.approx(4.1, abs=1e-6)
    assert (np.diff(columns.current[held]) > 0).all()
    assert columns.current[-1] == pytest.approx(direct.current[-1], rel=1e-3)
    assert max(direct.lithium_drift, columns.lithium_drift) < 1e-12

    # The overhang is out of the ions' reach, and the rest of the negative electrode fills.
    y, soc = columns.fields.points[:, 1], columns.fields["Electrode SOC"]
    gain = (soc[-1] - soc[0])[columns.fields.points[:, 0] < 70e-6]
    y = y[columns.fields.points[:, 0] < 70e-6]
    assert np.nanmean(np.abs(gain[y < -9e-4])) < 0.2 * np.nanmean(gain[y > 0])


def test_the_iterative_solver_keeps_the_lithium_when_it_has_to_iterate():
    zone = fb.Zone(region="negative", y=(0, 4e-4), transport=TILTED / 3, porosity=0.2)
    pouch = fb.Pouch(height=1e-3, patch=True, elements=4)
    direct, columns = (run(fb.P3D(pouch, zone, solver)) for solver in ("direct", "columns"))
    assert columns.statistics["krylov_iterations"] > 3 * columns.statistics["linear_solves"]
    assert columns.voltage == pytest.approx(direct.voltage, abs=SAME)
    assert columns.lithium_drift < 1e-12


def test_two_pairs_give_twice_the_capacity(tmp_path):
    model, twice = fb.P3D(tabbed()), replace(KOKAM, pairs=2)
    one = run(model, "Discharge at 1 A", soc=0.3).steps[0].charge
    two = run(model, "Discharge at 2 A", twice, soc=0.3).steps[0].charge
    assert two == pytest.approx(2 * one, rel=1e-4)

    # Both pairs in one mesh, back to back on a positive foil whose edge is the terminal.
    def mirrored(name, centre):
        terminals = {"positive_terminal": "negative_terminal", "tab": "positive_terminal"}
        return terminals.get(name, name.rstrip("2"))

    layers = {"negative": [0, 44, 74], "separator": [74, 94], "positive": [94, 116, 148]}
    single = write_cell(tmp_path / "one.msh", layers=layers, across=([0, 50],))
    layers |= {"positive_collector": [148, 158]}
    layers |= {
        f"{n}2": [306 - x for x in layers[n][::-1]] for n in ("positive", "separator", "negative")
    }
    double = write_cell(
        tmp_path / "two.msh",
        layers=layers,
        across=([0, 50],),
        names=mirrored,
        tab="positive_collector",
    )
    one, two = (
        run(fb.P3D(fb.MeshFile(path, unit=1e-6, width=1.0)), "Discharge at 6C", soc=0.3).steps[0]
        for path in (single, double)
    )
    assert two.charge == pytest.approx(2 * one.charge, rel=1e-3)


def test_a_zone_over_a_whole_region_is_that_regions_property():
    pouch = fb.Pouch(height=1e-4, patch=True, elements=2)
    graded = fb.Zone(
        region="negative",
        transport=lambda points: (1 + points[:, 0, None, None] / 74e-6) * TILTED / 2,
        conductivity=TILTED,
    )
    cell = with_tensors(lambda s: (1 + np.asarray(s)[..., None, None]) * TILTED / 2, TILTED)
    zoned, whole = run(fb.P3D(pouch, graded)), run(fb.P3D(pouch), cell=cell)
    assert zoned.voltage == pytest.approx(whole.voltage, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "shape", "share"), [(fb.P3D, "grooves", 0.4), (fb.P4D, "holes", 0.16)]
)
def test_channels_swap_electrode_for_electrolyte(model, shape, share):
    cut = fb.Channels(electrode="negative", pitch=1e-4, width=4e-5, depth=0.7, shape=shape)
    step, volume = "Discharge at 1C for 1 s", 0.7 * share * 74e-6 * KOKAM.area
    found, flat = run(model(fb.Pouch(channels=cut, elements=1)), step), run("p2d", step)
    particles = KOKAM.negative.particles[0]
    held = (
        KOKAM.negative.sites(particles)
        / 74e-6
        * KOKAM.initial_stoichiometry("negative", particles.material)
    )
    lost = flat["Total lithium [mol]"][0] - found["Total lithium [mol]"][0]
    assert lost == pytest.approx(volume * (held - 1000 * (1 - 0.329)), rel=1e-9)
    assert f"{0.7 * share:.1%}" in found.notes[0]


def test_only_free_unknowns_are_counted():
    # Two lines of 10 nodes, 8 with a particle of 10 radii. Along a line, each electrolyte flux has
    # 9 unknowns and the solid's 8; between the lines there is one for each scalar.
    scalars, particles = 2 * 10 + 8, 8 * 10
    found = run(fb.P3D(fb.Pouch(elements=1)), "Rest for 1 s").statistics["unknowns"]
    assert found == 2 * (scalars + 2 * 9 + 8 + particles) + scalars + 4


def test_snapshots_past_the_memory_limit_keep_only_their_profiles(monkeypatch):
    monkeypatch.setattr(distributed, "FIELD_BYTES", 10 * 4 * 10 * 20)  # ten frames of 20 nodes
    found = run(fb.P3D(fb.Pouch(elements=1)), profile_period=1)
    assert found.profiles.time.size == 61
    assert 4 < found.fields.time.size <= 10
    assert found.fields.time[[0, -1]].tolist() == [0, 60]
    assert np.diff(found.fields.time).max() < 20


def test_paraview_files_hold_the_fields_at_vtks_points(tmp_path):
    found = run(fb.P4D(tabbed(elements=1)), "Discharge at 1C for 2 s")
    found.save(tmp_path, report=False)
    last = tmp_path / ElementTree.parse(tmp_path / "fields.pvd").findall(".//DataSet")[-1].get(
        "file"
    )
    arrays = read_vtu(last)
    points, potential = arrays["points"], arrays["Solid potential [V]"][:, 0]
    corners = points[arrays["connectivity"].reshape(-1, 8)]
    loop = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
    assert (corners - corners[:, :1]) / np.ptp(corners, axis=1)[:, None] == pytest.approx(
        np.broadcast_to(loop, corners.shape), abs=1e-9
    )
    series = KOKAM.resistance * KOKAM.capacity / KOKAM.area
    foil = potential[points[:, 0] > 149e-6]
    assert foil == pytest.approx(found.voltage[-1] + series, abs=5e-3)  # the foil's own drop
    assert np.isnan(potential[np.repeat(arrays["Region"][:, 0] == 2, 8)]).all()


def test_a_tabbed_pouch_agrees_with_pybamms_two_plus_one_model(data):
    # PyBaMM 26.10, converged as benchmarks/pouch_agreement.py describes. The foils cost 17 mV.
    expected = [4.021525, 3.64075]
    foils = {
        f"{side}_collector": fb.Collector(thickness=thickness, tabs=fb.Tab(centre=z, width=0.04))
        for side, thickness, z in (("negative", 5e-6, 0.06), ("positive", 7.5e-6, 0.14))
    }
    model = fb.P4D(fb.Pouch(height=0.3, width=0.2, elements=7, **foils))
    found = run(model, "Discharge at 2C for 500 s", data / "bpx" / "nmc_pouch_v1.json")
    assert found.voltage[[0, -1]] == pytest.approx(expected, abs=1e-3)  # the promise
