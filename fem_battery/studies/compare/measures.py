"""How far two solutions lie apart."""

import numpy as np

from fem_battery.output.solution import Solution
from fem_battery.results.columns import LOSSES, OPEN_CIRCUIT_VOLTAGE
from fem_battery.results.differences import Cause, Difference, rms_gap, voltage_gap

# The columns that each cause stands for, with their signs in the voltage. The lithium's share of
# each material decides the open-circuit voltage.
_CAUSES = {
    "electrolyte": dict.fromkeys((each for each in LOSSES if "Electrolyte" in each), -1),
    "solid": {OPEN_CIRCUIT_VOLTAGE: 1} | {each: -1 for each in LOSSES if "diffusion" in each},
    "reaction": dict.fromkeys((each for each in LOSSES if "reaction" in each), -1),
    "electrons": {"Solid ohmic loss [V]": -1, "Contact loss [V]": -1},
}


def difference(solution: Solution, reference: Solution) -> Difference:
    _, durations, gap = voltage_gap(solution, reference)
    ours, theirs = (sum(abs(step.charge) for step in each.steps) for each in (solution, reference))
    # Below a billionth of the capacity the protocol is a rest, and the charge is rounding.
    floor = 1e-9 * reference.inputs["capacity"]
    capacity = (ours - theirs) / max(theirs, floor) if max(ours, theirs) > floor else 0.0
    return Difference(rms_gap(durations, gap), float(abs(gap).max(initial=0)), capacity)


def causes(solution: Solution, reference: Solution) -> dict[str, Cause]:
    """The difference in voltage, split by the differences in the two runs' losses.

    A cause's share is its part projected on the whole, so the shares add up to 1. One that offsets
    the others has a negative share.
    """
    _, durations, whole = voltage_gap(solution, reference)
    found = {}
    for cause, signs in _CAUSES.items():
        part = np.sum(
            [s * voltage_gap(solution, reference, c)[2] for c, s in signs.items()], axis=0
        )
        share = durations @ (part * whole) / (durations @ whole**2 + 1e-300)
        found[cause] = Cause(rms_gap(durations, part), float(share))
    return found
