"""Solve cases with PyBaMM, in its own environment. Each line in is a request, and out an answer.

A request has a ``case`` (see ``build``), its ``settings``, and how many ``repeats`` to time. The
answer has the voltage at the case's times, and the CPU seconds of each repeat solve. The 2+1D model
needs scikit-fem.
"""

import json
import os
import sys
import time
import warnings

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
warnings.simplefilter("ignore")

import numpy as np  # noqa: E402
import pybamm  # noqa: E402


def parameters(case):
    values = pybamm.ParameterValues.create_from_bpx(case["bpx"])
    current = case["current"]
    if isinstance(current, list):
        current = pybamm.Interpolant(np.array(case["times"]), np.array(current), pybamm.t)
    cut_offs = {"Lower voltage cut-off [V]": 1.0, "Upper voltage cut-off [V]": 5.0}
    values.update({"Current function [A]": current, **cut_offs, **case.get("parameters", {})})
    if exchange := case.get("foil"):
        name = "Exchange-current density for lithium metal electrode [A.m-2]"
        values.update(
            {
                name: lambda c, c_metal, temperature: exchange * (c / 1000) ** 0.5,
                "Lithium metal partial molar volume [m3.mol-1]": 1.3e-5,
                "Negative electrode conductivity [S.m-1]": 1e9,
                "Negative electrode OCP [V]": 0.0,
                "Negative electrode OCP entropic change [V.K-1]": 0.0,
            }
        )
    if ripple := case.get("ripple"):
        for name in (f"{side} electrode porosity" for side in ("Negative", "Positive")):
            values[name] = rippled(values[name], ripple, case["side"])
    return values


def rippled(mean, ripple, side):
    def porosity(x, *plane):
        wave = ripple
        for s in plane:
            wave = wave * pybamm.cos(np.pi * s / side)
        return mean * (1 + wave)

    return porosity


def model_of(case, settings):
    """Unstructured if the case has ``axes``, 2+1D if the settings have ``edges``, or else DFN."""
    if axes := case.get("axes"):
        return pybamm.lithium_ion.BasicDFNUnstructured({"dimensionality": axes - 1})
    options = {
        k: tuple(v) if isinstance(v, list) else v for k, v in case.get("options", {}).items()
    }
    if "edges" in settings:
        options |= {"current collector": "potential pair", "dimensionality": 2}
    return pybamm.lithium_ion.DFN(options)


def build(case, settings, values=None, experiment=None):
    """``settings``: points in x, r and the plane, the radial stretch, and the solver's options."""
    model = model_of(case, settings)
    points = dict(zip(("x_n", "x_s", "x_p"), settings["x"], strict=True))
    points |= dict(zip(("r_n", "r_p"), settings["r"], strict=True))
    points |= {f"{r}_{phase}": points[r] for r in ("r_n", "r_p") for phase in ("prim", "sec")}
    points |= settings.get("plane", {})
    meshes = dict(model.default_submesh_types)
    if edges := settings.get("edges"):
        points |= {axis: len(each) for axis, each in edges.items()}
        given = {f"{axis}_edges": np.array(each) for axis, each in edges.items()}
        meshes["current collector"] = pybamm.MeshGenerator(pybamm.UserSupplied2DSubMesh, given)
    if stretch := settings.get("stretch"):
        graded = pybamm.MeshGenerator(
            pybamm.Exponential1DSubMesh, {"side": "right", "stretch": stretch}
        )
        meshes |= {name: graded for name in meshes if name.endswith("particle")}
    solver = pybamm.IDAKLUSolver(
        rtol=settings["tolerance"],
        atol=settings["tolerance"] / 100,
        output_variables=["Voltage [V]"],
        options={"compile": settings.get("compile", False)},
    )
    return pybamm.Simulation(
        model,
        parameter_values=parameters(case) if values is None else values,
        var_pts={**model.default_var_pts, **points},
        submesh_types=meshes,
        solver=solver,
        experiment=experiment,
    )


def solve(simulation, case):
    times = np.array(case["times"])
    # Left to find a profile's corners by itself, the solver takes many times as long.
    stops = times if isinstance(case["current"], list) else times[[0, -1]]
    return simulation.solve(stops, t_interp=times)["Voltage [V]"](times)


def recharge_time(case, settings):
    """How long the second of the case's ``steps`` lasts, with or without PyBaMM's safeguards."""
    from pybamm.parameters import lithium_ion_parameters as laws

    values = parameters(case)  # first, since the search for the starting state needs the barrier
    barrier, smoothing = laws.U_asymptotes, pybamm.settings.tolerances["reg_power"]
    if not case["safeguards"]:
        laws.U_asymptotes, pybamm.settings.tolerances["reg_power"] = lambda y: 0 * y, 1e-6
    try:
        time = build(case, settings, values, pybamm.Experiment(case["steps"])).solve().cycles[1].t
    finally:
        laws.U_asymptotes, pybamm.settings.tolerances["reg_power"] = barrier, smoothing
    return time[-1] - time[0]


def main():
    built = {}
    for line in sys.stdin:
        request = json.loads(line)
        case, settings = request["case"], request["settings"]
        if "steps" in case:
            print(json.dumps({"seconds": recharge_time(case, settings)}), flush=True)
            continue
        try:
            if (key := json.dumps([case, settings])) not in built:
                simulation = build(case, settings)
                built = dict(list(built.items())[-2:])
                built[key] = simulation, solve(simulation, case)
            (simulation, voltage), seconds = built[key], []
            for _ in range(request["repeats"]):
                start = time.process_time()
                solve(simulation, case)
                seconds.append(time.process_time() - start)
            unknowns = int(simulation.built_model.len_rhs_and_alg)
            answer = {"voltage": voltage.tolist(), "seconds": seconds, "unknowns": unknowns}
        except pybamm.SolverError as error:
            built, answer = {}, {"failure": str(error)}
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main()
