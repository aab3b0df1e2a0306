"""Impedance spectra, against a reference, a sinusoid in time, a dense solve and closed forms.

``pytest -sv`` prints each relative difference.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from dense_spectrum import dense_impedance
from image_cases import BASE
from scipy.integrate import quad

import fem_battery as fb
from fem_battery.cli.main import main
from fem_battery.parameters.laws import evaluate
from fem_battery.stepping import response
from fem_battery.studies.added_layer import with_double_layer
from fem_battery.studies.held_spectrum import HeldSpectrum
from fem_battery.studies.runner import Runner
from fem_battery.studies.simulate import with_defaults

DATA = Path(__file__).parents[1] / "data"
BARE = replace(fb.load_cell("kokam"), soc=0.5)
CELL = with_double_layer(BARE, 0.2)
FOIL = fb.LithiumMetal(exchange_current_density=17, double_layer_capacitance=0.5)
HALF = replace(CELL, negative=FOIL, min_voltage=3.0)
FEW = np.geomspace(1e-3, 1e4, 8)
COARSE = fb.Resolution(elements=(2, 1, 2), degree=2, radial_elements=2, radial_grading=4)
KAPPA = evaluate(CELL.electrolyte.conductivity, 1000.0).item()
SEPARATOR = CELL.separator.thickness / (KAPPA * CELL.separator.transport)  # Ω m²
AIM = 1e-3  # the default tolerance
KRYLOV = 1e-4  # its share of that

pytestmark = pytest.mark.filterwarnings("error::fem_battery.ModelWarning")


def gap(z, other):
    print(f"{(found := np.abs(z / other - 1).max()):.1e}", end=" ")
    return found


def test_the_reference_spectrum_is_met_at_default_settings(data):
    hertz, real, imaginary = np.loadtxt(
        DATA / "reference/impedance.csv", delimiter=",", skiprows=1
    ).T
    found = fb.impedance(data / "bpx/nmc_pouch_v0.json", soc=0.5, double_layer_capacitance=0.2)
    np.testing.assert_allclose(found.frequency, hertz, rtol=1e-8)
    np.testing.assert_allclose(1e3 * found.z.real, real, rtol=2e-3)
    np.testing.assert_allclose(1e3 * found.z.imag, imaginary, rtol=2e-3)
    assert gap(1e3 * found.z, real + 1j * imaginary) < found.error < AIM


@pytest.mark.parametrize(("cell", "hertz"), [(CELL, 20.0), (HALF, 0.05)], ids=["full", "half"])
def test_a_small_sinusoid_in_time_gives_the_same_impedances(cell, hertz):
    time = np.linspace(0, 6 / hertz, 6 * 24 + 1)
    step = fb.follow((time, 0.02 * cell.capacity * np.cos(2 * np.pi * hertz * time)))
    mesh = fb.Resolution(radial_grading=6, tolerance=1e-7)
    run = fb.simulate(cell, step, resolution=mesh, period=1 / (480 * hertz))
    late = run.time > 3 / hertz
    turns = hertz * run.time[late]
    # The start's transient is taken up by a parabola.
    basis = np.c_[np.cos(2 * np.pi * turns), -np.sin(2 * np.pi * turns), np.vander(turns, 3)]

    def amplitude(name):
        return complex(*np.linalg.lstsq(basis, run[name][late])[0][:2])

    found, current = fb.impedance(cell, hertz), amplitude("Current [A]")
    assert gap(found.z, -amplitude("Voltage [V]") / current) < AIM
    assert gap(found.negative, amplitude("Negative electrode potential [V]") / current) < AIM
    assert gap(found.positive, -amplitude("Positive electrode potential [V]") / current) < AIM


def test_slopes_that_newtons_method_leaves_out_are_in_the_spectrum():
    """A light cell with a strong entropic heat, whose slopes are not in the model's Jacobian."""
    (particles,) = CELL.positive.particles
    material = replace(particles.material, entropic_coefficient=2e-3)
    cell = replace(
        CELL,
        positive=replace(CELL.positive, particles=[replace(particles, material=material)]),
        thermal=fb.Thermal(
            density=2e3,
            specific_heat=100,
            volume=1e-6,
            surface_area=1e-2,
            heat_transfer_coefficient=1,
        ),
    )
    found = fb.impedance(cell, FEW, thermal="lumped", resolution=COARSE).z
    assert gap(found, dense_impedance(cell, FEW, COARSE, thermal="lumped")) < KRYLOV
    assert gap(found, dense_impedance(cell, FEW, COARSE)) > 0.05


