"""A law of both concentration and temperature follows the cell's temperature."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.numerics.splines import look_up
from fem_battery.studies.sameness import difference, flattened

THERMAL = fb.Thermal(
    density=900, specific_heat=1000, volume=1.5e-6, surface_area=1e-3, heat_transfer_coefficient=1
)
KOKAM = replace(fb.load_cell("kokam"), thermal=THERMAL)
COARSE = fb.Resolution(elements=(2, 1, 2), degree=2, radial_elements=3, tolerance=1e-5)
STEP = "Discharge at 6C for 200 s"


def arrhenius(energy):
    return f" * exp({energy} / 8.31446261815324 * (1 / 298.15 - 1 / T))"


def valoen_diffusivity(c, kelvin):
    """Valøen and Reimers's, which has a pole where c is 200 (T - 229) mol/m³."""
    return 1e-4 * 10 ** (-4.43 - 54 / (kelvin - 229 - c / 200) - 0.22e-3 * c)


def changed(cell, liquid=(), solid=(), **particles):
    (kind,) = cell.positive.particles
    kind = replace(kind, material=replace(kind.material, **dict(solid)), **particles)
    electrolyte = replace(cell.electrolyte, **dict(liquid))
    return replace(cell, electrolyte=electrolyte, positive=replace(cell.positive, particles=[kind]))


def plain(**laws):
    usual = {"diffusivity": 3e-10, "conductivity": 1.1, "transference_number": 0.3}
    return fb.Electrolyte(concentration=1000, **usual | laws)


def test_the_splines_meet_a_law_between_their_temperatures():
    """To the 1e-4 that the manual gives."""
    laws = {"conductivity": "1e-3 * x" + arrhenius(5e4), "transference_number": "T / 1000"}
    blend, splines = plain(diffusivity=valoen_diffusivity, **laws).splines_at(300)
    u = np.linspace(0.01, 3, 50)
    for kelvin in np.linspace(280, 340, 23):
        blend.follow(kelvin)
        diffusivity = valoen_diffusivity(1000 * u, kelvin)
        kappa = u * np.exp(5e4 / 8.31446261815324 * (1 / 298.15 - 1 / kelvin))
        assert look_up(splines.kirchhoff, u)[1] == pytest.approx(diffusivity, rel=1e-4)
        assert look_up(splines[2], u)[0] == pytest.approx(1 / kappa, rel=1e-4)
        assert look_up(splines[1], u)[1] == pytest.approx((1 - kelvin / 1000) / u, rel=1e-4)


@pytest.mark.parametrize(
    "model", [None, fb.ShrinkingCore(poor=0.2, rich=0.25)], ids=["diffusing", "core"]
)
@pytest.mark.filterwarnings("ignore:Phases coexist")
def test_arrhenius_written_in_the_laws_is_the_same_as_activation_energies(model):
    laws = "3e-10 * exp(-x / 3000)", "1.2e-3 * x * exp(-x / 2500)", "2e-14 * (1 + x)"

    def run(energies, factors):
        liquid = {"reference_temperature": 298.15}
        solid = liquid | {"diffusivity": laws[2] + factors[2]}
        solid["diffusivity_activation_energy"] = energies[2]
        for k, name in enumerate(("diffusivity", "conductivity")):
            liquid |= {name: laws[k] + factors[k], f"{name}_activation_energy": energies[k]}
        cell = changed(KOKAM, liquid, solid, model=model)
        return fb.simulate(cell, STEP, thermal="lumped", resolution=COARSE, period=20)

    energies = 3e4, 2e4, 4e4
    usual, own = run(energies, [""] * 3), run([0] * 3, list(map(arrhenius, energies)))
    assert np.ptp(own["Temperature [K]"]) > 15
    assert own.voltage == pytest.approx(usual.voltage, abs=1e-5)
    assert own["Total heating [W]"] == pytest.approx(usual["Total heating [W]"], rel=2e-4)


def test_an_isothermal_run_and_a_symmetric_cell_have_the_laws_of_their_temperature():
    liquid = plain(diffusivity=valoen_diffusivity, thermodynamic_factor="1 + x * T / 4e5")
    options = {"temperature": 283, "resolution": COARSE, "period": 20}
    runs = [
        fb.simulate(replace(KOKAM, electrolyte=each), "Discharge at 2C for 200 s", **options)
        for each in (liquid, liquid.at(283), liquid.at(284))
    ]
    assert runs[0].voltage == pytest.approx(runs[1].voltage, abs=3e-6)
    assert abs(runs[0].voltage - runs[2].voltage).max() > 1e-4
    ours, fixed = (
        fb.SymmetricCell(electrolyte=each, length=1e-4, temperature=283).initial_transport()
        for each in (liquid, liquid.at(283))
    )
    assert ours == fixed == (pytest.approx(valoen_diffusivity(1000, 283)), 0.3)


def test_a_run_beyond_the_temperatures_at_which_a_law_has_meaning_says_so():
    cell = replace(KOKAM, electrolyte=plain(conductivity="(320 - T) / 20"))
    with pytest.warns(fb.ModelWarning, match=r"electrolyte are usable only from 1\d\d to 31\d K"):
        fb.simulate(cell, "Rest for 1 s", temperature=330, resolution=COARSE)


@pytest.mark.parametrize(
    ("liquid", "solid", "message"),
    [
        ({"conductivity": "T / 300", "conductivity_activation_energy": 1}, {}, "count that twice"),
        ({"conductivity": "T / y"}, {}, "conductivity: the formula uses 'y'"),
        ({"conductivity": "200 - T"}, {}, "conductivity at x = 1000"),
        ({}, {"ocp": "4 - x - T / 1e4"}, "ocp depends on the temperature"),
    ],
)
def test_a_law_that_cannot_have_its_temperature_is_refused(liquid, solid, message):
    with pytest.raises(fb.InputError, match=re.escape(message)):
        changed(replace(KOKAM, electrolyte=plain()), liquid, solid)


@pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")
def test_bpx_cannot_hold_one_but_a_case_file_a_worker_and_a_checkpoint_can(tmp_path):
    text = '[cell]\nbase = "kokam"\n[cell.electrolyte]\nconductivity_activation_energy = 0\n'
    (tmp_path / "case.toml").write_text(text + 'conductivity = "x * T / 3e5"')
    cell = pickle.loads(pickle.dumps(fb.read_case(tmp_path / "case.toml").cell))
    assert cell.electrolyte.at(270).conductivity(500) == pytest.approx(0.45)
    with pytest.raises(fb.InputError, match="not in a BPX file"):
        fb.write_bpx(cell, tmp_path / "cell.json")

    def known(power):
        return dict(flattened(plain(conductivity=lambda c, kelvin: (kelvin / 298) ** power), ""))

    assert difference(known(2), known(2)) is None
    assert "conductivity" in difference(known(2), known(3))
