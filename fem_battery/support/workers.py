"""Share independent jobs among worker processes, once there is enough work to repay them.

A worker is a new interpreter, with an MPI of its own: a process that has started MPI may not be
forked. It never imports the user's script, which so needs no ``__main__`` guard; the script's
functions, and any lambdas, travel by value. This process does the jobs itself until a worker is
ready, and also any job that cannot travel. So the workers only ever change the time taken.
"""

import collections
import contextlib
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from numba import cloudpickle
from numba.core import event

from fem_battery.support.errors import warn
from fem_battery.support.memory import available_memory

# In seconds: the work that must be left for each worker, which is about what it takes to start one,
# and how long this process works before it judges that.
START_UP, PATIENCE = 1.5, 0.5
_POLL = 0.05  # s
_BYTES_EACH = 400e6
# With these, a worker's MPI would try to join the job that a launcher made for this process.
_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_", "HYDRA_", "HYDI_", "MPI_LOCAL", "SLURM_", "PALS_", "FLUX_")
# Terminals and schedulers signal every process. Only the parent acts, and it ends the workers.
_CHILD = """
import signal, sys
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, signal.SIG_IGN)
from multiprocessing.connection import Connection
parent = Connection(int(sys.argv[1]))
try:
    sys.path[:] = parent.recv()
except EOFError:
    sys.exit()
from fem_battery.support.workers import serve
serve(parent, int(sys.argv[2]))
"""

type Job = Callable[[], Any]


class Death(NamedTuple):
    """The result of a job whose worker ended, as in "was killed by SIGKILL"."""

    how: str


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Workers:
    """Up to ``most`` processes for the ``jobs``, which last as long as a ``with`` block.

    The caller does each job that ``take`` gives it, and collects the others from ``finished``.
    A worker is used only if ``probe`` gives the same value there as it does here.
    """

    def __init__(self, jobs: Mapping[int, Job], most: int, probe: Job) -> None:
        self._jobs, self._probe = jobs, probe
        self._most = min(most, int(available_memory() / _BYTES_EACH))
        self._expected = probe() if self._most > 1 else None
        self._waiting = collections.deque(jobs)
        self._returned: collections.deque[int] = collections.deque()
        self._results: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self._pace, self._ready = _Pace(), set[subprocess.Popen]()
        self._processes: list[subprocess.Popen] = []
        self._feeders: list[threading.Thread] = []
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._closed, self._news = threading.Event(), threading.Event()
        self._starting = threading.Lock()
        self._trouble = ""

    def __enter__(self) -> "Workers":
        event.register("numba:compiler_lock", self._pace)
        self._watcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        event.unregister("numba:compiler_lock", self._pace)
        with self._starting:
            self._closed.set()
        for process in self._processes:
            process.kill()
        self._watcher.join()
        for feeder in self._feeders:
            feeder.join()
        if self._trouble:
            warn(f"Worker processes could not be used, so one core did the work: {self._trouble}.")

    def take(self) -> int | None:
        """A job for this process; or None, after a short wait for the workers."""
        self._pace.end_here()
        for jobs in (self._returned,) if self._ready else (self._returned, self._waiting):
            with contextlib.suppress(IndexError):
                job = jobs.popleft()
                self._pace.begin_here()
                return job
        self._news.wait(_POLL)
        self._news.clear()
        return None

    def finished(self) -> Iterator[tuple[int, Any]]:
        """The jobs that the workers have done since the last call, each with its result."""
        for _ in range(self._results.qsize()):
            yield self._results.get()

    def _watch(self) -> None:
        """Start workers as the work left warrants, even while this process is in a long job."""
        while self._most > 1 and not self._trouble and not self._closed.wait(_POLL):
            left = len(self._waiting)
            repaid = int(left * self._pace.seconds_each() / START_UP)
            # This process stops working when a worker is ready, so one alone would gain nothing.
            for _ in range(min(self._most, left, repaid if repaid > 1 else 0) - len(self._feeders)):
                self._feeders.append(threading.Thread(target=self._feed, daemon=True))
                self._feeders[-1].start()

    def _feed(self) -> None:
        """Keep one worker busy, and replace it if it dies."""
        while self._waiting and not self._trouble:
            ours, theirs = multiprocessing.Pipe()
            with ours:
                with theirs:
                    process = self._start(theirs)
                if process is None:
                    return
                try:
                    if self._greet(ours, process):
                        self._ready.add(process)
                        self._hand_out(ours, process)
                finally:
                    self._ready.discard(process)
                    process.kill()
                    process.wait()

    def _start(self, end: Connection) -> subprocess.Popen | None:
        environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHERS)}
        environment |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        command = [sys.executable, "-P", "-u", "-c", _CHILD, str(end.fileno()), str(os.getpid())]
        with self._starting:
            if self._closed.is_set():
                return None
            try:
                process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, env=environment, pass_fds=[end.fileno()]
                )
            except OSError as error:
                self._trouble = str(error)
                return None
            self._processes.append(process)
            return process

    def _greet(self, worker: Connection, process: subprocess.Popen) -> bool:
        try:
            worker.send(sys.path)
            if _ask(worker, self._probe) == self._expected:
                return True
            trouble = "a function gives other values there, as when its module has been changed"
        except _CannotTravel as error:
            trouble = str(error)
        except (EOFError, OSError):
            trouble = f"one {_ending(process)} as it started"
        if not self._closed.is_set():
            self._trouble = trouble
        return False

    def _hand_out(self, worker: Connection, process: subprocess.Popen) -> None:
        while not self._closed.is_set():
            try:
                job, start = self._waiting.popleft(), time.monotonic()
            except IndexError:
                return
            try:
                self._results.put((job, _ask(worker, self._jobs[job])))
                self._pace.add(time.monotonic() - start)
            except _CannotTravel:
                self._returned.append(job)
            except (EOFError, OSError):
                if not self._closed.is_set():
                    self._results.put((job, Death(_ending(process))))
                return
            finally:
                self._news.set()