@pytest.mark.parametrize("name", ["negative", "positive"])
def test_a_blocking_electrode_is_a_transmission_line(name):
    """Newman and Tobias's closed form, with a capacitor for the surface."""
    with pytest.warns(fb.ModelWarning, match="Re Z is under 1e-04 of"):
        electrode, found = CELL.electrodes[name], fb.impedance(CELL, symmetric=name, blocking=True)
    ionic = electrode.thickness / (KAPPA * electrode.transport)
    solid = electrode.thickness / electrode.conductivity
    capacitance = 0.2 * electrode.particles[0].surface_area * electrode.thickness
    nu = np.sqrt((ionic + solid) * 2j * np.pi * found.frequency * capacitance)
    ends = (ionic**2 + solid**2) / np.tanh(nu) + 2 * ionic * solid / np.sinh(nu)
    z = (SEPARATOR + 2 * (ionic * solid + ends / nu) / (ionic + solid)) / CELL.total_area
    assert gap(found.z, z) < AIM and gap(found.z.real[20:], z.real[20:]) < AIM
    assert gap(2 * found.negative, z) < AIM and found.voltage == pytest.approx(0, abs=1e-9)


def test_a_graded_blocking_electrode_is_mirrored():
    """At a low frequency the ionic current grows linearly from the collector."""
    negative = replace(CELL.negative, transport="0.05 + 0.3 * x")
    found = fb.impedance(replace(CELL, negative=negative), 1.0, symmetric="negative", blocking=True)
    ionic = quad(lambda x: x**2 / (KAPPA * (0.05 + 0.3 * x)), 0, 1)[0]
    resistance = SEPARATOR + 2 * negative.thickness * (ionic + 1 / (3 * negative.conductivity))
    assert gap(found.z.real * CELL.total_area, resistance) < AIM


def test_a_blocking_image_gives_its_electrode_tortuosity():
    image, voxel = BASE[:14, :12, :12], 2e-6
    model, options = fb.Resolved(image={"voxel_size": voxel}), {"symmetric": "positive"}
    found = fb.impedance(CELL, 1.0, model=model, positive=image, blocking=True, **options)
    solid = len(image) * voxel / CELL.positive.conductivity
    ionic = 1.5 * (found.z.real.item() * CELL.total_area - SEPARATOR) - solid
    factor = ionic * KAPPA * (image == 0).mean() / (len(image) * voxel)
    expected = fb.homogenise(image, axis=0, electrode_tortuosity=True).electrode_tortuosity
    assert gap(factor, expected) < 0.01


def test_a_hard_cell_gets_a_finer_mesh_and_an_honest_estimate():
    thick = {n: replace(e, thickness=1e-3, transport=0.01) for n, e in CELL.electrodes.items()}
    cell, hertz = with_double_layer(replace(CELL, **thick), 5.0), np.geomspace(1e-3, 1e5, 9)
    found = fb.impedance(cell, hertz)
    mesh = fb.Resolution(**found.inputs["resolution"])
    assert mesh.elements[0] > 5
    cuts = [*(0.5 ** np.arange(16, 0, -1)), *(1 - 0.5 ** np.arange(2, 17))]
    fine = fb.Resolution(degree=5, spacing=[cuts] * 3, radial_elements=10, radial_grading=10)
    assert gap(found.z, fb.impedance(cell, hertz, resolution=fine).z) < found.error < AIM


def test_a_missed_aim_is_said(monkeypatch):
    with pytest.warns(fb.ModelWarning, match="over the aim.*finer resolution"):
        coarse = fb.impedance(CELL, FEW, resolution=replace(COARSE, radial_elements=1))
    assert 0.5 < coarse.error / gap(coarse.z, fb.impedance(CELL, FEW).z) < 3
    monkeypatch.setattr(response, "MOST_VECTORS", 22)
    with pytest.warns(fb.ModelWarning, match="did not converge"):
        fb.impedance(CELL, FEW, resolution=fb.Resolution(elements=(30, 2, 30)))


def test_a_cell_with_no_double_layer_is_said_to_have_none():
    with pytest.warns(fb.ModelWarning, match="no double layer"):
        bare = fb.impedance(BARE, [1e-3, 1e4])
    with pytest.warns(fb.ModelWarning, match="foil has no double layer"):
        fb.impedance(replace(HALF, negative=replace(FOIL, double_layer_capacitance=0)), 1.0)
    given = fb.impedance(BARE, [1e-3, 1e4], double_layer_capacitance=0.2)
    assert abs(bare.z[1]) > 3 * abs(given.z[1]) and gap(bare.z[0], given.z[0]) < AIM


