"""A wrong argument to anything public gets an InputError that names it."""

import inspect
import pickle
from dataclasses import fields, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.support.arguments import guarded

DATA = Path(__file__).parent / "data"
STEP = "Discharge at 1C for 1 s"
CALLABLE = [name for name in fb.__all__ if not name.endswith(("Error", "Warning"))]


@cache
def calls():
    """A good call of each description, reader and method, none of which solves anything."""
    cell, solution = fb.load_cell("kokam"), fb.load_solution(DATA / "solution_v1")
    particles, salt = cell.positive.particles[0], cell.electrolyte
    ions = {"cation_solvent": 1e-10, "anion_solvent": 3e-10, "cation_anion": 3e-11}
    ball = {"centre": [5e-6] * 3, "radius": 4e-6}
    potential = {"electrolyte": salt, "concentration": 900.0, "potential": 0.1}
    good = {
        "CahnHilliard": {"plateau": 3.4, "interaction_energy": 2e-20, "gradient_energy": 5e-10},
        "Channels": {"electrode": "negative", "pitch": 1e-4, "width": 2e-5},
        "Collector": {"thickness": 1e-5},
        "Lattice": {"lattice": "sc", "solid_fraction": 0.4, "radius": 5e-6},
        "Layers": {"values": [0.3, 0.4]},
        "LithiumMetal": {"exchange_current_density": 10},
        "MeshFile": {"file": "cell.msh"},
        "Packing": {"count": 2, "porosity": 0.8, "radius": 5e-6},
        "Phase": {"name": "binder"},
        "ShrinkingCore": {"poor": 0.1, "rich": 0.9},
        "Simulation": {"cell": cell},
        "StefanMaxwell": {"concentration": 1000, "solvent_molar_volume": 8e-5, **ions},
        "SymmetricCell": {"electrolyte": salt, "length": 3e-4},
        "Table": {"x": [0, 1], "y": [1, 2]},
        "TrueShape": {"geometry": DATA / "geometry_v1.toml"},
        "UnitCell": {"size": [1e-5] * 3, "particles": [fb.Particle.sphere(**ball)]},
        "Wound": {"inner_radius": 2e-3, "height": 0.06}
        | dict.fromkeys(("negative_collector", "positive_collector"), fb.Collector(thickness=1e-5)),
        "Zone": {"region": "negative", "porosity": 0.3},
        "dilute_electrolyte": {
            "concentration": 1000,
            "cation_diffusivity": 1e-10,
            "anion_diffusivity": 3e-10,
        },
        "lithium_potential": potential,
        "true_potential": potential,
        "load_cell": {"source": "lgm50"},
        "load_electrolyte": {"name": "valoen-reimers"},
        "load_material": {"name": "lfp"},
        "load_solution": {"folder": DATA / "solution_v1"},
        "parse_step": {"text": STEP},
        "read_case": {"path": DATA / "case_v1.toml"},
        "with_microstructure": {"cell": cell},
        "write_bpx": {"cell": cell, "path": "cell.json"},
        **{n: {} for n in ("P3D", "P4D", "Pouch", "Resolution", "Resolved", "Tab", "TwoScale")},
    }
    parts = cell, cell.positive, cell.separator, cell.thermal, particles, particles.material, salt
    for each in parts:
        good[type(each).__name__] = {f.name: getattr(each, f.name) for f in fields(each) if f.init}
    return {name: (getattr(fb, name), named) for name, named in good.items()} | {
        "Particle.sphere": (fb.Particle.sphere, ball),
        "Material.open_circuit_potential": (particles.material.open_circuit_potential, {"y": 0.5}),
        "Solution.save": (solution.save, {"folder": "out", "report": False}),
    }


@pytest.mark.parametrize("name", CALLABLE)
def test_a_misspelt_keyword_gets_the_nearest_name(name):
    public = getattr(fb, name)
    first, *_ = inspect.signature(public).parameters
    with pytest.raises(fb.InputError, match=f"no argument '{first}x'. Did you mean '{first}'"):
        public(**{first + "x": 1})


def test_no_value_of_a_wrong_type_gets_an_error_of_pythons_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = 0
    for public, good in calls().values():
        public(**good)
        for name in inspect.signature(public).parameters:
            for value in (object(), "abc", None, 3.5, ["a"], {"a": 1}):
                try:
                    public(**good | {name: value})
                except fb.InputError:
                    refused += 1
    assert refused > 800


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fb.simulate("kokam", STEP, initial_soc=0.5), "Did you mean 'soc'"),
        (lambda: fb.simulate("kokam", experiment=STEP), "Did you mean 'steps'"),
        (lambda: fb.simulate("kokam"), "simulate: steps must be given"),
        (lambda: fb.simulate("kokam", STEP, 3), "3 is one .* takes cell, steps by position"),
        (lambda: fb.simulate("kokam", STEP, cell="lfp"), "cell is given twice"),
        (lambda: fb.simulate("kokam", STEP, comm=2), "comm is 2; expected an Intracomm"),
        (lambda: fb.Simulation("kokam", STEP), "Give the others by name"),
        (lambda: fb.Simulation("kokam").run(), "Simulation.run: steps must be given"),
        (lambda: fb.Simulation("kokam").start().step(1, amps=1), "LiveRun.step: there is no"),
        (lambda: fb.homogenise(np.eye(4, dtype=int), bounds="yes"), "expected true or false"),
        (lambda: fb.load_cell("lfp")["Electrode height [m]"], "Its values are attributes"),
        (lambda: fb.sweep("kokam", STEP, 3), "vary is 3"),
        (lambda: fb.load_solution(3), "folder is 3; expected text or a path"),
        (lambda: fb.Layers(0.3), "values is 0.3; expected a list"),
        (lambda: fb.read_case(DATA / "case_v1.toml").run(3), "Case.run: 3 is one"),
        (lambda: replace(fb.load_cell("lfp").positive, thicknes=1), "Did you mean 'thickness'"),
        (lambda: replace(fb.load_cell("lfp"), thermal="lumped"), "expected a Thermal"),
        (lambda: fb.Particles(material="nmc", radius=5e-6), "'nmc'; expected a Material"),
    ],
)
def test_a_wrong_call_is_explained_and_can_still_be_caught_as_a_type_error(call, message):
    with pytest.raises(fb.InputError, match=message) as caught:
        call()
    assert isinstance(caught.value, TypeError)


def test_a_fault_that_is_not_the_callers_is_not_blamed_on_them():
    def faulty(length: float) -> float:
        return len(length)

    with pytest.raises(TypeError) as caught:
        guarded(faulty)(np.float32(2))
    assert not isinstance(caught.value, fb.InputError)


def test_a_description_is_guarded_though_its_class_was_never_asked_for(python):
    change = "dataclasses.replace(fb.load_cell('lfp').positive.particles[0].material, ocv=3)"
    done = python("-c", f"import dataclasses, fem_battery as fb; {change}")
    assert "Material: there is no argument 'ocv'. Did you mean 'ocp'?" in done.stderr


def test_public_functions_can_still_be_sent_to_other_processes():
    for name in CALLABLE:
        assert pickle.loads(pickle.dumps(getattr(fb, name))) is getattr(fb, name)
