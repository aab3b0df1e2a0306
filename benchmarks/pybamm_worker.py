"""Solve cases with PyBaMM, in its own environment. Each line in is a request, and out an answer.

The first line out names the release. A request has a ``case``, its ``settings`` (see ``build``),
and how many ``repeats`` to time. The answer has the voltage at the case's times, and the CPU
seconds of each repeat solve and of the ``first``, with its building.
The 2+1D model needs scikit-fem.
"""

import contextlib
import json
import os
import sys
import time
import warnings

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
warnings.simplefilter("ignore")

import numpy as np  # noqa: E402
import pybamm  # noqa: E402
from pybamm.parameters import lithium_ion_parameters as laws  # noqa: E402

KEPT = 4  # built models
COLUMNS = {"voltage": "Voltage [V]", "temperature": "Volume-averaged cell temperature [K]"}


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
    for name in case.get("sensitivities", ()):
        values[name] = with_factor(values[name], pybamm.InputParameter(f"Factor on {name}"))
    return values


def with_factor(law, factor):
    return (lambda *given: factor * law(*given)) if callable(law) else factor * law


def rippled(mean, ripple, side):
    def porosity(x, *plane):
        wave = ripple
        for s in plane:
            wave = wave * pybamm.cos(np.pi * s / side)
        return mean * (1 + wave)

    return porosity


def options_of(case):
    return {k: tuple(v) if isinstance(v, list) else v for k, v in case.get("options", {}).items()}


def model_of(case, settings):
    """Unstructured if the case has ``axes``, 2+1D if the settings have ``edges``, or else DFN."""
    if axes := case.get("axes"):
        return pybamm.lithium_ion.BasicDFNUnstructured({"dimensionality": axes - 1})
    options = options_of(case)
    if "edges" in settings:
        options |= {"current collector": "potential pair", "dimensionality": 2}
    # PyBaMM adds this heat unless told not to; our lumped model has none.
    return pybamm.lithium_ion.DFN({"heat of mixing": "false", **options})


def graded(side, stretch):
    return pybamm.MeshGenerator(pybamm.Exponential1DSubMesh, {"side": side, "stretch": stretch})


class TowardsBothFaces(pybamm.SubMesh1D):
    """PyBaMM's own symmetric grading leaves two very long cells in the middle."""

    def __init__(self, lims, npts, stretch):
        variable, ends, tabs = self.read_lims(lims)
        s = np.tanh(stretch * np.linspace(-1, 1, npts[variable.name] + 1)) / np.tanh(stretch)
        edges = ends["min"] + (ends["max"] - ends["min"]) * (1 + s) / 2
        super().__init__(edges, coord_sys=variable.coord_sys, tabs=tabs)


def discretisation(model, settings):
    """The keywords of ``Simulation`` that give the points, the meshes and the methods."""
    points = dict(zip(("x_n", "x_s", "x_p"), settings["x"], strict=True))
    points |= dict(zip(("r_n", "r_p"), settings["r"], strict=True))
    points |= {f"{r}_{phase}": points[r] for r in ("r_n", "r_p") for phase in ("prim", "sec")}
    points |= settings.get("plane", {})
    meshes, methods = dict(model.default_submesh_types), dict(model.default_spatial_methods)
    if edges := settings.get("edges"):
        points |= {axis: len(each) for axis, each in edges.items()}
        given = {f"{axis}_edges": np.array(each) for axis, each in edges.items()}
        meshes["current collector"] = pybamm.MeshGenerator(pybamm.UserSupplied2DSubMesh, given)
    if stretch := settings.get("x_stretch"):
        meshes["negative electrode"] = graded("right", stretch)
        meshes["positive electrode"] = graded("left", stretch)
    if stretch := settings.get("face_stretch"):
        both = pybamm.MeshGenerator(TowardsBothFaces, {"stretch": stretch})
        meshes["negative electrode"] = meshes["positive electrode"] = both
    if not settings.get("spectral"):
        stretch = settings.get("stretch")
        for name in [name for name in meshes if name.endswith("particle")]:
            meshes[name] = graded("right", stretch) if stretch else pybamm.Uniform1DSubMesh
            methods[name] = pybamm.FiniteVolume()
    points = {**model.default_var_pts, **points}
    return {"var_pts": points, "submesh_types": meshes, "spatial_methods": methods}


def build(case, settings, values, experiment=None):
    """A simulation with these ``settings``, of which the first three are needed.

    x, r          points in the three layers, and in the two particles
    tolerance     the relative one
    absolute      the absolute tolerance, as a fraction of that
    spectral      one polynomial in each particle, and not finite volumes
    stretch       grades those volumes towards the surface
    x_stretch     grades the electrodes towards the separator
    face_stretch  grades them towards both faces
    plane, edges  the mesh along the current collectors
    compile       compile the model to C, which takes some seconds and is cached
    rust          evaluate it by the Rust backend, and not by CasADi
    solver        more options of IDAKLU
    events        False drops the checks that would end the run
    barrier       False drops the barrier that PyBaMM adds at the ends of each OCP
    """
    model = model_of(case, settings)
    if settings.get("rust"):
        model.convert_to_format = "rust"
    if not settings.get("events", True):
        model.events = []
    solver = pybamm.IDAKLUSolver(
        rtol=settings["tolerance"],
        atol=settings["tolerance"] * settings.get("absolute", 0.01),
        output_variables=[COLUMNS[name] for name in case.get("columns", ["voltage"])],
        options={"compile": settings.get("compile", False), **settings.get("solver", {})},
    )
    return pybamm.Simulation(
        model,
        parameter_values=values,
        solver=solver,
        experiment=experiment,
        **discretisation(model, settings),
    )


