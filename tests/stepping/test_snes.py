"""SNES's options do what PETSc's manual says, or are refused by name."""

import re
from types import SimpleNamespace

from fem_battery.support.parallel import MPI, PETSc

import numpy as np
import pytest

import fem_battery as fb
from fem_battery.numerics.petsc_options import _holding
from fem_battery.stepping.bdf import BDF
from fem_battery.stepping.newton import Newton

COARSE = fb.Resolution(elements=(1, 1, 1), degree=2, radial_elements=2, tolerance=1e-3)
STEPS = "Rest for 1 s", "Discharge at 3C for 5 s"


def given(**options):
    return _holding(PETSc.Options("fem_battery_"), options)


def run(**options):
    with given(**options):
        return fb.simulate("kokam", STEPS, resolution=COARSE, time_loop="snes", period=1)


@pytest.fixture
def norms(tmp_path):
    """The function's norms in each solve, as PETSc's own monitor prints them, and the solution."""

    def monitored(**options):
        solution = run(snes_monitor=f":{tmp_path / 'norms'}", **options)
        solves = re.split(r"(?m)^(?= +0 SNES)", (tmp_path / "norms").read_text())
        found = [np.array(re.findall(r"norm (\S+)", each), float) for each in solves]
        return [each for each in found if each.size and each[0] > 1e-9], solution

    return monitored


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_each_solve_stops_when_its_norm_has_fallen_by_rtol(rtol, norms):
    solves, solution = norms(snes_rtol=rtol, snes_stol=1e-14)
    assert len(solves) > 5 and all(each[-1] <= rtol * each[0] for each in solves)
    # The first solve under load is damped, and so may go on for longer.
    assert all(each[-2] > rtol * each[0] for each in solves[1:])
    assert solution.voltage == pytest.approx(run().voltage, abs=1e-3)  # the tolerance
    assert solution.lithium_drift < 1e-12


def test_atol_and_stol_each_stop_a_solve(norms):
    solves, _ = norms(snes_atol=1e-7, snes_rtol=0, snes_stol=0)
    assert all(each[-1] < 1e-7 <= each[:-1].min(initial=1) for each in solves)
    # The state's norm is a little more than the temperature, 298 K.
    solves, _ = norms(snes_stol=1e-8, snes_rtol=0)
    assert all(each[-1] < 4e-6 and each[:-1].min(initial=1) > 2.9e-6 for each in solves)


@pytest.mark.parametrize(
    ("limit", "slope", "converges", "evaluations"),
    [
        ({}, 2, True, 11),  # 2^-10 is the first power below rtol
        ({"snes_linesearch_damping": 0.5}, 1, True, 11),  # half of each exact step
        ({"snes_max_it": 5}, 2, False, 6),
        ({"snes_max_funcs": 5}, 2, False, 5),
        ({"snes_divergence_tolerance": 10}, 1 / 3, False, 5),  # the error doubles each time
    ],
)
def test_each_limit_ends_a_solve(limit, slope, converges, evaluations):
    """The equation is u = 1, and its Jacobian is given the wrong slope."""
    dae = SimpleNamespace(
        comm=MPI.COMM_SELF,
        residual=lambda t, u, rate, out: np.subtract(u, 1, out=out),
        solve=lambda rhs: np.divide(rhs, slope, out=rhs),
        linearise=lambda *_: None,
        damping=lambda *_: 1.0,
    )
    with given(snes_rtol=1e-3, **limit):
        newton = Newton.of(dae, 1)
    newton.weights.fill(1)
    assert newton.solve(0.0, 1.0, 0) == converges
    assert newton.state.iterations == evaluations


@pytest.mark.parametrize(
    ("name", "value"),
    [("snes_type", "newtonls"), ("snes_linesearch_type", "bt"), ("snes_rtol", "tight")],
)
def test_an_option_that_cannot_run_is_an_error_that_names_it(name, value):
    with pytest.raises(fb.InputError, match=name):
        run(**{name: value})


def test_any_other_option_is_refused_in_a_warning_and_changes_nothing():
    others = {"snes_type": "qn", "snes_lag_jacobian": 2, "snes_rtoll": 1, "ksp_rtol": 1}
    with pytest.warns(fb.ModelWarning) as caught:
        found = run(snes_max_it=50, **others)
    assert {str(each.message).split()[0] for each in caught} == {
        f"-fem_battery_{n}" for n in others
    }
    assert np.array_equal(found.voltage, run().voltage)


def test_a_start_that_fails_in_its_last_solves_leaves_the_state_for_another_try():
    class Relaxing:
        """y' = -y and z = y. Its solver fails once, at the count that it is given."""

        comm, differential, solves, fails_at = MPI.COMM_SELF, np.array([True, False]), 0, 0

        def residual(self, t, u, rate, out):
            out[:] = rate[0] + u[0], u[1] - u[0]

        def linearise(self, t, u, shift):
            self.matrix = np.array([[shift + 1, 0], [-1, 1]])

        def solve(self, rhs):
            self.solves += 1
            rhs[:] = np.nan if self.solves == self.fails_at else np.linalg.solve(self.matrix, rhs)

        def damping(self, u, step):
            return 1.0

        def weigh(self, u, out):
            out[:] = 1

    counted, dae = Relaxing(), Relaxing()
    assert BDF.of(counted, np.array([1.0, 0.0]), 1e-4).start(0.0)
    dae.fails_at = counted.solves - 1
    stepper = BDF.of(dae, np.array([1.0, 0.0]), 1e-4)
    assert not stepper.start(0.0) and stepper.u.tolist() == [1, 0]
    assert stepper.start(0.0) and stepper.u == pytest.approx([1, 1])
