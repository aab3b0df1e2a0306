"""Fit the synthetic problem of ``fitting.py`` by PyBOP with PyBaMM's DFN, in their environment.

It reads the problem and a list of settings as JSON, and prints a line of JSON for each setting.
The data are made by the very model that is fitted, so its mesh need not be accurate. A search is
stopped once its error is within 1% of that of the true values, which it could not know.
"""

import json
import os
import sys
import time

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm
import pybop

NAMES = [
    "Negative particle diffusivity [m2.s-1]",
    "Positive particle diffusivity [m2.s-1]",
    "Negative electrode exchange-current density [A.m-2]",
    "Positive electrode exchange-current density [A.m-2]",
    "Electrolyte diffusivity [m2.s-1]",
    "Electrolyte conductivity [S.m-1]",
]
INPUTS = [f"factor {n}" for n in range(len(NAMES))]
VOLTAGE = "Voltage [V]"


class Finished(BaseException):
    """PyBOP catches every Exception."""


def scaled(law, name):
    factor = pybamm.Parameter(name)
    return (lambda *arguments: factor * law(*arguments)) if callable(law) else factor * law


def simulator(test, start, settings):
    values = pybamm.ParameterValues("Chen2020")
    values.update({name: scaled(values[name], n) for name, n in zip(NAMES, INPUTS, strict=True)})
    values.update({"Current function [A]": test["current"], "Lower voltage cut-off [V]": 2.0})
    for name, factor in zip(INPUTS, start, strict=True):
        values[name] = pybop.Parameter(
            initial_value=factor,
            bounds=[factor / 100, factor * 100],
            transformation=pybop.LogTransformation(),
        )
    model = pybamm.lithium_ion.DFN()
    mesh = dict(zip(("x_n", "x_s", "x_p", "r_n", "r_p"), settings["mesh"], strict=True))
    solver = pybamm.IDAKLUSolver(
        rtol=settings["tolerance"],
        atol=settings["tolerance"] / 100,
        on_failure="ignore",
        output_variables=[VOLTAGE] if settings["voltage_only"] else None,
        options={"compile": settings["compile"], "suppress_algebraic_error": True},
    )
    return pybop.pybamm.Simulator(
        model,
        values,
        protocol=np.array(test["time"]),
        solver=solver,
        var_pts=model.default_var_pts | mesh,
        output_variables=[VOLTAGE] if settings["voltage_only"] else None,
    )


def optimiser(name, problem):
    if hasattr(pybop, name):
        options = pybop.PintsOptions(max_iterations=10_000, max_unchanged_iterations=10_000)
        return getattr(pybop, name)(problem, options=options)
    options = pybop.SciPyMinimizeOptions(method=name, jac=name != "COBYQA", tol=1e-14)
    return pybop.SciPyMinimize(problem, options=options)


def fit(given, settings):
    tests, truth = given["tests"], dict.fromkeys(INPUTS, 1.0)
    data = [
        simulator(test, given["start"], settings).solve(truth)[VOLTAGE].data + test["noise"]
        for test in tests
    ]
    goal = np.mean([np.mean(np.square(test["noise"])) for test in tests])
    began, problems = time.process_time(), []
    for test, voltage in zip(tests, data, strict=True):
        dataset = pybop.Dataset({"Time [s]": np.array(test["time"]), VOLTAGE: voltage})
        cost = getattr(pybop, settings["cost"])(dataset)
        problems.append(pybop.Problem(simulator(test, given["start"], settings), cost))
    problem = pybop.MetaProblem(*problems, weights=[1 / len(tests)] * len(tests))
    if settings["cost"] == "RootMeanSquaredError":
        goal = np.mean([np.sqrt(np.mean(np.square(test["noise"]))) for test in tests])
    found = {"build": time.process_time() - began, "trials": 0, "best": np.inf}
    evaluate = problem.evaluate_batch

    def watched(inputs, calculate_sensitivities):
        evaluation = evaluate(inputs, calculate_sensitivities=calculate_sensitivities)
        found["trials"] += len(inputs)
        for each, value in zip(inputs, evaluation.values, strict=True):
            if value < found["best"]:
                found.update(best=value, factors=[float(np.squeeze(each[n])) for n in INPUTS])
        if found["best"] <= 1.01 * goal or time.process_time() - began > settings["patience"]:
            raise Finished
        return evaluation

    problem.evaluate_batch = watched
    try:
        optimiser(settings["optimiser"], problem).run()
    except Finished:
        pass
    except Exception as error:
        found["error"] = f"{type(error).__name__}: {error}"[:200]
    seconds = time.process_time() - began
    return found | {"seconds": seconds, "reached": bool(found["best"] <= 1.01 * goal)}


if __name__ == "__main__":
    request = json.load(sys.stdin)
    print(json.dumps({"PyBOP": pybop.__version__, "PyBaMM": pybamm.__version__}), flush=True)
    for each in request["settings"]:
        np.random.seed(0)  # PINTS draws from it
        print(json.dumps(fit(request, each)), flush=True)
