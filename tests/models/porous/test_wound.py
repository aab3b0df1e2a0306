"""Wound cells, against the flat cell, exact resistances and the spiral's own geometry."""

from dataclasses import replace

import numpy as np
import pytest
import ufl

import fem_battery as fb

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

COARSE = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=3, radial_degree=3)
ROUGH = fb.Resolution(elements=(1, 1, 1), degree=1, radial_elements=1, tolerance=1e-3)
KOKAM = fb.load_cell("kokam")
COPPER, ALUMINIUM, PAIR = 10e-6, 16e-6, 148e-6
PITCH = 2 * PAIR + COPPER + ALUMINIUM
INNER, OUTER, TOP, BOTTOM = (fb.Tab(edge=each) for each in ("inner", "outer", "top", "bottom"))


def roll(negative=TOP, positive=TOP, **changes):
    given = {"inner_radius": 2e-3, "height": 0.06, "turns": 1.25, "elements": (4, 1)}
    given["negative_collector"] = fb.Collector(thickness=COPPER, tabs=negative)
    given["positive_collector"] = fb.Collector(thickness=ALUMINIUM, tabs=positive)
    return fb.Wound(**given | changes)


def run(model, steps="Discharge at 3C for 0.01 s", cell=KOKAM):
    return fb.simulate(cell, steps, model=model, resolution=COARSE, period=20)


def test_a_spiral_tends_to_the_flat_cell_as_the_square_of_its_curvature():
    step = "Discharge at 3C for 100 s"
    flat = run("p2d", step)
    rolls = [run(fb.P3D(roll(inner_radius=r, height=1e-4)), step) for r in (4e-3, 8e-3, 0.2)]
    tight, wider, widest = (abs(each.voltage - flat.voltage).max() for each in rolls)
    # The first order cancels between a foil's two sides. The mean radius is 0.35 mm more.
    assert tight / wider == pytest.approx((8.35 / 4.35) ** 2, rel=0.03)
    assert widest < 1e-7 < wider
    assert rolls[0].lithium_drift < 1e-12
    assert rolls[2].profiles.x == pytest.approx(flat.profiles.x)
    salt = rolls[2].profiles.electrolyte_concentration[-1]
    assert salt == pytest.approx(flat.profiles.electrolyte_concentration[-1], rel=1e-5)


def test_the_mesh_is_the_spiral_and_holds_its_area_of_electrode():
    turns, radius = 2.6, 2e-3
    found, flat = run(fb.P3D(roll(turns=turns))), run("p2d")
    # The length of an Archimedean spiral, by its mean radius.
    area = 2 * 0.06 * 2 * np.pi * turns * (radius + COPPER / 2 + PITCH * (1 + turns) / 2)
    for name in ("Total lithium [mol]", "Current [A]"):
        assert found[name][0] / flat[name][0] == pytest.approx(area / KOKAM.area, rel=1e-9)
    distances = np.hypot(*found.fields.points.T)
    outside = radius + COPPER + (turns + 1) * PITCH
    assert (distances.min(), distances.max()) == pytest.approx((radius, outside), abs=1e-6)

    # Each way of giving the size, and the area shared among pairs.
    by_radius = run(fb.P3D(roll(turns=None, outer_radius=outside)))
    cell = replace(KOKAM, area=area / 2, pairs=2, capacity=KOKAM.capacity * area / KOKAM.area)
    for other in (by_radius, run(fb.P3D(roll(turns=None)), cell=cell)):
        assert other.current[0] == pytest.approx(found.current[0], rel=1e-9)
        assert other.voltage == pytest.approx(found.voltage, abs=1e-7)


