import json
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery import InputError, ModelWarning
from fem_battery.parameters.bpx.reader import open_bpx, read_validation

SAMPLE = Path(__file__).parents[1] / "data" / "kokam.bpx.json"
NEGATIVE = ("Parameterisation", "Negative electrode")

pytestmark = pytest.mark.filterwarnings("ignore::fem_battery.ModelWarning")


@pytest.fixture
def standard(tmp_path, monkeypatch):
    """The standard's own parser, which leaves files in the temporary folder."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with warnings.catch_warnings(action="ignore"):
        yield pytest.importorskip("bpx").parse_bpx_file


def edited(folder, keys, value):
    document = inner = json.loads(SAMPLE.read_text())
    for key in keys[:-1]:
        inner = inner.setdefault(key, {})
    inner[keys[-1]] = value
    (folder / "cell.json").write_text(json.dumps(document))
    return folder / "cell.json"


def exported(cell, folder):
    fb.write_bpx(cell, folder / "exported.json")
    return fb.load_cell(folder / "exported.json")


def with_particles(cell, *kinds):
    """The cell with these variations on its positive particles."""
    particles = [replace(cell.positive.particles[0], **kind) for kind in kinds]
    return replace(cell, positive=replace(cell.positive, particles=particles))


@pytest.mark.parametrize(
    "name", ["nmc_pouch_v0", "nmc_pouch_v1", "lfp_18650", "chen2020", "nmc_blended"]
)
def test_real_files_are_read_as_the_standards_own_parser_reads_them(name, data, standard):
    path = data / "bpx" / f"{name}.json"
    cell, theirs = fb.load_cell(path), standard(path)
    known, start = theirs.parameterisation, theirs.state.initial_conditions
    assert cell.total_area == known.cell.electrode_area * known.cell.number_of_electrodes
    assert (cell.soc, cell.temperature) == (start.initial_soc, start.initial_temperature)
    assert cell.electrolyte.concentration == start.initial_electrolyte_concentration
    assert cell.thermal.density == known.cell.density
    y = np.linspace(0.1, 0.9, 9)
    for side, electrode in cell.electrodes.items():
        other = getattr(known, f"{side}_electrode")
        assert electrode.transport == other.transport_efficiency
        assert electrode.conductivity == other.conductivity
        kinds = getattr(other, "particle", {"": other}).values()
        for particles, kind in zip(electrode.particles, kinds, strict=True):
            material = particles.material
            assert particles.surface_area == kind.surface_area_per_unit_volume
            assert material.rate_activation_energy == kind.reaction_rate_constant_activation_energy
            if isinstance(kind.ocp, str):
                expected = list(map(kind.ocp.to_python_function(), y))
            else:
                expected = np.interp(y, kind.ocp.x, kind.ocp.y)
            # Some fits subtract terms of 5e4, which leaves rounding errors of 1e-11.
            np.testing.assert_allclose(material.open_circuit_potential(y), expected, atol=1e-10)


@pytest.mark.parametrize(
    ("name", "message"),
    [("nmc_spm_only", "single-particle"), ("nmc_user_defined_hysteresis", "Hysteresis")],
)
def test_real_files_that_would_give_a_wrong_answer_are_refused(name, message, data):
    with pytest.raises(InputError, match=message):
        fb.load_cell(data / "bpx" / f"{name}.json")


@pytest.mark.parametrize(
    ("keys", "value", "message"),
    [
        (("Header", "BPX"), "2.0.0", "reads versions 0.x to 1.x"),
        ((*NEGATIVE, "Porosity"), 32.9, "Negative electrode: Porosity is 32.9"),
        ((*NEGATIVE, "Particle radius [m]"), -1e-6, r"Particle radius \[m\] is -1e-06"),
        ((*NEGATIVE, "Thickness [m]"), None, r"Thickness \[m\] is missing"),
        ((*NEGATIVE, "Porosty"), 0.3, "Did you mean 'Porosity'"),
        ((*NEGATIVE, "OCP [V]"), "exit(7)", r"OCP \[V\]: the formula calls 'exit'"),
        ((*NEGATIVE, "OCP [V]"), {"x": [0, 1], "y": [1]}, r"OCP \[V\]: the table has 2 x and 1"),
        (("Validation",), [[]] * 100_001, "past the limit"),
        (("State", "Degradation", "LLI"), 0.1, "degradation is not modelled"),
        (("Parameterisation", "Cell", "Initial temperature [K]"), 280, "disagrees"),
        (("Parameterisation", "Cell", "Reference temperature [K]"), 25, r"temperature \[K\] is 25"),
        (("State", "Initial conditions", "Initial temperature [K]"), 25, r"\[K\] is 25; it must"),
        ((*NEGATIVE, "OCP [V]"), "0", "a placeholder"),
        ((*NEGATIVE, "OCP [V]"), {"x": [0, 100], "y": [1, 0]}, "not a percentage"),
    ],
)
def test_a_bad_field_is_named_in_the_files_own_words(keys, value, message, tmp_path):
    with pytest.raises(InputError, match=message):
        fb.load_cell(edited(tmp_path, keys, value))


@pytest.mark.parametrize(
    "keys", [(*NEGATIVE, "OCP (lithiation) [V]"), ("Parameterisation", "User-defined", "Swelling")]
)
def test_a_field_that_is_not_modelled_is_named_in_a_warning(keys, tmp_path):
    with pytest.warns(ModelWarning) as caught:
        fb.load_cell(edited(tmp_path, keys, 0.1))
    assert keys[-1] in str(caught[0].message)


def test_a_field_that_changes_nothing_gets_no_warning(tmp_path):
    fb.write_bpx(replace(fb.load_cell("kokam"), soc=0.5), tmp_path / "ours.json")
    document = json.loads((tmp_path / "ours.json").read_text())
    document["State"]["Initial conditions"]["Initial hysteresis state: Positive electrode"] = 0
    (tmp_path / "ours.json").write_text(json.dumps(document))
    with warnings.catch_warnings(action="error"):
        fb.load_cell(tmp_path / "ours.json")

    document["Parameterisation"]["User-defined"]["Open-circuit voltage at 0% SOC [V]"] += 0.1
    (tmp_path / "ours.json").write_text(json.dumps(document))
    with pytest.warns(ModelWarning, match="no effect: User-defined: Open-circuit voltage at 0%"):
        fb.load_cell(tmp_path / "ours.json")


def test_a_validation_curve_with_discharge_positive_gets_a_warning(tmp_path):
    curve = {"Time [s]": [0, 9], "Current [A]": [0.01, 0.01], "Voltage [V]": [4.1, 4]}
    case = fb.read_case(edited(tmp_path, ("Validation", "1C"), curve))
    with pytest.warns(ModelWarning, match="In BPX, discharge current is negative"):
        case.run()


def test_pores_and_particles_that_do_not_fit_get_a_warning(tmp_path):
    with pytest.warns(ModelWarning, match="Negative electrode: pore and active material add up"):
        fb.load_cell(edited(tmp_path, (*NEGATIVE, "Porosity"), 0.9))


def test_validation_curves_have_discharge_positive_and_time_from_zero(tmp_path):
    curve = {"Time [s]": [5, 15], "Current [A]": [-1, -2], "Voltage [V]": [4, 3.9]}
    (read,) = read_validation(open_bpx(edited(tmp_path, ("Validation", "pulse"), curve)))
    assert (read.name, read.time.tolist(), read.current.tolist()) == ("pulse", [0, 10], [1, 2])


def test_an_export_is_valid_bpx_and_gives_the_same_voltage(tmp_path, standard):
    cell = replace(fb.load_cell("kokam"), temperature=283.15, soc=0.6, resistance=1e-3, pairs=2)
    old = cell.positive.particles[0].material
    # A logarithm and a second reference temperature are both beyond BPX.
    material = replace(
        old, ocp="4.4 - x - 0.02 * log(x)", entropic_coefficient=-2e-4, reference_temperature=310
    )
    halves = [{"material": material, "radius": r, "surface_area": 0.6 / r} for r in (2e-6, 8e-6)]
    cell = with_particles(cell, *halves)
    with pytest.warns(ModelWarning, match="written as a table"):
        copy = exported(cell, tmp_path)
    header = standard(tmp_path / "exported.json").header
    assert (header.model, header.bpx) == ("DFN", "1.1.1")  # the first schema that accepts it
    before, after = (fb.simulate(c, "Discharge at 2C for 1000 s", period=50) for c in (cell, copy))
    # The table is within 0.02 mV of the formula, and the two runs take different time steps.
    np.testing.assert_allclose(after.voltage, before.voltage, atol=1e-4, rtol=0)


def test_a_graded_electrode_is_exported_as_its_averages(tmp_path):
    cell = fb.load_cell("kokam")
    layers = {"porosity": fb.Layers([0.2, 0.5], [2, 1]), "transport": fb.Layers([0.1, 0.4], [2, 1])}
    with pytest.warns(ModelWarning, match="graded"):
        copy = exported(replace(cell, positive=replace(cell.positive, **layers)), tmp_path)
    assert copy.positive.porosity == pytest.approx(0.3)
    assert copy.positive.transport == pytest.approx(3 / (2 / 0.1 + 1 / 0.4))


def test_many_sizes_and_shapes_are_exported_with_their_volume_and_area(tmp_path):
    kinds = [{"shape": shape, "surface_area": 2e4} for shape in ("slab", "cylinder", "sphere")]
    cell = replace(with_particles(fb.load_cell("kokam"), *kinds), soc=1)
    copy = exported(cell, tmp_path)
    assert [each.surface_area for each in copy.positive.particles] == [6e4]
    assert copy.positive.areal_capacity() == pytest.approx(cell.positive.areal_capacity())


def test_what_bpx_cannot_hold_is_refused(tmp_path):
    cell = fb.load_cell("kokam")
    lopsided = replace(cell.positive.particles[0].material, alpha_anodic=0.3)
    with pytest.raises(InputError, match="half cell"):
        exported(replace(cell, negative=fb.LithiumMetal(exchange_current_density=10)), tmp_path)
    with pytest.raises(InputError, match="transfer coefficients"):
        exported(with_particles(cell, {"material": lopsided}), tmp_path)
