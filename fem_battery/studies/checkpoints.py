"""When to write a checkpoint, and whether one belongs to this run."""

import contextlib
import shutil
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, cast

from fem_battery.support.parallel import MPI, on_root

from fem_battery.numerics.resolution import Resolution
from fem_battery.stepping.checkpoint import (
    MANIFEST,
    read_checkpoint,
    read_control,
    read_manifest,
    write_checkpoint,
    write_manifest,
)
from fem_battery.stepping.dae import Resumable
from fem_battery.stepping.driver import Driver
from fem_battery.studies.sameness import difference, flattened, refuse_change
from fem_battery.support.errors import InputError, Interrupted, warn
from fem_battery.text.reading import Fields, naming

_RESOLUTION = "options.resolution"


class AlreadyFinished(InputError):
    """There is nothing left to resume."""


class Checkpoints:
    """``case`` holds all that decides the results, with the homogenised regions as "geometry"."""

    def __init__(self, folder: Path, interval: float, case: Mapping, comm: MPI.Comm) -> None:
        self.folder, self.interval, self.comm = folder, interval, comm
        self.case = dict(flattened(case, ""))
        self.remembered: Callable[[Driver], dict[str, Any]] | None = None
        self._serial, self._signal, self._handlers = 0, 0, dict[int, Any]()
        self._due = time.monotonic() + interval

    def open(self, *, resume: bool) -> None:
        """Find the checkpoint to go on from, or start a new series of them."""
        self._serial = on_root(self.comm, self._find if resume else self._begin)

    def control(self) -> Fields | None:
        """What ``remembered`` gave, in the checkpoint to go on from."""
        return read_control(self.folder, self._serial) if self._serial else None

    @contextlib.contextmanager
    def keeping(self, driver: Driver) -> Iterator[None]:
        """Put the driver where the checkpoint left off, and keep checkpoints of it from there."""
        if self._serial:
            model = cast(Resumable, driver.model)
            driver.restore(read_checkpoint(self.folder, self._serial, model))
        self.comm.barrier()  # ranks that each solve the whole model must not race ahead
        driver.on_pause = self.consider
        if self.interval < 1e-3:  # as often as can be
            driver.stride = 1
        try:
            yield
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)

    def consider(self, driver: Driver) -> None:
        """Called between time steps. Raises Interrupted if a signal has come.

        Signals are caught only once there is something to lose, and so not while kernels compile.
        """
        if not driver.march.stepper.state.steps:
            return
        if not self._handlers and threading.current_thread() is threading.main_thread():
            self._handlers = {
                n: signal.signal(n, self._note) for n in (signal.SIGTERM, signal.SIGINT)
            }
        model = cast(Resumable, driver.model)
        comm = model.comm
        wanted = 2 * self._signal + (time.monotonic() >= self._due)
        if comm.size > 1:
            wanted = comm.allreduce(wanted, MPI.MAX)
        if not wanted:
            return
        at, outcome = driver.checkpoint(), f"The checkpoint is in {self.folder}; resume from it."
        if self.remembered:
            at.position["control"] = self.remembered(driver)
        try:
            if comm.size > 1 or self.comm.rank == 0:
                write_checkpoint(self.folder, self._serial + 1, self.case, model, at)
                self._serial += 1
        except OSError as error:
            outcome = f"A checkpoint could not be written ({error}); the last one still stands."
            warn(outcome)
        self._due = time.monotonic() + self.interval
        if wanted > 1:
            name, reached = signal.Signals(wanted // 2).name, driver.time
            raise Interrupted(f"Stopped by {name} at {reached:.6g} s. {outcome}", at.solution)

    def _note(self, number: int, _: object) -> None:
        self._signal = number

    def _begin(self) -> int:
        try:
            earlier = read_manifest(self.folder)
            unfinished = bool(earlier and earlier["serial"])
        except InputError:
            unfinished = True
        if unfinished:
            spare = self.folder.with_name(f"{self.folder.name}.old")
            if (spare / MANIFEST).exists():
                shutil.rmtree(spare)
            self.folder.rename(spare)
            warn(f"This run starts afresh. An unfinished run's checkpoint is kept as {spare}.")
        write_manifest(self.folder, self.case)
        return 0

    def _find(self) -> int:
        manifest = read_manifest(self.folder)
        if manifest:
            refuse_change(self.folder, difference(manifest["case"], self.case))
        if manifest and manifest["finished"]:
            raise AlreadyFinished(f"the run of {self.folder} has already finished.")
        if manifest and manifest["serial"]:
            return int(manifest["serial"])
        warn(f"There is no checkpoint in {self.folder} yet, so the run starts from the beginning.")
        return self._begin()


def stored_resolution(folder: Path) -> Resolution | None:
    """That of the run in this folder, if it had one resolution throughout."""
    manifest = read_manifest(folder)
    fields = Fields(manifest["case"] if manifest else {}, str(folder / MANIFEST))
    if not manifest or f"{_RESOLUTION}.degree" not in fields:
        return None
    stored = {name: fields.get(f"{_RESOLUTION}.{name}", None) for name in vars(Resolution())}
    stored["elements"] = [fields.get(f"{_RESOLUTION}.elements.{i}") for i in (1, 2, 3)]
    cuts = [
        [n for n in manifest["case"] if n.startswith(f"{_RESOLUTION}.spacing.{i}.")] for i in "123"
    ]
    stored["spacing"] = [[fields.get(name) for name in names] for names in cuts]
    with naming(fields.where):
        return Resolution(**stored)


def mark_finished(folder: Path) -> None:
    """Drop the state, once the results are safe. The case stays, so a change is still noticed."""
    if manifest := read_manifest(folder):
        write_manifest(folder, manifest["case"], finished=True)