@pytest.mark.parametrize(
    ("model", "tabs", "share"),
    [
        (fb.P3D, [INNER], 1),
        (fb.P4D, [OUTER], 1),
        (fb.P3D, [INNER, OUTER], 1 / 4),
        (fb.P4D, [TOP], 1),
        (fb.P3D, [TOP], 1),
        (fb.P3D, [TOP, BOTTOM], 1 / 4),
    ],
)
def test_a_foil_adds_a_third_of_its_resistance_along_the_currents_path(model, tabs, share):
    ideal = fb.Collector(thickness=ALUMINIUM, conductivity=1e12)
    shape = roll(positive=tabs, negative_collector=ideal, inner_radius=8e-3, elements=(4, 2))
    found, flat = run(model(shape)), run(fb.P3D(replace(shape, positive_collector=ideal)))
    length = 2 * np.pi * 1.25 * (8e-3 + 1.125 * (2 * PAIR + 2 * ALUMINIUM))
    path, breadth = (0.06, length) if TOP in tabs else (length, 0.06)
    expected = share * found.current[0] * path / breadth / (3 * ALUMINIUM * 3.77e7)
    # The formula takes the current as uniform, which it is to about 1%.
    assert flat.voltage[0] - found.voltage[0] == pytest.approx(expected, rel=0.01)


def test_the_negative_foil_carries_one_coatings_current_in_its_first_and_last_turns():
    ideal = fb.Collector(thickness=ALUMINIUM, conductivity=1e12)
    shape = roll(OUTER, positive_collector=ideal, inner_radius=0.02, turns=2)
    poor = replace(shape.negative_collector, conductivity=1e9)
    found, flat = run(fb.P3D(replace(shape, negative_collector=poor))), run("p2d")
    # The current rises from 0 to 1/4, 3/4 and all of it, over three turns.
    turns = 2 * np.pi * (0.02 + PITCH * np.array([0.5, 1.5, 2.5]))
    expected = found.current[0] * (turns @ [1, 13, 37]) / 48 / (0.06 * COPPER * 1e9)
    assert flat.voltage[0] - found.voltage[0] == pytest.approx(expected, rel=0.02)


def test_a_narrower_tab_adds_the_resistance_of_current_that_spreads_from_it():
    def drop(width):
        tab = fb.Tab(edge="top", centre=0.03, width=width)
        model = fb.P4D(roll(positive=tab, inner_radius=8e-3, elements=(4, 2)))
        found = fb.simulate(KOKAM, "Discharge at 1C for 0.01 s", model=model, resolution=ROUGH)
        return found.voltage[0], found.current[0]

    (wide, current), (narrow, _) = drop(1.6e-3), drop(1e-4)
    # In a half-plane, R = ln(r / width) / (pi sigma d). The mesh's error is nearly alike in both.
    expected = current * np.log(16) / (np.pi * 3.77e7 * ALUMINIUM)
    assert wide - narrow == pytest.approx(expected, rel=0.05)


def test_tabs_on_an_edge_lie_where_they_are_put():
    tabs = (fb.Tab(edge=e, centre=c, width=2e-3) for e, c in (("bottom", 0.02), ("top", 6e-3)))
    fields = run(fb.P4D(roll(*tabs, height=0.01))).fields
    (x, y, z), up = fields.unrolled.T, np.abs(fields["Solid current [A/m2]"][0][:, 2])
    # The negative foil's length is counted along itself, inside the positive one and outside it.
    for foil, edge, places in ((x < -1e-9, 0, [0.0215, 0.0061]), (x > PAIR + 1e-9, 0.01, [6e-3])):
        through = foil & np.isclose(z, edge) & (up > 0.5 * up[foil].max())
        assert abs(y[through, None] - places).min(axis=1).max() < 2e-3
        assert np.hypot(*fields.points[through, :2].T).std() < 0.1 * PITCH


def test_tensors_turn_with_the_winding():
    """Along the layers, B may be anything without changing the voltage, and tilts the current."""
    tilted = np.array([[0.162, 0.1], [0.1, 0.9]])
    cell = replace(KOKAM, negative=replace(KOKAM.negative, transport=np.diag([0.162, 0.9])))
    model = fb.P3D(roll(height=1e-4, inner_radius=0.02, elements=(16, 1)))
    assert run(model, cell=cell).voltage == pytest.approx(run("p2d", cell=cell).voltage, abs=2e-6)

    zone = fb.Zone(region="negative", transport=tilted)
    fields = run(replace(model, zones=zone)).fields
    (x, y), current = fields.unrolled.T, fields["Ionic current [A/m2]"][0]
    chosen = (x > 30e-6) & (x < 70e-6) & (abs(y - 0.08) < 0.03)
    place, current = (each[chosen] @ [1, 1j] for each in (fields.points, current))
    local = current / (place / abs(place))  # outwards, and anticlockwise
    assert (local.real > 0).mean() == pytest.approx(0.5)
    assert (local.imag / abs(local.real)).mean() == pytest.approx(0.1 / 0.162, rel=0.02)


