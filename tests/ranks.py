"""MPI ranks that stay up between tests, since importing the libraries takes longer than most jobs.

``Ranks`` starts this file under mpiexec. Each rank waits on a named pipe, which costs no CPU time,
runs the command line that it reads there as ``python`` would, and answers with the exit status.
"""

import gc
import json
import os
import runpy
import select
import subprocess
import sys
import time
import traceback
import warnings
from pathlib import Path

STREAMS = {1: "stdout", 2: "stderr"}


class Ranks:
    def __init__(self, count, folder, environment):
        self.count, self.folder, self.environment = count, folder, environment
        self.pipes = []
        for name in ("done", *range(count)):
            os.mkfifo(folder / str(name))
            self.pipes.append(os.open(folder / str(name), os.O_RDWR))
        launcher = ["mpiexec", "-n", str(count)] if count > 1 else []
        with open(folder / "stdout", "a") as out, open(folder / "stderr", "a") as err:
            self.process = subprocess.Popen(
                [*launcher, sys.executable, __file__, folder],
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env=environment,
            )

    def run(self, arguments, cwd, timeout):
        """As ``subprocess.run``. Every rank must finish, and the worst status is the job's."""
        done, *jobs = self.pipes
        for name in STREAMS.values():
            os.truncate(self.folder / name, 0)
        for pipe in jobs:
            os.write(pipe, json.dumps([arguments, str(cwd)]).encode() + b"\n")
        statuses, end = b"", time.monotonic() + timeout
        try:
            while len(statuses) < self.count and self.process.poll() is None:
                if time.monotonic() > end:
                    raise subprocess.TimeoutExpired(arguments, timeout)
                if select.select([done], [], [], 0.2)[0]:
                    statuses += os.read(done, self.count)
        except BaseException:
            self.process.terminate()
            self.process.wait()
            raise
        status = max(statuses) if len(statuses) == self.count else self.process.returncode or 1
        printed = [(self.folder / name).read_text("utf-8") for name in STREAMS.values()]
        return subprocess.CompletedProcess(arguments, status, *printed)

    def close(self):
        """Ranks that are still up must be able to finalise MPI and leave."""
        alive = self.process.poll() is None
        for pipe in self.pipes:
            os.close(pipe)
        try:
            status = self.process.wait(120)
        finally:
            self.process.terminate()
        assert not (alive and status), (self.folder / "stderr").read_text("utf-8")


def serve(folder):
    from fem_battery.support.parallel import MPI

    world, path = MPI.COMM_WORLD, sys.path[1:]
    for number, name in STREAMS.items():  # directly, so that no text is still on its way
        os.dup2(os.open(folder / name, os.O_WRONLY | os.O_APPEND), number)
    with open(folder / str(world.rank)) as jobs, open(folder / "done", "wb", 0) as done:
        for job in jobs:
            arguments, cwd = json.loads(job)
            os.chdir(cwd)
            sys.path[:], status = [cwd, *path], 0
            try:
                with warnings.catch_warnings():
                    run_as_python(*arguments)
            except SystemExit as stop:
                status = stop.code or 0
            except Exception:  # the other ranks may be waiting for this one
                traceback.print_exc()
                sys.stdout.flush()
                world.Abort(1)
            sys.stdout.flush()
            sys.stderr.flush()
            gc.unfreeze()  # the command expects to be the last thing that its process does
            done.write(bytes([status]))


def run_as_python(first, *others):
    if first == "-c":
        sys.argv = [first, *others[1:]]
        exec(others[0], {"__name__": "__main__"})
    elif first == "-m":
        sys.argv = list(others)
        runpy.run_module(others[0], run_name="__main__")
    else:
        sys.argv = [first, *others]
        runpy.run_path(first, run_name="__main__")


if __name__ == "__main__":
    gc.set_threshold(200_000)
    serve(Path(sys.argv[1]))
