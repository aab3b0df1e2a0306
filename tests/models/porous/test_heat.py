"""The temperature field, against the lumped model, exact solutions and PyBaMM's 2+1D model."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import heated_pouch
import numpy as np
import pytest
import ufl
from dolfinx import fem

import fem_battery as fb
from fem_battery.numerics.forms import compile_form

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")

COARSE = fb.Resolution(elements=(2, 1, 2), degree=1, radial_elements=3, radial_degree=3)
THERMAL = fb.Thermal(
    density=2000,
    specific_heat=900,
    volume=1.5e-6,
    surface_area=1e-3,
    heat_transfer_coefficient=10,
    conductivity=1.3,
)
KOKAM = replace(fb.load_cell("kokam"), thermal=THERMAL, resistance=1e-4)
FOILS = {
    "negative_collector": fb.Collector(thickness=2e-6),
    "positive_collector": fb.Collector(thickness=3e-6),
}
SECTION, T = fb.Pouch(elements=3, **FOILS), "Temperature [K]"


def run(model, steps, cell=KOKAM, **options):
    options = {"resolution": COARSE, "thermal": "field", "period": 1} | options
    return fb.simulate(cell, steps, model=model, **options)


def test_a_good_conductor_follows_the_lumped_model():
    steps = ["Discharge at 5C for 200 s", "Rest for 60 s at 10 oC"]
    model = fb.P3D(SECTION, heat=fb.Heat(conductivity=1e5))
    field, lumped = (
        run(model, steps, thermal=each, heat_of_mixing=True) for each in ("field", "lumped")
    )
    assert np.ptp(lumped[T]) > 8
    for name in (T, "Minimum temperature [K]", "Maximum temperature [K]"):
        assert field[name] == pytest.approx(lumped[T], abs=0.01)  # the promise
    assert field.voltage == pytest.approx(lumped.voltage, abs=1e-4)  # the time steps differ


def test_energy_and_lithium_balance_with_every_kind_of_cooling():
    cooling = [fb.Cooling(coefficient=2), fb.Cooling(on="tabs", temperature=285)]
    heat = fb.Heat(cooling=cooling, source=lambda T, v, t: -1e-8 * (T**4 - 250**4) * v * ufl.ds)
    options = {"resolution": replace(COARSE, tolerance=1e-5), "period": 0.25}
    found = run(fb.P3D(SECTION, heat=heat), "Discharge at 6C for 60 s", **options)
    assert heated_pouch.imbalance(found) < 1e-4  # the promise
    assert min(found["Heat removed [J]"][-1], abs(found["Heat stored [J]"][-1])) > 1
    assert found.lithium_drift < 1e-12


def test_energy_balances_at_the_default_settings():
    model = fb.P3D(replace(SECTION, elements=1), heat=fb.Heat(conductivity=1, heat_capacity=2e6))
    step = "Discharge at 1C for 900 s"
    found = fb.simulate("lgm50", step, model=model, thermal="field", period=1)
    assert heated_pouch.imbalance(found) < 1e-4  # the promise


def test_the_error_in_the_balance_is_the_time_steps_and_not_the_rows():
    model, step = fb.P3D(replace(SECTION, elements=1)), "Discharge at 3C for 300 s"
    loose, more_rows, tight = (
        heated_pouch.imbalance(run(model, step, resolution=replace(COARSE, tolerance=t), period=p))
        for t, p in ((1e-3, 1), (1e-3, 0.1), (1e-5, 0.1))
    )
    assert more_rows == pytest.approx(loose, rel=0.1) and tight < loose / 10


def test_each_place_reacts_and_conducts_at_its_own_temperature():
    """With no foils and a held voltage, each line through the layers is a P2D cell."""

    def pinned(T, v, t):
        y = ufl.SpatialCoordinate(T.function_space.mesh)[1]
        return 1e14 * (270 + 600 * y - T) * v * ufl.dx

    step, options = "Hold at 3.9 V for 20 s", {"cell": replace(KOKAM, resistance=0), "period": 5}
    laws = replace(
        KOKAM.electrolyte,
        conductivity="0.3 * exp((T - 300) / 40) * (0.5 + x / 2000)",
        diffusivity="1e-10 * exp((T - 300) / 25 - x / 3000)",
        transference_number="0.3 + (T - 300) / 200",
        conductivity_activation_energy=0,
        diffusivity_activation_energy=0,
    )
    options["cell"] = replace(options["cell"], electrolyte=laws)
    options["resolution"] = replace(COARSE, tolerance=1e-5)
    heat = fb.Heat(source=pinned, cooling=[])
    found = run(fb.P3D(fb.Pouch(height=0.1, elements=1), heat=heat), step, **options)
    cold, warm = (
        run("p2d", step, thermal="isothermal", temperature=300 + 30 * gauss, **options).current
        for gauss in (-(3**-0.5), 3**-0.5)
    )
    assert warm[-1] > 1.5 * cold[-1]
    # The junction's term differs by the error of the mesh in x.
    assert found.current[1:] == pytest.approx((cold + warm)[1:] / 2, rel=1e-3)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_manufactured_temperature_converges_at_its_order(degree):
    tilted, capacity, height, end = [[1.7, 0.6], [0.6, 2.9]], 2.3e6, 2e-4, 0.01
    thickness = sum(each.thickness for each in KOKAM.regions.values())

    def shape(mesh):
        x, y = ufl.SpatialCoordinate(mesh)
        return 3000 * ufl.sin(np.pi * x / thickness) * ufl.sin(np.pi * y / height)

    def source(T, v, t):
        rate = shape(T.function_space.mesh)
        conducted = ufl.div(ufl.as_matrix(tilted) * ufl.grad(rate))
        return (capacity * rate - t * conducted) * v * ufl.dx(degree=6)

    held = fb.Cooling(temperature=KOKAM.temperature)
    heat = fb.Heat(
        conductivity=tilted, heat_capacity=capacity, cooling=held, source=source, degree=degree
    )
    errors = []
    for n in (2, 4):
        model = fb.P3D(fb.Pouch(height=height, elements=4 * n), heat=heat)
        fine = replace(COARSE, elements=(2 * n, n, 2 * n), radial_elements=1, tolerance=1e-5)
        fields = run(model, f"Rest for {end} s", resolution=fine).fields
        miss = fields.function(T) - KOKAM.temperature - end * shape(fields.mesh)
        square = compile_form(miss**2 * ufl.dx(degree=6), MPI.COMM_WORLD)
        errors.append(fem.assemble_scalar(square) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.15)


def test_an_isothermal_stack_is_one_pair_even_if_graded():
    graded = replace(KOKAM.positive, porosity=fb.Layers([0.29, 0.2]), transport=None)
    options = {"cell": replace(KOKAM, positive=graded, pairs=6), "thermal": "isothermal"}
    one, three = (
        run(fb.P3D(replace(SECTION, pairs=n)), "Discharge at 0.5 A for 5 s", **options)
        for n in (1, 3)
    )
    for name in ("Voltage [V]", "Anode potential [V]", "Total lithium [mol]"):
        assert three[name] == pytest.approx(one[name], rel=1e-5)  # the linear solver's tolerance
    assert three.profiles.reaction[-1] == pytest.approx(one.profiles.reaction[-1], rel=1e-3, abs=1)
    assert np.ptp(three.fields.points[:, 0]) == pytest.approx(3 * np.ptp(one.fields.points[:, 0]))
    with pytest.raises(fb.InputError, match="Raise the cell's pairs"):
        run(fb.P3D(replace(SECTION, pairs=3)), "Rest for 1 s")


def test_heat_crosses_a_stack_to_its_cold_face():
    heat = fb.Heat(
        conductivity=[[0.7, 0], [0, 30]],
        heat_capacity=1e3,
        cooling=fb.Cooling(on="front", temperature=KOKAM.temperature),
        source=lambda T, v, t: 1e7 * v * ufl.dx,
    )
    model = fb.P3D(replace(SECTION, pairs=4, elements=1), heat=heat)
    fields = run(model, "Rest for 1 s", replace(KOKAM, pairs=4)).fields
    x, depth = fields.points[:, 0] + 2e-6, 4 * 153e-6
    exact = 1e7 / 0.7 * x * (depth - x / 2)
    assert fields.at(T, -1) - KOKAM.temperature == pytest.approx(exact, abs=1e-3 * exact.max())


def test_multigrid_gives_the_direct_answer_in_iterations_that_do_not_grow():
    cooling = [fb.Cooling(coefficient=20), fb.Cooling(on="tabs", temperature=285)]
    quick, counts = replace(COARSE, radial_elements=1, tolerance=1e-3), []

    def warmed(elements, solver):
        pouch = replace(SECTION, height=0.02, elements=elements)
        model = fb.P3D(pouch, solver=solver, heat=fb.Heat(cooling=cooling))
        return run(model, "Discharge at 4C for 1 s", resolution=quick)

    for elements in (64, 8):
        found = warmed(elements, "multigrid")
        counts.append(found.statistics["heat_iterations"] / found.statistics["linear_solves"])
    assert 3 < counts[0] < 1.3 * counts[1] < 15  # exact factors would take fewer than 3
    # A tenth of what one time step may commit.
    assert found.fields.at(T, -1) == pytest.approx(warmed(8, "direct").fields.at(T, -1), abs=3e-3)


def test_layers_conduct_by_their_harmonic_and_arithmetic_means(tmp_path):
    exact = 1 / (0.25 / 5 + 0.75 / 0.2), 0.25 * 5 + 0.75 * 0.2
    layers = fb.UnitCell([4e-6, 4e-6], [fb.Particle.slab([2e-6, 2e-6], 1e-6)])
    meshed = fb.thermal_conductivity(layers, {"pore": 0.2, "active": 5}, degree=1, resolution=6)
    assert meshed == pytest.approx(np.diag(exact), abs=1e-6)
    with pytest.raises(fb.InputError, match="the geometry's are active, pore"):
        fb.thermal_conductivity(layers, {"pore": 0.2})

    np.save(tmp_path / "layers.npy", (np.indices((4, 4, 4))[0] == 1).astype(np.uint8))
    negative = '{ geometry = "layers.npy", phases = { 0 = 0.2, 1 = 5 } }'
    (tmp_path / "case.toml").write_text(f'cell = "kokam"\nheat.conductivity.negative = {negative}')
    found = fb.read_case(tmp_path / "case.toml").options["model"].heat.conductivity["negative"]
    assert np.diag(found) == pytest.approx([*exact, exact[1]], rel=1e-4)  # the solver's tolerance


def test_a_tabbed_pouch_agrees_with_pybamms(data):
    cell = fb.load_cell(data / "bpx/nmc_pouch_v0.json")
    assert cell.thermal.conductivity == 2.04
    options = {"resolution": None, "profile_period": 100, "period": 2}
    found = run(heated_pouch.pouch(4), heated_pouch.STEP, cell, **options)
    volts, mean, probes = heated_pouch.differences(found)
    assert volts < 1e-3 and mean < 0.2 and probes < 0.2  # the promise


def test_a_case_file_describes_the_field_and_the_run_goes_on_from_its_end(tmp_path):
    (tmp_path / "case.toml").write_text(
        """
        cell = "kokam"
        model = "p3d"
        thermal = "field"
        pouch.elements = 2
        [heat]
        heat_capacity = 2e4
        conductivity = { negative = [[1, 0], [0, 30]], separator = 0.3, positive = 2 }
        cooling = [{ on = "top", temperature = 310 }, { on = "bottom", coefficient = 50 }]
        """
    )
    model, step = fb.read_case(tmp_path / "case.toml").options["model"], "Discharge at 2C for 1 s"
    whole = run(model, [step, step], "kokam")
    resumed = run(model, step, "kokam", starting_solution=run(model, step, "kokam"))
    for name in (T, "Heat stored [J]", "Heat removed [J]"):
        assert resumed[name][-1] == pytest.approx(whole[name][-1], rel=1e-5)
    top = whole.fields.points[:, 1] == whole.fields.points[:, 1].max()
    assert whole.fields.at(T, -1)[top] == pytest.approx(310, abs=0.05)  # it is held weakly


def test_a_sweep_that_resumes_warns_that_it_cannot_see_into_a_term(tmp_path):
    heat = fb.Heat(source=lambda T, v, t: 1e7 * v * ufl.dx)
    options = {"model": fb.P3D(SECTION, heat=heat), "thermal": "lumped", "resolution": COARSE}
    given = KOKAM, "Rest for 0.01 s", {"soc": [0.5]}
    fb.sweep(*given, options=options, folder=tmp_path)
    with pytest.warns(fb.ModelWarning, match=r"cannot tell whether .*heat\.source has changed"):
        fb.sweep(*given, options=options, folder=tmp_path, resume=True)


def test_the_conductivity_goes_to_bpx_and_back(tmp_path):
    fb.write_bpx(KOKAM, tmp_path / "cell.json")
    assert fb.load_cell(tmp_path / "cell.json").thermal == THERMAL


def elsewhere(T, v, t):
    return T * ufl.dx


@pytest.mark.parametrize(
    ("heat", "words"),
    [
        ({"conductivity": {"seperator": 1}}, "Did you mean 'separator'"),
        ({"conductivity": [[1, 2], [2, 1]]}, "positive eigenvalues"),
        ({"conductivity": lambda points: -points[:, 0]}, "conductivity of the negative"),
        ({"heat_capacity": [[1e6, 0], [0, 1e6]]}, "is a tensor"),
        ({"cooling": fb.Cooling(on="left", coefficient=1)}, "no part of the outer surface"),
        ({"cooling": fb.Cooling(on=3, coefficient=1)}, "needs a TaggedMesh"),
        ({"cooling": fb.Cooling(on=lambda x: x[:, 0], coefficient=1)}, "n truth values"),
        ({"source": "1e4"}, "a Python function"),
        ({"source": elsewhere}, "linear in v"),
    ],
)
def test_a_bad_description_is_refused(heat, words):
    with pytest.raises(fb.InputError, match=words):
        run(fb.P3D(SECTION, heat=fb.Heat(**heat)), "Rest for 1 s")


def test_what_is_missing_or_unused_is_named():
    with pytest.raises(fb.InputError, match="for p3d and p4d"):
        run("p2d", "Rest for 1 s")
    with pytest.raises(fb.InputError, match="thermal conductivity"):
        run("p3d", "Rest for 1 s", "kokam")
    with pytest.warns(fb.ModelWarning, match="heat is not used"):
        run(fb.P3D(heat=fb.Heat()), "Rest for 1 s", thermal="lumped")


@pytest.mark.parametrize("on", ["tabs", "positive_tab"])
def test_a_section_of_a_roll_refuses_to_cool_a_tabless_foils_tab(on):
    tabbed = fb.Collector(thickness=1e-5, tabs=fb.Tab(edge="outer"))
    roll = fb.Wound(inner_radius=2e-3, height=0.05, **FOILS | {"negative_collector": tabbed})
    heat = fb.Heat(cooling=fb.Cooling(on=on, temperature=290))
    with pytest.raises(fb.InputError, match=r"the positive foil is tabless.*p4d"):
        run(fb.P3D(roll, heat=heat), "Rest for 1 s")


def test_a_note_says_that_the_pairs_that_are_not_meshed_are_cooled_too():
    heat, cell = fb.Heat(cooling=fb.Cooling(coefficient=10)), replace(KOKAM, pairs=2)
    for pairs in (1, 2):
        found = run(fb.P3D(replace(SECTION, pairs=pairs), heat=heat), "Rest for 0.01 s", cell)
        assert any("acts 2 times over" in each for each in found.notes) == (pairs == 1)
