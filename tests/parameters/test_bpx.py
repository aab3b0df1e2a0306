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


def test_a_real_file_for_a_single_particle_model_is_refused(data):
    with pytest.raises(InputError, match="single-particle"):
        fb.load_cell(data / "bpx" / "nmc_spm_only.json")


def test_the_standards_example_of_hysteresis_is_read_with_its_assumptions_and_runs(data):
    with pytest.warns(ModelWarning) as said:
        cell = fb.load_cell(data / "bpx" / "nmc_user_defined_hysteresis.json")
    words = " ".join(str(each.message) for each in said)
    assert all(each in words for each in ("200 is assumed", "mean of the branches", "swapped"))
    assert "User-defined" not in words
    material = cell.negative.particles[0].material
    assert material.open_circuit_potential(0.2) == pytest.approx((0.16894355 + 0.20523104) / 2)
    solution = fb.simulate(cell, ["Discharge at 1C", "Rest for 1 hour", "Charge at 1C"])
    assert [step.ended_by for step in solution.steps] == ["lower cut-off", "time", "upper cut-off"]


def test_hysteresis_in_a_blend_is_exported_as_the_standard_has_it(tmp_path, standard):
    cell = fb.load_cell("kokam")
    given = fb.Hysteresis(
        lithiation="4.4 - x", delithiation=lambda x: 4.5 - x, decay_constant=7, initial_state=0.5
    )
    material = replace(cell.positive.particles[0].material, hysteresis=given)
    half = {"surface_area": 9e4}
    blend = with_particles(cell, half | {"name": "A"}, half | {"name": "B", "material": material})
    plain, back = (each.material for each in exported(blend, tmp_path).positive.particles)
    assert plain.hysteresis is None
    assert (back.hysteresis.decay_constant, back.hysteresis.initial_state) == (7, 0.5)
    assert [b.open_circuit_potential(0.3) for b in back.branches] == pytest.approx([4.1, 4.2])
    theirs = standard(tmp_path / "exported.json").parameterisation.positive_electrode
    assert theirs.particle["B"].gamma_hys == 7


def test_a_degraded_blend_has_the_lithium_that_is_left_and_rests_at_its_cut_offs(tmp_path):
    cell = fb.load_cell("lgm50")
    other = replace(cell.positive.particles[0].material, ocp="4.4 - x")
    first, second = {"name": "A", "surface_area": 2e5}, {"name": "B", "surface_area": 1.5e5}
    new = exported(with_particles(cell, first, second | {"material": other}), tmp_path)
    document = json.loads((tmp_path / "exported.json").read_text())
    losses = {"LLI": 0.12, "LAM: Negative electrode": 0.03, "LAM: Positive electrode": {"B": 0.2}}
    document["State"]["Degradation"] = losses
    (tmp_path / "old.json").write_text(json.dumps(document))
    old = fb.load_cell(tmp_path / "old.json")
    assert [each.surface_area for each in old.positive.particles] == pytest.approx([2e5, 1.2e5])
    fresh, full, empty = (
        fb.simulate(each, "Rest for 10 s", soc=soc) for each, soc in ((new, 1), (old, 1), (old, 0))
    )
    assert [empty.voltage[-1], full.voltage[-1]] == pytest.approx([2.5, 4.2], abs=1e-5)
    salt = 1000 * cell.total_area * sum(r.thickness * r.porosity for r in cell.regions.values())
    before, *after = (each["Total lithium [mol]"][0] - salt for each in (fresh, full, empty))
    assert after == pytest.approx([0.88 * before] * 2, rel=1e-9)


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
        (("State", "Degradation", "LLI"), 5, "LLI has 5, .* write 0.05"),
        (("State", "Degradation", "LAM: Positive electrode"), -0.1, "Positive electrode is -0.1"),
        (("State", "Degradation", "LAM: Positive electrode"), {"Si": 0.1}, "Si"),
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
