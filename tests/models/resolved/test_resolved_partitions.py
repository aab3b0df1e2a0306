"""A resolved run and its checkpoints belong to the mesh, and not to the number of ranks."""

import json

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

ids, labels = [], np.load(sys.argv[1])
model = Listing(image={"voxel_size": 3e-6, "active": 1, "porous": {2: (0.5, 0.2)}})
run = fb.simulate("kokam", "Discharge at 2C for 0.2 s", model=model, positive=labels, period=0.02)
if MPI.COMM_WORLD.rank == 0:
    salt = run.profiles.electrolyte_concentration[-1]
    print(json.dumps([list(run.voltage), list(salt), run.lithium_drift, sorted(ids)]))
"""


def test_one_two_and_three_ranks_agree(python, tmp_path):
    np.save(tmp_path / "image.npy", blobs(15))  # large enough for multigrid
    runs = [python("-c", RANKS, tmp_path / "image.npy", ranks=ranks) for ranks in (1, 2, 3)]
    assert [run.returncode for run in runs] == [0, 0, 0], [run.stderr for run in runs]
    voltages, salts, drifts, ids = zip(*(json.loads(run.stdout) for run in runs), strict=True)
    print(np.ptp(voltages, axis=0).max(), drifts)
    assert np.ptp(voltages, axis=0).max() < 1e-5
    assert np.ptp(salts, axis=0).max() < 0.1  # the stepper's tolerance, of 1000 mol/m³
    assert max(drifts) < 1e-9
    assert ids[0] == ids[1] == ids[2] == sorted(set(ids[0]))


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
