"""Run PyBaMM's own parameter sets, for the figures that the built-in cells are tested against.

    PYBAMM_PYTHON benchmarks/built_in_cells.py > built_in_cells.json

Compare the output with tests/data/reference/built_in_cells.json. Each run is solved on two meshes
in x, and extrapolated for PyBaMM's error of the first order. There is no heat of mixing, and the
OCPs have no barrier at their ends, nor the exchange currents any smoothing.
"""

import json

import numpy as np
import pybamm
from pybamm_worker import safeguards

# The set, the C-rate, the seconds, the SOC (or the set's own start), the temperature, the heat.
RUNS = [
    ("Chen2020", 1, 3400, None, None, "isothermal"),
    ("Chen2020", 2, 1500, None, None, "lumped"),
    ("Chen2020", -0.5, 3000, 0.2, 273.15, "isothermal"),
    ("Prada2013", 1, 2700, None, None, "isothermal"),
    ("Prada2013", -1, 1000, 0.2, 283.15, "isothermal"),
]
COLUMNS = ["Voltage [V]", "Volume-averaged cell temperature [K]"]


def solve(values, thermal, times, points):
    with safeguards(barrier=False, smoothing=False):
        model = pybamm.lithium_ion.DFN({"thermal": thermal, "heat of mixing": "false"})
        mesh = {"x_n": points, "x_s": points // 2, "x_p": points, "r_n": 16, "r_p": 16}
        solver = pybamm.IDAKLUSolver(rtol=1e-7, atol=1e-8)
        run = pybamm.Simulation(model, parameter_values=values, var_pts=mesh, solver=solver)
        solution = run.solve([0, times[-1]], t_interp=times)
    assert solution.termination == "final time"
    return np.array([solution[name].entries for name in COLUMNS])


def figures(name, rate, seconds, soc, temperature, thermal):
    values = pybamm.ParameterValues(name)
    if soc is not None:
        values.set_initial_state(soc)
    if temperature is not None:
        values.update({f"{each} temperature [K]": temperature for each in ("Initial", "Ambient")})
    values["Current function [A]"] = rate * values["Nominal cell capacity [A.h]"]
    times = np.linspace(0, seconds, 11)
    coarse, fine = (solve(values, thermal, times, points) for points in (40, 80))
    voltage, kelvin = 2 * fine - coarse
    return {
        "cell": name,
        "step": f"{'Discharge' if rate > 0 else 'Charge'} at {abs(rate)}C for {seconds} s",
        "options": {"soc": soc, "temperature": temperature, "thermal": thermal},
        "voltage": voltage.round(6).tolist(),
        "temperature": kelvin.round(4).tolist(),
        "correction": round(float(np.abs(fine - coarse)[0].max()), 6),
    }


if __name__ == "__main__":
    runs = ",\n".join(json.dumps(figures(*run)) for run in RUNS)
    print(f'{{"pybamm": "{pybamm.__version__}", "runs": [\n{runs}\n]}}')
