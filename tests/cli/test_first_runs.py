"""A first run works, or says what is wrong, on a machine that is not set up as ours is."""

import fcntl
import subprocess
import sys
import threading

from fem_battery.support.parallel import MPI

import dolfinx
import pytest
import ufl

from fem_battery import ModelWarning, SolverError
from fem_battery.cli import main as command_line
from fem_battery.cli import simulate
from fem_battery.numerics.forms import compile_form
from fem_battery.support import cache as _cache


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    _cache.cache_folder.cache_clear()
    yield tmp_path / "cache"
    _cache.cache_folder.cache_clear()


def length():
    mesh = dolfinx.mesh.create_interval(MPI.COMM_SELF, 2, (0, 3))
    return dolfinx.fem.assemble_scalar(compile_form(1 * ufl.dx(mesh), mesh.comm))


def test_a_cache_that_cannot_be_written_is_replaced_with_a_warning(cache):
    cache.touch()  # a file, since permissions do not bind root
    with pytest.warns(ModelWarning, match="XDG_CACHE_HOME"):
        assert length() == pytest.approx(3)


def test_an_interrupted_compilation_does_not_spoil_the_next_run(cache):
    length()
    (marker,) = cache.rglob("*.c.cached")
    marker.unlink()
    assert length() == pytest.approx(3)
    assert marker.exists()


def test_a_run_leaves_alone_what_another_is_compiling(cache):
    folder = _cache.cache_folder() / "forms"
    folder.mkdir()
    (folder / "theirs.c").touch()
    survived = []
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)

        def finish():
            survived.append((folder / "theirs.c").exists())
            fcntl.flock(lock, fcntl.LOCK_UN)

        threading.Timer(0.5, finish).start()
        length()
    assert survived == [True]


def test_a_missing_compiler_is_named(cache, monkeypatch):
    monkeypatch.setenv("CC", str(cache / "no-such-compiler"))
    with pytest.raises(SolverError, match="needs a C compiler"):
        length()


def test_a_missing_dolfinx_is_named(monkeypatch, capsys):
    monkeypatch.setattr(command_line, "find_spec", lambda name: None)
    assert command_line.main(["demo"]) == 1
    assert "DOLFINx is not installed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (MemoryError(), 1, "out of memory"),
        (OSError("libGLU.so.1: cannot open shared object file"), 2, "gmsh needs"),
    ],
)
def test_what_the_machine_lacks_gets_a_message(error, status, words, monkeypatch, capsys):
    def fail(arguments):
        raise error

    monkeypatch.setattr(simulate, "run", fail)
    assert command_line.main(["simulate", "kokam"]) == status
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("simulat kokam", "Did you mean 'simulate'"),
        ("simulate kokam --tempreature 300", "Did you mean '--temperature'"),
        ("simulate kokam -o ", "an argument is empty"),
        ("simulate kokam --step Discharge at 1C", "in quotes"),
    ],
)
def test_a_mistyped_command_gets_a_hint(line, hint, capsys):
    with pytest.raises(SystemExit, match="2"):
        command_line.main(line.split(" "))
    assert hint in capsys.readouterr().err


@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_tasks_that_mpi_has_not_joined_get_a_warning(variable, monkeypatch, capsys):
    monkeypatch.setattr(simulate, "run", lambda arguments: None)
    monkeypatch.setenv(variable, "4")
    assert command_line.main(["simulate", "kokam"]) == 0
    assert "4 tasks were started" in capsys.readouterr().err


def test_a_closed_pipe_ends_the_command_quietly_with_its_results_saved(tmp_path):
    command = [sys.executable, "-m", "fem_battery", "simulate", "kokam", "-o", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as running:
        running.stdout.close()
        errors = running.stderr.read().decode()
    assert running.returncode == 141 and "rror" not in errors
    assert (tmp_path / "report.html").exists()


def test_a_file_that_a_program_leaves_open_is_still_written(python, tmp_path):
    """Freezing the garbage collector would speed Python's exit, and lose it."""
    lines = (
        "def load(): return fem_battery.load_cell",
        "out = open('x', 'w')",
        "load()",
        "out.write('1')",
    )
    python("-c", "\n".join(["import fem_battery", *lines]), cwd=tmp_path)
    assert (tmp_path / "x").read_text() == "1"


def test_a_programs_own_signal_handler_outlives_the_import(python):
    done = python(
        "-c",
        "import signal; signal.signal(signal.SIGTERM, lambda *_: print('mine'))\n"
        "from fem_battery import simulate; signal.raise_signal(signal.SIGTERM)",
    )
    assert (done.returncode, done.stdout) == (0, "mine\n")
