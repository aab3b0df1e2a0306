"""The description of hysteresis in a material's open-circuit potential."""

from dataclasses import dataclass

from fem_battery.parameters.laws import Law, as_law
from fem_battery.text.reading import check_number

BRANCHES = "lithiation", "delithiation"


@dataclass(frozen=True, kw_only=True)
class Hysteresis:
    """For ``Material(hysteresis=...)``: an open-circuit potential between two branches.

    ``lithiation`` and ``delithiation`` are laws of the stoichiometry, in volts. The state h is -1
    on the first and +1 on the second, and starts at ``initial_state``. It covers all but 1/e of the
    way to a branch while the stoichiometry changes by 2 / ``decay_constant``.
    """

    lithiation: Law
    delithiation: Law
    decay_constant: float
    initial_state: float = 0.0

    def __post_init__(self) -> None:
        for name in BRANCHES:
            object.__setattr__(self, name, as_law(name, getattr(self, name)))
        check_number("decay_constant", self.decay_constant, least=0, most=1e6)
        check_number("initial_state", self.initial_state, least=-1, most=1)
