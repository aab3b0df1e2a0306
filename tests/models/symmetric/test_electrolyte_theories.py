"""The symmetric cell against exact solutions, and each theory against its limits.

With ``pytest -s``, these print the figures in docs/validation.md.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import epsilon_0
from scipy.integrate import cumulative_simpson, solve_ivp
from scipy.optimize import brentq

import fem_battery as fb
from fem_battery.parameters.constants import FARADAY as F
from fem_battery.parameters.constants import GAS_CONSTANT

C0, DP, DN, L, AREA, T = 500.0, 1.5e-10, 3.5e-10, 4e-4, 2e-4, 310.0
D, T_MINUS, THERMAL = 2 * DP * DN / (DP + DN), DN / (DP + DN), GAS_CONSTANT * T / F
LIMITING = 2 * F * D * C0 / (T_MINUS * L)  # A/m²
RIGHT = "Concentration at x = L [mol/m3]"
CELL = fb.SymmetricCell(
    electrolyte=fb.dilute_electrolyte(
        concentration=C0, cation_diffusivity=DP, anion_diffusivity=DN, temperature=T
    ),
    length=L,
    area=AREA,
    temperature=T,
)


def measured(name, value, exact):
    """The greatest error, relative to the greatest exact value."""
    error = np.abs(np.subtract(value, exact)).max() / np.abs(exact).max()
    print(f"\n{name}: {error:.1e}")
    return error


def discharge(fraction, seconds):
    return f"Discharge at {fraction * LIMITING * AREA!r} A for {seconds} s"


def with_debye_length(cell, length):
    permittivity = 2 * F * C0 * length**2 / (THERMAL * epsilon_0)
    return replace(cell, relative_permittivity=permittivity)


def exact_concentration(fraction, x, t):
    n = np.arange(1, 4000, 2)[:, None]
    decay = np.exp(-((n * np.pi / L) ** 2) * D * t) * np.cos(n * np.pi * x / L) / n**2
    return C0 * (1 + fraction * (1 - 2 * x / L - 8 / np.pi**2 * decay.sum(axis=0)))


def test_dilute_cell_follows_the_exact_transient():
    solution = fb.simulate_electrolyte(CELL, discharge(0.8, 300), theory="dilute", period=10)
    x = np.linspace(0, L, 801)
    c = np.array([exact_concentration(0.8, x, t) for t in solution.time[1:]])
    ohmic = 0.8 * LIMITING * THERMAL / (F * (DP + DN)) * np.trapezoid(1 / c, x)
    voltage = -ohmic - 2 * THERMAL * T_MINUS * np.log(c[:, 0] / c[:, -1])
    # Ten times the stepper's tolerance.
    assert measured("transient voltage", solution.voltage[1:] / voltage, 1) < 1e-5
    assert measured("surface concentration", solution[RIGHT][1:] / c[:, -1], 1) < 1e-5
    exact = exact_concentration(0.8, solution.profiles.x, 300)
    assert solution.profiles.electrolyte_concentration[-1] == pytest.approx(exact, rel=1e-5)
    assert solution.lithium_drift < 1e-12  # rounding


@pytest.mark.parametrize("volts", [0.05, 0.7])
def test_held_voltage_gives_the_exact_approach_to_the_limiting_current(volts):
    solution = fb.simulate_electrolyte(CELL, f"Hold at {-volts} V for 1 hour", theory="dilute")
    exact = LIMITING * AREA * np.tanh(volts / (4 * THERMAL))  # the limit to 4e-6, at 0.7 V
    assert measured("steady current", solution.current[-1], exact) < 1e-5  # ten tolerances


@pytest.mark.parametrize("fraction", [5, 30])
def test_salt_runs_out_at_sands_time_and_the_cell_recovers(fraction):
    steps = [discharge(fraction, 100), "Rest for 1 s"]
    solution = fb.simulate_electrolyte(replace(CELL, max_voltage=3), steps, theory="dilute")
    sand = np.pi * D * (F * C0 / (2 * T_MINUS * fraction * LIMITING)) ** 2
    assert [step.ended_by for step in solution.steps] == ["lower cut-off", "time"]
    # The cut-off comes when c/c_0 is within 1e-5 of zero, and the time goes as its square.
    assert measured("Sand's time", solution.steps[0].duration, sand) < 1e-4
    assert 0 < solution.min_electrolyte_concentration < 1e-4 * C0


def test_electrode_kinetics_adds_its_overpotentials():
    slow = replace(CELL, exchange_current_density=7.0)
    solution = fb.simulate_electrolyte(slow, discharge(0.5, 2000), tolerance=1e-7)
    ends = np.array([1.5, 0.5])
    kinetic = 2 * THERMAL * np.arcsinh(0.5 * LIMITING / (14 * np.sqrt(ends))).sum()
    assert -solution.voltage[-1] == pytest.approx(2 * THERMAL * np.log(3) + kinetic, rel=1e-6)


def test_both_potentials_give_the_same_measured_voltage():
    cell, steps = replace(CELL, exchange_current_density=20.0), discharge(0.9, 100)
    true, against_lithium = (
        fb.simulate_electrolyte(cell, steps, theory=theory, period=10)
        for theory in ("dilute", "concentrated")
    )
    assert measured("either potential", true.voltage, against_lithium.voltage) < 1e-5  # 1 µV
    phi, other = (
        each.profiles.others["True potential [V]"][-1] for each in (true, against_lithium)
    )
    assert phi == pytest.approx(other, abs=1e-6)
    assert np.abs(phi - true.profiles.electrolyte_potential[-1]).max() > 0.01


@pytest.mark.parametrize("stern", [0.0, 0.5])
def test_pnp_has_the_gouy_chapman_layer(stern):
    length, volts = 1e-6, 0.3
    cell = replace(CELL, length=length, exchange_current_density=0.0, relative_permittivity=40.0)
    debye = np.sqrt(40 * epsilon_0 * THERMAL / (2 * F * C0))
    cell = replace(cell, stern_length=stern * debye)
    solution = fb.simulate_electrolyte(cell, f"Hold at {volts} V for 1 s", theory="pnp")

    def layer(u):
        """Zeta in thermal units, and the Debye length, where the bulk is at u c_0."""
        width = debye / np.sqrt(u)

        def excess(zeta):
            return zeta + 2 * stern * debye / width * np.sinh(zeta / 2) - volts / (2 * THERMAL)

        return brentq(excess, 0, 20, xtol=1e-14), width

    # The layers take their salt from the bulk.
    u = brentq(
        lambda u: u * (1 + 8 * layer(u)[1] / length * np.sinh(layer(u)[0] / 4) ** 2) - 1, 0.5, 1
    )
    zeta, width = layer(u)
    x, phi = solution.profiles.x, solution.profiles.others["True potential [V]"][-1]
    shape = [4 * np.arctanh(np.tanh(zeta / 4) * np.exp(-s / width)) for s in (x, length - x)]
    exact = volts / 2 + THERMAL * (shape[1] - shape[0])
    # The error of degree 4, on elements that grow.
    assert measured("Gouy-Chapman", phi - volts / 2, exact - volts / 2) < 1e-5
    charge = 4 * F * u * C0 * width * np.sinh(zeta / 2) * AREA
    assert -3600 * solution.steps[0].charge == pytest.approx(charge, rel=2e-5)
    assert solution.lithium_drift < 1e-12


def test_pnp_tends_to_the_neutral_solution_in_proportion_to_the_debye_length():
    cell, steps = replace(CELL, exchange_current_density=30.0), discharge(0.5, 60)
    neutral = fb.simulate_electrolyte(cell, steps, theory="dilute", tolerance=1e-7).voltage[-1]
    errors = [
        fb.simulate_electrolyte(with_debye_length(cell, ratio * L), steps, theory="pnp").voltage[-1]
        - neutral
        for ratio in (1e-3, 2.5e-4, 6.25e-5)
    ]
    rates = np.log(np.divide(errors[:-1], errors[1:])) / np.log(4)
    print("\nrates in the Debye length:", rates)
    assert rates == pytest.approx([1, 1], abs=0.05)  # the next term is a few times the ratio


def stefan_maxwell(concentration):
    return fb.StefanMaxwell(
        concentration=concentration,
        cation_solvent=DP,
        anion_solvent=DN,
        cation_anion=3e-11,
        solvent_molar_volume=8e-5,
        salt_molar_volume=6e-5,
        temperature=T,
    ).to_electrolyte()


def test_each_theory_tends_to_the_simpler_one_in_proportion_to_the_salt():
    gaps = []
    for c in (40.0, 10.0):
        cell = replace(CELL, electrolyte=stefan_maxwell(c), salt_molar_volume=6e-5)
        ideal = fb.dilute_electrolyte(
            concentration=c, cation_diffusivity=DP, anion_diffusivity=DN, temperature=T
        )
        runs = [(replace(cell, electrolyte=ideal), "dilute"), (cell, "concentrated")]
        voltages = [
            fb.simulate_electrolyte(each, discharge(0.6 * c / C0, 60), theory=theory).voltage[-1]
            for each, theory in (*runs, (cell, "five-equation"))
        ]
        gaps.append(np.diff(voltages))
    rates = np.log(gaps[0] / gaps[1]) / np.log(4)
    print("\nrates in the concentration:", rates)
    assert rates == pytest.approx([1, 1], abs=0.05)  # c/c_T is under 0.4%


def test_concentrated_steady_state_matches_an_independent_integration():
    laws = {
        "diffusivity": lambda c: 4e-10 * np.exp(-c / 1400),
        "conductivity": lambda c: 2.6e-3 * c * np.exp(-c / 1000),
        "transference_number": lambda c: 0.45 - 1e-4 * c,
        "thermodynamic_factor": lambda c: 1 + (c / 900) ** 2,
    }
    cell = replace(CELL, electrolyte=fb.Electrolyte(concentration=1000, **laws))
    solution = fb.simulate_electrolyte(cell, discharge(1.3, 4000), tolerance=1e-7)

    def slopes(x, state):
        (d, kappa, t_plus, chi), j = (law(state[0]) for law in laws.values()), 1.3 * LIMITING
        dc = -(1 - t_plus) * j / (F * d)
        return dc, -j / kappa + 2 * THERMAL * (1 - t_plus) * chi * dc / state[0], state[0] / L

    def shoot(c):
        return solve_ivp(slopes, (0, L), [c, 0, 0], rtol=1e-10, atol=1e-12).y[:, -1]

    _, voltage, _ = shoot(brentq(lambda c: shoot(c)[2] - 1000, 1200, 2500))
    assert solution.voltage[-1] == pytest.approx(voltage, rel=1e-6)  # ten times the tolerance


def test_five_equation_solution_conserves_the_solvent_and_obeys_stefan_maxwell():
    cell = replace(CELL, electrolyte=stefan_maxwell(2000), salt_molar_volume=6e-5)
    step, dt = discharge(3, 20.2), 0.2
    profiles = fb.simulate_electrolyte(
        cell, step, theory="five-equation", profile_period=dt, tolerance=1e-8
    ).profiles
    x, c = profiles.x, profiles.electrolyte_concentration[99:102]
    solvent, v_0 = (1 - 6e-5 * c) / 8e-5, profiles.others["Solvent velocity [m/s]"][100]

    def flux(amount):
        return -cumulative_simpson((amount[2] - amount[0]) / (2 * dt), x=x, initial=0)

    # Simpson's rule and a three-point slope, on Gauss points, are good to about 1e-3.
    assert solvent[1] * v_0 == pytest.approx(flux(solvent), abs=2e-3 * np.abs(flux(solvent)).max())
    v_n = flux(c) / c[1]
    v_p = v_n + 3 * LIMITING / (F * c[1])
    drag = solvent[1] / (solvent[1] + 2 * c[1]) * ((v_p - v_0) / DP + (v_n - v_0) / DN)
    fall = cumulative_simpson(drag, x=x, initial=0)  # of both ions' force balances, added
    assert fall == pytest.approx(2 * np.log(c[1, 0] / c[1]), abs=2e-3 * fall[-1])


@pytest.mark.parametrize(
    ("change", "theory", "step", "message"),
    [
        ({}, "pnp", "Rest for 1 s", "relative_permittivity is missing"),
        ({}, "five-equation", "Rest for 1 s", "salt_molar_volume is missing"),
        ({"exchange_current_density": 0}, "dilute", "Rest for 1 s", "only the pnp"),
        ({"salt_molar_volume": 60}, "dilute", "Rest for 1 s", "write 60e-6"),
        ({}, "dilute", "Discharge at 1C", "no capacity"),
        ({}, "diluted", "Rest for 1 s", "Did you mean 'dilute'"),
    ],
)
def test_what_a_theory_lacks_is_named(change, theory, step, message):
    with pytest.raises(fb.InputError, match=message):
        fb.simulate_electrolyte(replace(CELL, **change), step, theory=theory)
