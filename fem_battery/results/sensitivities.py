"""How a run's results move with its parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fem_battery.support.arrays import Array
from fem_battery.support.errors import suggest


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivities(Mapping[str, Array]):
    """For each key, p d/dp of a run's results: a hundredth of it is the effect of 1% more.

    ``voltage`` is in V, at the fixed times of the rows; ``sensitivities[key]`` gives the same.
    ``duration``, in s, and ``charge``, in A h discharged, have a value for each step.
    """

    voltage: Mapping[str, Array] = field(default_factory=dict)
    duration: Mapping[str, Array] = field(default_factory=dict)
    charge: Mapping[str, Array] = field(default_factory=dict)

    def __getitem__(self, key: str) -> Array:
        if key not in self.voltage:
            hint = suggest(key, self.voltage) if self else "Give simulate its sensitivities=[...]."
            raise KeyError(f"no sensitivity to {key!r}. {hint}")
        return self.voltage[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.voltage)

    def __len__(self) -> int:
        return len(self.voltage)

    def __repr__(self) -> str:
        return f"<Sensitivities to {list(self)}>"

    def ranking(self, time: Array) -> dict[str, float]:
        """The RMS of each key's p dV/dp over the solution's ``time``, the greatest first.

        It leaves out the rows just after a jump in the load that 1% more would move past them.
        """
        found = {key: _rms(*without_spikes(self, key, time)) for key in self}
        return dict(sorted(found.items(), key=lambda item: -np.nan_to_num(item[1], nan=-1)))

    def part(self, rows: slice, steps: slice) -> "Sensitivities":
        """Those of some ``rows``, and of some ``steps``."""
        return Sensitivities(
            voltage={key: values[rows] for key, values in self.voltage.items()},
            duration={key: values[steps] for key, values in self.duration.items()},
            charge={key: values[steps] for key, values in self.charge.items()},
        )


def join_sensitivities(parts: Sequence[Sensitivities]) -> Sensitivities:
    """Those of runs that each start afresh at a fixed time, one after another."""
    voltage, duration, charge = (
        {key: np.concatenate([getattr(each, name)[key] for each in parts]) for key in parts[0]}
        for name in ("voltage", "duration", "charge")
    )
    return Sensitivities(voltage=voltage, duration=duration, charge=charge)


def without_spikes(found: Sensitivities, key: str, time: Array) -> tuple[Array, Array]:
    """The times and values of a key's rows, but for those that a jump would pass with 1% more.

    There p dV/dp holds the shift times dV/dt, which has no bound and says nothing of that change.
    No more than a hundredth of the time from one jump to the next is left out.
    """
    shift = np.fmax.reduce(abs(np.cumsum(found.duration[key][:-1])), initial=0.0)
    jumps = 1 + np.flatnonzero(np.diff(time) <= 1e-12 * time[1:])  # each has two rows at its time
    if shift == 0 or not jumps.size:
        return time, found[key]
    lasting = np.diff(time[jumps], append=time[-1])
    settled = np.append(-np.inf, time[jumps] + 0.01 * np.minimum(shift, lasting))
    kept = time > settled[np.searchsorted(jumps, np.arange(time.size), side="right")]
    return time[kept], found[key][kept]


def _rms(time: Array, values: Array) -> float:
    """Over the rows that have a value."""
    known = np.isfinite(values)
    time, values = time[known], values[known]
    if not values.size or time[-1] == time[0]:
        return float(abs(values).max()) if values.size else np.nan
    return float(np.sqrt(np.trapezoid(values**2, time) / (time[-1] - time[0])))