def test_a_saved_state_is_taken_with_or_without_its_double_layer(tmp_path):
    steps = ["Discharge at 1C for 10 minutes", "Rest for 30 hours"]
    fb.simulate(BARE, steps).save(tmp_path)
    rested = fb.impedance(CELL, FEW, soc=fb.load_solution(tmp_path)["SOC"][-1]).z
    assert gap(fb.impedance(CELL, FEW, starting_solution=tmp_path).z, rested) < AIM
    with pytest.warns(fb.ModelWarning, match="not at rest"):
        loaded = [fb.simulate(cell, steps[0], accuracy=1e-5) for cell in (BARE, CELL)]
        bare, own = (fb.impedance(CELL, FEW, starting_solution=each) for each in loaded)
    assert gap(bare.z, own.z) < AIM and own.voltage == pytest.approx(
        loaded[1].voltage[-1], abs=1e-4
    )


def test_a_saved_state_keeps_its_last_temperature_unless_another_is_given():
    run = fb.simulate(BARE, "Rest for 1 minute at 0 oC")
    found = fb.impedance(CELL, FEW, starting_solution=run)
    assert gap(found.z, fb.impedance(CELL, FEW, temperature=273.15).z) < AIM
    with pytest.warns(fb.ModelWarning, match=r"at 298\.15 K, .* ended at 273\.15 K"):
        found = fb.impedance(CELL, FEW, starting_solution=run, temperature=298.15)
    assert gap(found.z, fb.impedance(CELL, FEW).z) < AIM


def test_a_geometry_that_a_symmetric_cell_leaves_out_is_named():
    channels = np.zeros((4, 2, 2), np.uint8)
    channels[:, 0] = 1
    geometry = fb.homogenise(channels, voxel_size=1e-6)
    with pytest.warns(fb.ModelWarning, match="the positive's geometry is not used"):
        fb.impedance(CELL, 1.0, symmetric="negative", positive=geometry)


def test_a_simulation_repeats_it_and_a_held_mesh_gives_slopes():
    simulation = fb.Simulation(CELL)
    simulation.run("Discharge at 1C for 1 s")
    for soc in (0.5, 0.9):
        assert gap(simulation.impedance(FEW, soc=soc).z, fb.impedance(CELL, FEW, soc=soc).z) < 1e-9
    held = HeldSpectrum(Runner(CELL, with_defaults({})), FEW)
    assert gap(held.at(CELL), held.z) < 1e-9
    slope = (held.at(with_double_layer(CELL, 0.2 * (1 + 1e-5))) - held.z) / 1e-5
    more, less = (
        fb.impedance(with_double_layer(CELL, 0.2 * np.exp(x)), FEW).z for x in (0.01, -0.01)
    )
    assert np.abs((slope - (more - less) / 0.02) / held.z).max() < AIM


def test_a_uniform_pouch_has_the_spectrum_of_p2d():
    found = fb.impedance(CELL, FEW, model=fb.P3D(fb.Pouch(elements=1)), in_plane_error=True)
    assert gap(found.z, fb.impedance(CELL, FEW, tolerance=1e-4).z) < found.error < AIM


def test_the_error_that_an_overhang_brings_is_not_hidden():
    options = {"model": fb.P3D(fb.Pouch(elements=1, overhang=1.5e-3)), "symmetric": "negative"}
    with pytest.warns(fb.ModelWarning, match="leaves out the plane.*overhang"):
        assert "not estimated" in str(fb.impedance(CELL, 1.0, blocking=True, **options))
    with pytest.warns(fb.ModelWarning, match="More elements in the plane"):
        assert fb.impedance(CELL, 1.0, blocking=True, in_plane_error=True, **options).error > 0.01


def test_measured_frequencies_past_the_models_are_only_drawn():
    found = fb.impedance(CELL, measured=([1, 10, 2e7], [1 - 1j, 1 - 0.5j, 1 + 1j]))
    assert found.frequency.tolist() == [1, 10] and "at 2 of its 3" in str(found)


def test_loose_solves_on_two_ranks_give_the_direct_solvers_spectrum(cli, tmp_path):
    foils = "".join(f"[pouch.{side}_collector]\nthickness = 1e-7\n" for side in CELL.electrodes)
    mesh = "[resolution]\nelements = [2, 1, 2]\nradial_elements = 4\n"
    (case := tmp_path / "case.toml").write_text(
        f'cell = "kokam"\nmodel = "p4d"\n{mesh}[pouch]\nelements = 2\n{foils}'
    )
    flags = "--soc", 0.5, "--double-layer-capacitance", 0.2, "--frequencies", 10, 100, 2
    done = cli("impedance", case, *flags, "-o", tmp_path / "out", ranks=2)
    assert done.returncode == 0, done.stderr
    found, options = fb.load_spectrum(tmp_path / "out"), dict(fb.read_case(case).options)
    options["model"] = replace(options["model"], solver="direct")
    direct = fb.impedance(CELL, found.frequency, **options)
    assert gap(found.z, direct.z) < KRYLOV and gap(found.negative, direct.negative) < KRYLOV
    assert gap(found.z, fb.impedance(CELL, found.frequency).z) > 0.1  # the foils count


