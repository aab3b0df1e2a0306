"""The ``fem-battery`` command: parse, dispatch, and turn errors into exit statuses.

Each command is a module with ``add_parser(commands)``, which sets ``run`` as a default. They import
nothing heavy at module level, so that ``--help`` answers at once.
"""

import argparse
import gc
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib.util import find_spec

from fem_battery.cli import (
    compare,
    demo,
    electrolyte,
    fit,
    fit_ocp,
    homogenise,
    impedance,
    mesh,
    simulate,
)
from fem_battery.support.errors import (
    InputError,
    InstallError,
    Interrupted,
    ModelWarning,
    SolverError,
    suggest,
    warn,
)
from fem_battery.support.version import VERSION

COMMANDS: tuple = (demo, mesh, homogenise, simulate, impedance, compare, fit, electrolyte, fit_ocp)

DONE, SOLVER_FAILURE, BAD_INPUT, INTERRUPTED, PIPE_CLOSED = 0, 1, 2, 130, 141
_LAUNCHERS = {
    "SLURM_STEP_NUM_TASKS": "give srun the option --mpi=pmi2 (MPICH) or --mpi=pmix (Open MPI)",
    "OMPI_COMM_WORLD_SIZE": "use the mpiexec that lies beside fem-battery, and not Open MPI's",
}


def script() -> int:
    """``main``, as the whole of a process."""
    # Importing the libraries makes a million objects that live to the end. Sweeping them for
    # cycles, then and again at exit, would take a quarter of a short run.
    gc.set_threshold(200_000)
    try:
        status = main()
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # as in ``| head``; Python would try the pipe again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return PIPE_CLOSED
    except KeyboardInterrupt:  # while the libraries were loading
        return INTERRUPTED
    finally:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):  # units such as µm, in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parse(sys.argv[1:] if argv is None else list(argv))
    if not (find_spec("dolfinx_solver") or find_spec("dolfinx")):
        print(
            "error: DOLFINx is not installed. Its wheel is for x86-64 Linux only; elsewhere, "
            "install fenics-dolfinx 0.11 with conda or Spack (see docs/clusters.md).",
            file=sys.stderr,
        )
        return SOLVER_FAILURE
    try:
        return _run(arguments)
    except InstallError as error:
        print(f"error: {error}", file=sys.stderr)
        return SOLVER_FAILURE


def _parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="fem-battery",
        description="Lithium-ion cells by finite elements, from microstructure to voltage curve.",
    )
    parser.add_argument("--version", action="version", version=f"fem-battery {VERSION}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.add_parser(commands)
    if words and not words[0].startswith("-") and words[0] not in commands.choices:
        parser.error(f"unknown command {words[0]!r}. {suggest(words[0], commands.choices)}")
    if "" in words:
        parser.error("an argument is empty. Is a shell variable unset?")
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        chosen = next(commands.choices[word] for word in words if word in commands.choices)
        if flags := [word.partition("=")[0] for word in unknown if word.startswith("--")]:
            known = [flag for action in chosen._actions for flag in action.option_strings]
            chosen.error(f"unknown option {flags[0]}. {suggest(flags[0], known)}")
        chosen.error(f"{' '.join(unknown)!r} is left over. Put text that has spaces in quotes.")
    return arguments


def _run(arguments: argparse.Namespace) -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads
    from fem_battery.support.parallel import MPI, on_root

    def tell(kind: str, message: object) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(f"{kind}: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.simplefilter("once", ModelWarning)
        warnings.showwarning = lambda message, *_, **__: tell("warning", message)
        if MPI.COMM_WORLD.size == 1:
            _check_launcher()
        try:
            if getattr(arguments, "on_one_rank", False):  # it is too small to share
                on_root(MPI.COMM_WORLD, lambda: arguments.run(arguments))
            else:
                arguments.run(arguments)
        except InputError as error:
            tell("error", error)
            return BAD_INPUT
        except BrokenPipeError:
            raise
        except OSError as error:
            tell("error", _explained(error))
            return BAD_INPUT
        except SolverError as error:
            tell("error", error)
            return INTERRUPTED if isinstance(error, Interrupted) else SOLVER_FAILURE
        except KeyboardInterrupt:
            tell("error", "interrupted")
            return INTERRUPTED
        except MemoryError:
            print("error: out of memory. Use a coarser mesh or a smaller image.", file=sys.stderr)
        except Exception:
            if MPI.COMM_WORLD.size == 1:
                raise
            traceback.print_exc()
        else:
            return DONE
    # These two may strike one rank alone, and the others would wait for it for ever.
    if MPI.COMM_WORLD.size > 1:
        MPI.COMM_WORLD.Abort(SOLVER_FAILURE)
    return SOLVER_FAILURE


def _check_launcher() -> None:
    """Under a launcher that our MPI cannot talk to, each task takes itself for the whole job."""
    for variable, remedy in _LAUNCHERS.items():
        if os.environ.get(variable, "1") != "1":
            warn(
                f"{os.environ[variable]} tasks were started, but MPI has not joined them, so each "
                f"does the whole job. If that is not meant, {remedy}."
            )


def _explained(error: OSError) -> str:
    if error.filename:
        return f"{error.filename}: {error.strerror}"
    if "cannot open shared object file" in str(error):
        return (
            f"{error}. gmsh needs this system library. On Debian and Ubuntu, "
            "scripts/debian-packages.txt lists the packages to install."
        )
    return str(error)