class _Pace(event.Listener):
    """How long a job takes, leaving out the time that numba takes to compile or load kernels.

    Workers that started during that time would each compile the same kernels.
    """

    def __init__(self) -> None:
        self._quiet_since, self._compiling = time.monotonic(), 0
        self._begun: float | None = None
        self._seconds, self._count = 0.0, 0

    def on_start(self, _: object) -> None:
        self._compiling += 1

    def on_end(self, _: object) -> None:
        self._quiet_since = time.monotonic()
        self._compiling -= 1

    def begin_here(self) -> None:
        self._begun = time.monotonic()

    def end_here(self) -> None:
        if self._begun is not None:
            self.add(time.monotonic() - max(self._begun, self._quiet_since))
        self._begun = None

    def add(self, seconds: float) -> None:
        self._seconds, self._count = self._seconds + seconds, self._count + 1

    def seconds_each(self) -> float:
        """Zero while it is too soon to tell."""
        now, begun = time.monotonic(), self._begun
        if self._compiling or now - self._quiet_since < PATIENCE:
            return 0.0
        running = 0.0 if begun is None else now - max(begun, self._quiet_since)
        if not self._count:
            return now - self._quiet_since
        return (self._seconds + running) / self._count


class _CannotTravel(Exception):
    """The job or its result cannot be pickled, or the job raised an exception in the worker."""


def _ask(worker: Connection, job: Job) -> Any:
    with _travelling():
        request = cloudpickle.dumps(job)
    worker.send_bytes(request)
    reply = worker.recv_bytes()
    with _travelling():
        result, failure = pickle.loads(reply)
    if failure:
        raise _CannotTravel(failure)
    return result


@contextlib.contextmanager
def _travelling() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's objects may refuse in any way
        raise _CannotTravel(f"{type(error).__name__}: {error}") from None


def _ending(process: subprocess.Popen) -> str:
    try:
        status = process.wait(1)
    except subprocess.TimeoutExpired:
        return "stopped answering"
    names = {each.value: each.name for each in signal.Signals}
    if status < 0:
        return f"was killed by {names.get(-status, f'signal {-status}')}"
    return f"exited with status {status}"


def serve(parent: Connection, parent_id: int) -> None:
    """The life of a worker. It ends with its parent, however that ends."""

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(4 * _POLL)
        os._exit(1)

    os.set_inheritable(parent.fileno(), False)
    threading.Thread(target=watch, daemon=True).start()
    with contextlib.suppress(EOFError, OSError):
        while True:
            request = parent.recv_bytes()
            try:
                with _travelling():
                    reply = cloudpickle.dumps((pickle.loads(request)(), None))
            except _CannotTravel as error:
                reply = pickle.dumps((None, str(error)))
            parent.send_bytes(reply)