def test_heat_crosses_the_turns_by_the_conductivity_through_the_layers():
    """An evenly heated tube, cold outside, that conducts 100 times as well along its layers."""
    heat = fb.Heat(
        conductivity=np.diag([0.5, 50]),
        heat_capacity=1e3,
        cooling=fb.Cooling(coefficient=1e7),
        source=lambda T, v, t: 1e5 * v * ufl.dx,
    )
    model = fb.P3D(roll(turns=8, inner_radius=4e-3, elements=(8, 1)), heat=heat)
    found = fb.simulate("kokam", "Rest for 1 s", model=model, resolution=ROUGH, thermal="field")
    a, b = 4e-3 + PITCH / 2, 4e-3 + 8.5 * PITCH + COPPER
    rise = 1e5 / 0.5 * ((b**2 - a**2) / 4 - a**2 / 2 * np.log(b / a))
    # The faces are spirals, which stray from these circles by a sixteenth of the wall.
    hottest = found.fields.at("Temperature [K]", -1).max()
    assert hottest - KOKAM.temperature == pytest.approx(rise, rel=0.02)


def test_a_case_file_gives_one_answer_by_either_solver_and_on_two_ranks(cli, tmp_path):
    (tmp_path / "case.toml").write_text(
        'cell = "kokam"\nmodel = "p4d"\nsteps = "Discharge at 3C for 0.1 s"\n'
        "resolution = { elements = [1, 1, 1], radial_elements = 1, tolerance = 1e-3 }\n"
        "[wound]\ninner_radius = 2e-3\nheight = 0.06\nturns = 1.25\nelements = [4, 1]\n"
        'negative_collector = { thickness = 1e-5, tabs = [{ edge = "outer" }] }\n'
        "positive_collector = { thickness = 1.6e-5 }\n"
    )
    case = fb.read_case(tmp_path / "case.toml")
    model = replace(case.options["model"], solver="direct")
    direct = fb.simulate(case.cell, case.steps, **{**case.options, "model": model})
    done = cli("simulate", "case.toml", "-o", "out", "--no-fields", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    shared = fb.load_solution(tmp_path / "out")
    assert shared.inputs["p4d"]["solver"] == "columns"
    assert shared.voltage[[0, -1]] == pytest.approx(direct.voltage[[0, -1]], abs=1e-5)
    assert len(direct.figures) == 2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: fb.P3D(roll(outer_radius=0.01)), "keep one"),
        (lambda: fb.P3D(roll(turns=None, outer_radius=2.5e-3)), "outer_radius gives 0.52"),
        (lambda: fb.P3D(roll(turns=None, height=2)), "the cell's area.* gives 0.1"),
        (lambda: fb.P3D(roll(inner_radius=1e-4)), "less than one turn's thickness"),
        (lambda: fb.P3D(roll(elements=3)), "elements in a turn is 3"),
        (lambda: fb.P4D(roll(elements=4000, turns=100)), "limit is 20,000,000"),
        (lambda: fb.P3D(roll(fb.Tab(edge="left"))), "a wound cell has no left edge"),
        (lambda: fb.P3D(roll(fb.Tab(centre=0.01, width=1e-3))), "need the p4d model"),
        (lambda: fb.P4D(roll(fb.Tab(centre=0.1, width=1e-3))), "top edge runs from 0 to 0.03"),
        (lambda: fb.Pouch(negative_collector=roll(INNER).negative_collector), "no inner edge"),
    ],
)
def test_a_roll_that_cannot_be_made_is_refused(model, message):
    with pytest.raises(fb.InputError, match=message):
        run(model())