@contextlib.contextmanager
def safeguards(*, barrier=True, smoothing=True):
    """Models made here may lack the OCP's barrier, or the smoothing of the exchange current.

    Read the parameters first, since the search for the starting state needs the barrier.
    """
    before = laws.U_asymptotes, pybamm.settings.tolerances["reg_power"]
    if not barrier:
        laws.U_asymptotes = lambda y: 0 * y
    if not smoothing:
        pybamm.settings.tolerances["reg_power"] = 1e-6
    try:
        yield
    finally:
        laws.U_asymptotes, pybamm.settings.tolerances["reg_power"] = before


def load_solver(case, settings):
    """A function that solves the built model for the case's load, and gives its columns."""
    values, times = parameters(case), np.array(case["times"])
    with safeguards(barrier=settings.get("barrier", True)):
        simulation = build(case, settings, values)
        simulation.build()
    model, solver = simulation.built_model, simulation.solver
    # Left to find a profile's corners by itself, the solver takes many times as long.
    stops = times if isinstance(case["current"], list) else times[[0, -1]]
    factors = {f"Factor on {name}": 1.0 for name in case.get("sensitivities", ())}
    more = {"inputs": factors, "calculate_sensitivities": True} if factors else {}

    def solve():
        solution = solver.solve(model, t_eval=stops, t_interp=times, **more)
        columns = {
            name: solution[COLUMNS[name]](times) for name in case.get("columns", ["voltage"])
        }
        if factors:
            found = solution[COLUMNS["voltage"]].sensitivities
            columns["sensitivities"] = [np.ravel(found[name]) for name in factors]
        counts, unknowns = solution.solver_statistics, int(model.len_rhs_and_alg)
        # A measure of cost that a busy machine leaves alone. A Jacobian and its factors cost about
        # as much as five iterations.
        calls = (
            counts.number_of_nonlinear_solver_iterations + 5 * counts.number_of_linear_solver_setups
        )
        return {**columns, "unknowns": unknowns, "work": unknowns * int(calls)}

    return solve


def cycle_solver(case):
    """A function that runs the case's ``cycles`` as an Experiment, with every default.

    If the case has ``options`` for ageing, any value that BPX lacks is that of OKane2022.
    """
    values, options = pybamm.ParameterValues.create_from_bpx(case["bpx"]), options_of(case)
    if options:
        known = pybamm.ParameterValues("OKane2022")
        values.update({k: v for k, v in known.items() if k not in values} | case["parameters"])
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.DFN(options or None),
        parameter_values=values,
        experiment=pybamm.Experiment([tuple(case["cycle"])] * case["cycles"]),
    )

    def solve():
        solution = simulation.solve()
        found = {"voltage": solution["Voltage [V]"].entries, "duration": float(solution.t[-1])}
        if options:
            charge = solution.cycles[-1].steps[0]["Discharge capacity [A.h]"].entries
            found["capacity"] = float(np.ptp(charge))
        return found

    return solve


def spectrum_solver(case, settings):
    """A function that gives the impedance at the case's ``frequencies``, by a built model.

    Without ``x`` in the settings, the mesh is PyBaMM's default.
    """
    values = parameters(case)
    with safeguards(smoothing=False):
        model = model_of(case, settings)
        if settings.get("rust"):
            model.convert_to_format = "rust"
        meshes = discretisation(model, settings) if "x" in settings else {}
        simulation = pybamm.EISSimulation(model, parameter_values=values, **meshes)
        simulation.build()

    def solve():
        z = simulation.solve(np.array(case["frequencies"])).impedance
        return {"real": z.real, "imaginary": z.imag}

    return solve


def recharge_time(case, settings):
    """How long the second of the case's ``steps`` lasts, with or without PyBaMM's safeguards."""
    values = parameters(case)
    with safeguards(barrier=case["safeguards"], smoothing=case["safeguards"]):
        time = build(case, settings, values, pybamm.Experiment(case["steps"])).solve().cycles[1].t
    return time[-1] - time[0]


def answer(request, built):
    case, settings = request["case"], request["settings"]
    if "steps" in case:
        return {"seconds": recharge_time(case, settings)}
    if (key := json.dumps([case, settings])) not in built:
        if len(built) >= KEPT:
            del built[next(iter(built))]
        start = time.process_time()
        maker = spectrum_solver if "frequencies" in case else load_solver
        solve = cycle_solver(case) if "cycle" in case else maker(case, settings)
        built[key] = solve, solve()  # the first solve also sets the solver up
        built[key][1]["first"] = time.process_time() - start
    (solve, found), seconds = built[key], []
    for _ in range(request["repeats"]):
        start = time.process_time()
        solve()
        seconds.append(time.process_time() - start)
    return {**found, "seconds": seconds}


def main():
    print(json.dumps({"release": pybamm.__version__}), flush=True)
    built = {}
    for line in sys.stdin:
        try:
            found = answer(json.loads(line), built)
        except pybamm.SolverError as error:
            found = {"failure": str(error)}
        print(json.dumps(found, default=np.ndarray.tolist), flush=True)
    os._exit(0)  # freeing the models takes seconds, which would fall on the next benchmark


if __name__ == "__main__":
    main()
