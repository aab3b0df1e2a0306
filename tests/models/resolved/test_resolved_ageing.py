"""SEI and plating on resolved surfaces: against P2D, a closed form, and the balances."""

from dataclasses import replace

from fem_battery.support.parallel import MPI

import numpy as np
import pytest
from ageing_cases import GRAPHITE, aged
from resolved_cases import KOKAM, blobs
from vtk_files import read_vtu

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY
from fem_battery.results import columns

pytestmark = pytest.mark.filterwarnings("ignore:The anode potential fell")

CIRCLES = fb.Lattice("square", solid_fraction=0.39, radius=6.5e-6)
MODEL = fb.Resolved(cells=4, mesh_resolution=10, particle_degree=3)
LINE = fb.Resolution(elements=(2, 1, 1), degree=3, radial_elements=3)
# Its drop is 20 mV at 2C.
SEI = fb.SEI(
    law="ec", rate_constant=1e-13, solvent_diffusivity=1e-18, resistivity=1e6, fills_pores=False
)
PLATING = fb.Plating(decay_rate=1e-3, fills_pores=False)
CELL = replace(aged(KOKAM, sei=SEI, plating=PLATING), soc=0.5)
CHARGE = ["Charge at 2C for 120 s"]
LOSSES = columns.PLATED, columns.DEAD, columns.LOST_TO_SEI


@pytest.fixture(scope="module")
def charged():
    return fb.simulate(CELL, CHARGE, negative=CIRCLES, model=MODEL, resolution=LINE)


def test_equal_circles_age_as_p2d_says(charged):
    cell = MODEL.homogenised(CELL, MODEL.specimens(CELL, {"negative": CIRCLES}, MPI.COMM_SELF))
    line = fb.simulate(cell, CHARGE, resolution=LINE)
    # Four cells across the electrode are within about this of their limit.
    assert charged.voltage[-1] == pytest.approx(line.voltage[-1], abs=1e-3)
    for name in (*LOSSES, "Negative SEI thickness [m]"):
        assert charged[name][-1] == pytest.approx(line[name][-1], rel=0.02, abs=0)


def test_the_reservoirs_add_up_and_the_profiles_and_surfaces_agree_with_them(charged):
    total = sum(charged[name] for name in (*LOSSES, columns.IN_PARTICLES, columns.IN_ELECTROLYTE))
    assert total * 3600 / FARADAY == pytest.approx(charged["Total lithium [mol]"][0], rel=1e-10)
    moles = charged[columns.PLATED][-1] * 3600 / FARADAY
    mean = moles / (CELL.negative.thickness * CELL.total_area)
    assert np.nanmean(charged.profiles.others["Plated lithium [mol/m3]"][-1]) == pytest.approx(mean)
    surface, area = charged.fields.surface(), 2 * 0.39 / (6.5e-6 * CELL.negative.thickness / 4)
    plated = surface["Plated lithium [mol/m2]"]
    # Its points are spread evenly over the circles.
    assert plated.mean() * area * CIRCLES.size[0] == pytest.approx(mean, rel=0.01)
    assert surface["x [m]"][plated.argmax()] > 0.9 * CELL.negative.thickness


def test_the_films_are_drawn_and_written_for_paraview(charged, tmp_path):
    (draw,) = (each for caption, each in charged.figures.items() if "films" in caption)
    assert len(draw().axes) > 6
    charged.fields.save(tmp_path)
    stored = read_vtu(max((tmp_path / "fields").glob("negative_solid*")))
    name = "Plated lithium [mol/m2]"
    assert stored[name].max() == pytest.approx(charged.fields.surface()[name].max(), rel=0.01)


def test_an_image_grows_the_film_of_the_closed_form_and_says_that_its_pores_stay_open():
    sei = fb.SEI(law="solvent", solvent_diffusivity=1e-19, molar_volume=1e-3)
    model = fb.Resolved(image={"voxel_size": 2e-6, "active": 1})
    with pytest.warns(fb.ModelWarning, match="pores do not fill") as caught:
        solution = fb.simulate(
            aged(KOKAM, sei=sei), "Rest for 1 day", negative=blobs(6), model=model, resolution=LINE
        )
    exact = np.sqrt(25e-18 + 2 * 1e-3 * 1e-19 * 2636 * 86400)
    thickness = solution.fields.surface()["SEI thickness [m]"]
    assert thickness == pytest.approx(exact, rel=5e-3, abs=0)  # fifty steps' tolerance
    assert solution.lithium_drift < 1e-10
    image = fb.homogenise(blobs(6), voxel_size=2e-6, active=1)
    share = 100 * image.surface_area * (exact - 5e-9) / image.connected_porosity
    assert any(f"up to {share:.2g}%" in str(each.message) for each in caught)


def test_a_graded_blend_on_the_line_has_its_own_depths_and_area():
    """Only the separator is resolved, so the electrodes are P2D's."""
    (kind,) = CELL.negative.particles
    ocp = kind.material.open_circuit_potential
    branches = {"lithiation": lambda y: ocp(y) - 0.03, "delithiation": lambda y: ocp(y) + 0.03}
    hysteresis = fb.Hysteresis(**branches, decay_constant=30, initial_state=1)
    graded = replace(
        kind,
        material=replace(kind.material, hysteresis=hysteresis),
        radius=fb.Layers([2e-6, 10e-6]),
        surface_area=fb.Layers([2e5, 5e4]),
        plating=replace(PLATING, rate_constant=1e-7),
    )
    kinds = [graded, replace(kind, surface_area=3e4)]
    cell = replace(CELL, negative=replace(CELL.negative, particles=kinds))
    resolved, line = (
        fb.simulate(cell, CHARGE, separator=CIRCLES, model=model, resolution=LINE)
        for model in (replace(MODEL, cells=1, particle_degree=None), "p2d")
    )
    assert resolved.voltage[-1] == pytest.approx(line.voltage[-1], abs=0.25e-3)
    for name in LOSSES:
        assert resolved[name][-1] == pytest.approx(line[name][-1], rel=5e-3)


def test_what_it_cannot_take_is_refused_by_name():
    with pytest.raises(fb.InputError, match=r"positive.*cannot take mechanics"):
        fb.simulate(
            aged(CELL, "positive", mechanics=GRAPHITE), CHARGE, negative=CIRCLES, model=MODEL
        )
    (kind,) = CELL.negative.particles
    halves = [replace(kind, surface_area=4e4, sei=each) for each in (SEI, None)]
    cell = replace(CELL, negative=replace(CELL.negative, particles=halves))
    with pytest.raises(fb.InputError, match="this is a blend"):
        fb.simulate(cell, CHARGE, negative=CIRCLES, model=MODEL)