def test_the_resolved_model_agrees_with_p2d_where_only_the_separator_is_resolved():
    channels = np.zeros((4, 2, 2), np.uint8)
    channels[:, 0] = 1
    model = fb.Resolved(image={"voxel_size": CELL.separator.thickness / 4})
    hertz = [10, 1e3]
    found = fb.impedance(CELL, hertz, model=model, separator=channels)
    line = fb.impedance(
        replace(CELL, separator=replace(CELL.separator, porosity=0.5, transport=0.5)), hertz
    )
    assert np.isnan(found.error) and any("no estimate" in note for note in found.notes)
    assert gap(found.z, line.z) < AIM and gap(found.negative, line.negative) < AIM


def test_the_command_saves_a_result_that_opens_again(tmp_path, capsys):
    z = 1.25 * fb.impedance(CELL, FEW).z
    np.savetxt(
        measured := tmp_path / "eis.csv",
        np.c_[FEW, z.real, -z.imag],
        header="f Re -Im",
        comments="",
    )
    flags = ["--soc", "0.5", "--double-layer-capacitance", "0.2", "--measured", str(measured)]
    out = tmp_path / "out"
    assert main(["impedance", "kokam", *flags, "-o", str(out)]) == 0
    assert "20% RMS, at 8 of its 8" in capsys.readouterr().out
    assert (out / "impedance.csv").read_text().startswith("Frequency [Hz],Re Z [Ohm],Im Z [Ohm],")
    assert "data:image/png" in (out / "report.html").read_text("utf-8")
    again = fb.load_spectrum(out)
    assert gap(1.25 * again.z, z) < 1e-12 and gap(again.measured.z, z) < 1e-12


@pytest.mark.parametrize(
    ("flag", "remedy"), [("10 1 5", "write 1 10 5"), ("1 10 1", "write 1 1 1"), ("5 5 3", "5 5 1")]
)
def test_frequencies_that_make_no_range_are_refused(flag, remedy, tmp_path, capsys):
    assert main(["impedance", "kokam", "--frequencies", *flag.split(), "-o", str(tmp_path)]) == 2
    assert remedy in capsys.readouterr().err


def test_a_spectrum_never_removes_a_run(tmp_path, capsys):
    run = shutil.copytree(DATA / "state_v1", tmp_path / "run")
    before = {path.read_bytes() for path in run.rglob("*.*")}
    assert main(["impedance", "kokam", "--starting-solution", str(run), "-o", str(run)]) == 2
    assert "holds the starting solution" in capsys.readouterr().err
    with pytest.warns(fb.ModelWarning, match="kept as summary.old.json"):
        fb.load_spectrum(DATA / "spectrum_v1").save(run)
    assert before < {path.read_bytes() for path in run.rglob("*.*")}


def test_a_spectrum_of_format_1_opens_and_a_newer_is_refused(tmp_path):
    stored = fb.load_spectrum(DATA / "spectrum_v1")
    assert gap(stored["Re Z [Ohm]"], fb.impedance(CELL, stored.frequency).z.real) < AIM
    assert gap(stored.negative + stored.positive, stored.z) < 1e-12 and stored.measured.z.size == 2
    folder = shutil.copytree(DATA / "spectrum_v1", tmp_path / "newer")
    summary = json.loads((folder / "summary.json").read_text()) | {"format_version": 2}
    (folder / "summary.json").write_text(json.dumps(summary))
    with pytest.raises(fb.InputError, match="format_version"):
        fb.load_spectrum(folder)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frequencies": [1, 0]}, "a frequency"),
        ({"frequencies": [1, np.nan]}, "a frequency"),
        ({"frequencies": "1 Hz"}, "list of numbers"),
        ({"frequencies": np.ones(5001)}, "limit"),
        ({"tolerance": 0}, "tolerance"),
        ({"blocking": True}, "symmetric"),
        ({"double_layer_capacitance": -1}, "double_layer_capacitance"),
    ],
)
def test_bad_input_is_refused_by_name(options, cause):
    with pytest.raises(fb.InputError, match=cause):
        fb.impedance(CELL, **options)
