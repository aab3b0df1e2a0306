"""A resolved run and its checkpoints belong to the mesh, and not to the number of ranks."""

import json
import xml.etree.ElementTree as ET

import numpy as np
import pytest
from resolved_cases import CIRCLES, COARSE, HALF, KOKAM, blobs

import fem_battery as fb
from fem_battery.models.resolved.description import Resolved
from fem_battery.studies.checkpoints import Checkpoints

RANKS = """
import json, sys
import numpy as np
import fem_battery as fb
from fem_battery.support.parallel import MPI
from fem_battery.models.resolved.description import Resolved

class Listing(Resolved):
    def build(self, request):
        built = super().build(request)
        ids.extend(MPI.COMM_WORLD.allreduce(built.dae.identity()[0].tolist()))
        return built

ids, folder, kind = [], *sys.argv[1:]
images = {"voxel_size": 3e-6, "active": [1, 3], "porous": {2: (0.5, 0.2)}}
images["conductivity"] = {1: 1.0, 2: 30.0, 3: 2.0}
model, geometry = {
    "image": (Listing(image=images, contacts=2e-6, conduction="resolved"), f"{folder}.npy"),
    "tiny": (Listing(image={"voxel_size": 27e-6}), np.tile([0, 1], (2, 1))),
    "mesh": (
        Listing(cells=2, mesh_resolution=10, particle_degree=2),
        fb.Lattice("square", solid_fraction=0.39, radius=5e-6),
    ),
}[kind]
steps = ["Discharge at 2C for 2 s", "Charge at 1C for 0.01 s"]
run = fb.simulate("kokam", steps, model=model, positive=geometry, period=0.2)
run.fields.save(folder)
if MPI.COMM_WORLD.rank == 0:
    profiles = run.profiles
    found = {
        "volts": [*run.voltage, *run["Anode potential [V]"], *run["Electrolyte ohmic loss [V]"]],
        "salt": list(profiles.electrolyte_concentration[-1]),
        "solid": list(np.nan_to_num(profiles.particles[-1].stoichiometry[-1]).ravel()),
        "iterations": run.statistics["krylov_iterations"],
    }
    print(json.dumps([found, run.lithium_drift, sorted(ids)]))
"""


def voxels_in(path):
    """The first field of a .pvti file, from all its pieces."""
    root = ET.parse(path).getroot()[0]
    whole = np.zeros([int(n) for n in root.get("WholeExtent").split()[1::2]], np.float32)
    for piece in root.iter("Piece"):
        low, high = np.reshape([int(n) for n in piece.get("Extent").split()], (3, 2)).T
        raw = (path.parent / piece.get("Source")).read_bytes().partition(b'"raw">_')[2]
        values = np.frombuffer(raw, np.float32, np.prod(high - low), 8)
        whole[*map(slice, low, high)] = values.reshape((high - low)[::-1]).T
    return whole


@pytest.mark.parametrize(
    ("kind", "counts"), [("image", (1, 2, 3)), ("mesh", (1, 3)), ("tiny", (1, 3))]
)
def test_any_ranks_agree_in_results_iterations_names_and_fields(kind, counts, python, tmp_path):
    labels = blobs(20)  # large enough for levels of multigrid that are shared, and gathered
    labels[:8][labels[:8] == 1] = 3
    for n in counts:
        np.save(tmp_path / f"{n}.npy", labels)
    runs = [python("-c", RANKS, tmp_path / str(n), kind, ranks=n) for n in counts]
    assert not any(run.returncode for run in runs), [run.stderr for run in runs]
    (first, *others), drifts, ids = zip(*(json.loads(run.stdout) for run in runs), strict=True)
    for other in others:
        # A hundredth of the promise, 0.01 mV: only rounding differs.
        assert other["volts"] == pytest.approx(first["volts"], abs=1e-7)
        assert other["salt"] == pytest.approx(first["salt"], abs=1e-3, nan_ok=True)
        assert other["solid"] == pytest.approx(first["solid"], abs=1e-7)
        assert other["iterations"] == pytest.approx(first["iterations"], rel=0.05)
    assert max(drifts) < 1e-12 and all(each == sorted(set(ids[0])) for each in ids)
    for name in ("pores", "solid") if kind != "mesh" else ():
        one, many = (voxels_in(tmp_path / f"{n}/fields/positive_{name}_1.pvti") for n in (1, 3))
        assert many == pytest.approx(one, rel=1e-6, nan_ok=True) and np.nanstd(one) > 0


RESUMING = """
import sys
import fem_battery as fb
from fem_battery.support.parallel import MPI

circles = fb.Lattice("square", solid_fraction=0.39, radius=5e-6)
model = fb.Resolved(cells=2, mesh_resolution=10, particle_degree=2)
options = {"model": model, "positive": circles, "checkpoint": sys.argv[1], "period": 1}
run = fb.simulate("kokam", "Discharge at 2C for 20 s", resume=True, **options)
if MPI.COMM_WORLD.rank == 0:
    print(run.fields.time[0], run.statistics["linear_solves"], run.lithium_drift, *run.voltage)
"""


def test_a_run_resumes_from_its_checkpoint_on_other_ranks(python, tmp_path, monkeypatch):
    consider = Checkpoints.consider
    monkeypatch.setattr(Checkpoints, "consider", lambda *a: 1 < a[1].time < 5 and consider(*a))
    options = {"model": Resolved(cells=2, **COARSE), "positive": CIRCLES, "period": 1}
    step = "Discharge at 2C for 20 s"
    whole = fb.simulate(KOKAM, step, checkpoint=tmp_path, checkpoint_interval=0, **options)
    resumed = python("-c", RESUMING, tmp_path, ranks=2)
    assert resumed.returncode == 0, resumed.stderr
    first_frame, solves, drift, *voltage = map(float, resumed.stdout.split())
    assert voltage == pytest.approx(whole.voltage, abs=1e-5)  # the promise, 0.01 mV
    assert 0 < solves < whole.statistics["linear_solves"] / 2 and drift < 1e-9
    assert first_frame == 0


def test_a_checkpoint_is_refused_on_another_mesh_of_the_same_properties(tmp_path):
    labels = np.zeros((6, 4), np.uint8)
    labels[1:3, :2] = 1
    options = {"model": Resolved(image={"voxel_size": 9e-6}), "checkpoint": tmp_path}
    fb.simulate(HALF, "Rest for 1 s", positive=labels, checkpoint_interval=0, **options)
    with pytest.raises(fb.InputError, match="another mesh"):
        fb.simulate(HALF, "Rest for 1 s", positive=labels[::-1], resume=True, **options)
