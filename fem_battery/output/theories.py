"""One experiment under several theories, side by side. It is saved as a sweep over the theory."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fem_battery.output import page, plots
from fem_battery.output.charts import Chart, Line, Panel
from fem_battery.output.solution import Solution
from fem_battery.output.sweep import Sweep
from fem_battery.support.arrays import Array

# Theories often agree, so each line has its own dashes too.
_COLOURS = (plots.MODEL, plots.MEASURED, "#1c2430", "#1b8a5a")


class TheoryComparison(Sweep):
    title = "Electrolyte theories compared"

    def table(self) -> list[dict[str, Any]]:
        rows = []
        for number, (values, solution, error) in enumerate(self.members, 1):
            assert solution is not None  # a failed run keeps its results so far
            rows.append(
                {
                    "Member": number,
                    "Theory": values["theory"],
                    "Duration [s]": float(solution.time[-1]),
                    "Peak voltage [V]": _peak(solution.voltage),
                    "Peak current [A]": _peak(solution.current),
                    "Least electrolyte [mol/m3]": solution.min_electrolyte_concentration,
                    "Ended by": "failure" if error else solution.steps[-1].ended_by,
                }
            )
        return rows

    def _chart(self) -> Chart:
        """The terminals against time."""
        unit, label = plots.time_unit(max(each.time[-1] for each in self._solved()))
        voltage = self._lines(lambda each: (each.time / unit, each.voltage), named=True)
        current = self._lines(lambda each: (each.time / unit, each.current))
        rows = [[Panel(voltage, "Voltage [V]")], [Panel(current, "Current [A]", label)]]
        return Chart(rows, [300, 150])

    def _profiles(self) -> Chart:
        def after_first_step(field: str) -> list[Line]:
            def curve(solution: Solution) -> tuple[Array, Array]:
                profiles = solution.profiles
                assert profiles is not None
                return 1e6 * profiles.x, getattr(profiles, field)[profiles.step == 1][-1]

            return self._lines(curve, named=field == "electrolyte_concentration")

        salt = Panel(
            after_first_step("electrolyte_concentration"), "Salt concentration [mol/m³]", "x [µm]"
        )
        potential = Panel(
            after_first_step("electrolyte_potential"), "Potential against Li [V]", "x [µm]"
        )
        return Chart([[salt, potential]], [260])

    def _solved(self) -> list[Solution]:
        """Every member's: a run that fails keeps its results so far."""
        return [member.solution for member in self.members if member.solution]

    def _lines(
        self, curve: Callable[[Solution], tuple[Array, Array]], named: bool = False
    ) -> list[Line]:
        return [
            Line(*curve(each), _COLOURS[i], each.inputs["theory"] if named else "", dashes=i)
            for i, each in enumerate(self._solved())
        ]

    def _parts(self) -> Iterator[page.Html]:
        for values, solution, error in self.members:
            for text in filter(None, (error, *(solution.notes if solution else ()))):
                yield page.note(f"{values['theory']}: {text}")
        yield self._chart().html(
            "A discharge takes lithium from x = 0, which is grounded, to x = L. Where theories "
            "agree, their lines lie on top of each other."
        )
        yield self._profiles().html("The electrolyte at the end of the first step.")
        header, *rows = self._shown()
        yield page.table(header, rows)


def _peak(values: Array) -> float:
    return float(values[np.abs(values).argmax()])
