"""The folder of a running sweep: it keeps the finished members, and gives them back to resume."""

import contextlib
import inspect
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

from fem_battery.support.parallel import MPI

import numpy as np

from fem_battery.homogenisation.properties import EffectiveProperties
from fem_battery.options.runs import REGIONS, RESOLVED
from fem_battery.output.folder import SUMMARY, scratch_in
from fem_battery.output.solution import Solution, load_solution
from fem_battery.output.sweep import FORMAT_VERSION, Sweep, SweepFolder, label_of, member_folder
from fem_battery.protocol.experiment import wordless
from fem_battery.studies.case import Case, Point
from fem_battery.studies.continuing import fingerprint, open_solution
from fem_battery.studies.runner import starting_cell
from fem_battery.studies.sameness import Unseen, difference, flattened, refuse_change
from fem_battery.studies.simulate import simulate
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields

RECORD = "resume.json"
_SCRATCH = ".unfinished-members-"
_DEFAULTS = {name: each.default for name, each in inspect.signature(simulate).parameters.items()}


class Outcome(NamedTuple):
    """How a member went. It is kept for resuming only if it has the ``description`` of its case.

    ``written`` is where the process that solved it has saved it, if it has.
    """

    solution: Solution | None
    error: str | None
    cautions: Sequence[str] = ()
    description: Mapping[str, Any] | None = None
    written: Path | None = None


def describe_case(case: Case) -> dict[str, Any]:
    """Every number and word that decides the results of a homogenised case, by its dotted name."""
    options = dict(case.options)
    model, regions = options.pop("model", None), {name: options.pop(name, None) for name in REGIONS}
    if options.get("starting_solution") is not None:
        with contextlib.suppress(InputError):  # the member reports that
            earlier = open_solution(options["starting_solution"], MPI.COMM_SELF)
            options["starting_solution"] = fingerprint(earlier)
    described = {
        "cell": starting_cell(case.cell, options),
        "steps": wordless(case.steps),
        "curves": None if case.steps else case.curves,
        "model": {"name": case.model, "settings": model if is_dataclass(model) else None},
        "options": {name: each for name, each in options.items() if not _is_default(name, each)},
    }
    if case.model in RESOLVED:  # under this name, a file is known by its contents
        described["model geometry"] = regions
    else:
        described["geometry"] = {name: list(map(_used, r or ())) for name, r in regions.items()}
    return dict(flattened(described, ""))


def _is_default(name: str, value: Any) -> bool:
    return isinstance(value, str | int | float) and value == _DEFAULTS.get(name)


def _used(properties: EffectiveProperties) -> dict[str, Any]:
    """Without the bounds and notes, whose rounding errors change with the number of ranks."""
    names = "porosity", "connected_porosity", "surface_area", "transport_tensor", "active_fraction"
    used = {name: getattr(properties, name) for name in (*names, "particles", "solid", "open_to")}
    if properties.electronic_conductivity is not None:
        used["electronic_conductivity"] = np.diag(properties.electronic_conductivity)
    return used


class SweepStore:
    """Only one rank uses it. Members are counted from 0 here, and from 1 in the folder."""

    def __init__(self, folder: Path, points: Sequence[Point]) -> None:
        self.folder, self._output = folder, SweepFolder(folder)
        self._values = [{key: label_of(value) for key, value in each.items()} for each in points]
        self._common: Mapping[str, Any] = {}
        self._kept: dict[str, dict[str, Any]] = {}

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """A hidden folder, in which any process may save a member until the next update."""
        for each in self.folder.glob(f"{_SCRATCH}*"):  # after a sweep that was killed
            shutil.rmtree(each, ignore_errors=True)
        with scratch_in(self.folder, _SCRATCH) as scratch:
            yield scratch

    def update(self, sweep: Sweep, new: Mapping[int, Outcome]) -> None:
        """Add the ``new`` members to the folder, and bring its table and report up to date."""
        for i, outcome in new.items():
            if (case := outcome.description) is not None:
                # The members differ in a few values, so each holds only those.
                common = self._common = self._common or case
                changes = {
                    k: case.get(k) for k in {**common, **case} if case.get(k) != common.get(k)
                }
                self._kept[str(i + 1)] = {
                    "case": changes,
                    "solved": outcome.solution is not None,
                    "error": outcome.error,
                    "warnings": list(outcome.cautions),
                }
        record = {"format_version": FORMAT_VERSION, "values": self._values, "case": self._common}
        self._output.update(
            sweep,
            written={i + 1: each.written for i, each in new.items() if each.written},
            files={RECORD: json.dumps({**record, "members": self._kept})},
        )

    def recall(self, cases: Sequence[Case]) -> dict[int, Outcome]:
        """The members that are finished. Raises InputError if the sweep is not the same."""
        path = self.folder / RECORD
        if not path.exists():
            if (self.folder / SUMMARY).exists():
                raise InputError(
                    f"cannot resume from {self.folder}, because it has no {RECORD} to say which "
                    "sweep its results are from. Start afresh, or choose another folder."
                )
            warn(f"There is no sweep in {self.folder} yet, so it starts from the beginning.")
            return {}
        try:
            # Not by read_json, whose limits are for other people's files and too low for this one.
            Fields(record := json.loads(path.read_bytes()), str(path)).check_version(FORMAT_VERSION)
            self._common, self._kept = dict(record["case"]), dict(record["members"])
            refuse_change(self.folder, _other_values(record["values"], self._values))
            unseen = set[str]()
            for number, kept in self._kept.items():
                now = describe_case(cases[int(number) - 1])
                if change := difference({**self._common, **kept["case"]}, now):
                    refuse_change(self.folder, f"in member {number}, {change}")
                unseen |= {name for name, each in now.items() if isinstance(each, Unseen)}
            found = {int(number) - 1: self._load(number) for number in list(self._kept)}
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({error}); start afresh.") from None
        if unseen:
            warn(
                f"The sweep cannot tell whether {', '.join(sorted(unseen))} has changed since its "
                "finished members were run. If so, start afresh."
            )
        finished = {i: outcome for i, outcome in found.items() if outcome}
        self._output.go_on(i + 1 for i in finished)
        return finished

    def _load(self, number: str) -> Outcome | None:
        kept, place = self._kept[number], member_folder(int(number), len(self._values))
        try:
            solution = load_solution(self.folder / place) if kept["solved"] else None
        except InputError as error:
            warn(f"Member {number} is run again, because its results cannot be read: {error}")
            del self._kept[number]
            return None
        return Outcome(solution, kept["error"], kept["warnings"])


def _other_values(saved: Sequence[Point], now: Sequence[Point]) -> str | None:
    """How the swept keys and their numbers differ. The cases show what any other value does."""
    if list(saved[0]) != list(now[0]):
        return f"it varied {', '.join(saved[0])}, and now varies {', '.join(now[0])}"
    for key in now[0]:
        old, new = (list(dict.fromkeys(each[key] for each in side)) for side in (saved, now))
        numbers = all(isinstance(each, int | float) for each in (*old, *new))
        if numbers and len(old) != len(new):
            return f"{key} had {len(old)} values, and now has {len(new)}"
        for before, after in zip(old, new, strict=True) if numbers else ():
            if before != after:
                return f"{key} had the value {before!r} where it now has {after!r}"
    if len(saved) != len(now):
        return f"it had {len(saved)} members, and now has {len(now)}"
    return None
