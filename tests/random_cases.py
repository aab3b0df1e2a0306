"""Seeded random cells and protocols, unlike those that the solver was written on."""

from dataclasses import replace

import numpy as np

import fem_battery as fb
from fem_battery.results.differences import voltage_gap

BPX = "nmc_pouch_v0", "nmc_blended", "lfp_18650", "chen2020"


def base_cells(data=None):
    """Kokam's cell, and with ``data`` four real ones more."""
    files = [data / "bpx" / f"{name}.json" for name in BPX] if data else []
    return [fb.load_cell(each) for each in ("kokam", *files)]


def _between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def random_cell(random, bases):
    """0.5 to 3 times as thick, with particles 0.4 to 2.5 times as large, rate constants 0.2 to 5
    times as fast, and B = porosity to the power 1.5 to 2.6; at 253 to 328 K."""
    cell, thicker = bases[random.integers(len(bases))], _between(random, 0.5, 3)
    electrodes = {}
    for name, electrode in cell.electrodes.items():
        larger, faster = _between(random, 0.4, 2.5), _between(random, 0.2, 5)
        particles = [
            replace(
                each,
                radius=larger * each.radius,
                surface_area=each.surface_area / larger,
                material=replace(each.material, rate_constant=faster * each.material.rate_constant),
            )
            for each in electrode.particles
        ]
        transport = electrode.porosity ** random.uniform(1.5, 2.6)
        electrodes[name] = replace(
            electrode,
            thickness=thicker * electrode.thickness,
            transport=transport,
            particles=particles,
        )
    kelvin = random.uniform(253, 328)
    return replace(
        cell,
        capacity=thicker * cell.capacity,
        temperature=kelvin,
        ambient_temperature=kelvin,
        **electrodes,
    )


def random_discharge(random):
    return f"Discharge at {_between(random, 0.3, 5):.3f}C"


def random_protocol(random, cell):
    """Two to six steps of current, power, voltage and rest, at up to 8C."""
    steps = []
    for _ in range(random.integers(2, 7)):
        verb, rate = random.choice(["Discharge", "Charge"]), _between(random, 0.1, 8)
        seconds, volts = (
            _between(random, 1, 7200),
            random.uniform(cell.min_voltage, cell.max_voltage),
        )
        end = random.choice(["", f" for {seconds:.1f} s", f" until {volts:.3f} V"])
        choices = [
            f"{verb} at {rate:.3f}C{end}",
            f"{verb} at {rate * cell.capacity * 3.5:.4f} W{end}",
            f"Hold at {volts:.3f} V for {seconds:.1f} s or until C/20",
            f"Rest for {seconds:.1f} s",
        ]
        steps.append(str(random.choice(choices, p=[0.4, 0.2, 0.2, 0.2])))
    return steps


def converged(cell, steps, solution):
    """A degree higher in x and in r, on half as many elements again or more, and a tenth of the
    tolerance or less."""
    used = solution.inputs["resolution"]
    resolution = fb.Resolution(
        elements=[max(3 * n // 2, 6) for n in used["elements"]],
        degree=5,
        radial_elements=min(max(3 * used["radial_elements"] // 2, 8), 200),
        radial_grading=used["radial_grading"],
        radial_degree=5,
        spacing=used["spacing"],
        tolerance=min(used["tolerance"] / 10, 5e-6),
    )
    return fb.simulate(cell, steps, resolution=resolution)


def errors(solution, reference):
    """In the voltage, RMS while both runs last; and in the charge passed, relative."""
    _, durations, gap = voltage_gap(solution, reference)
    ours, theirs = (sum(abs(step.charge) for step in each.steps) for each in (solution, reference))
    rms = np.sqrt(np.average(gap**2, weights=durations)) if gap.size else 0.0
    return float(rms), abs(ours - theirs) / theirs if theirs else abs(ours)
