"""Compile UFL forms, whatever other runs are doing to the cache or have left in it."""

import contextlib
import fcntl
from collections.abc import Callable, Iterator
from pathlib import Path

from fem_battery.support.parallel import MPI

import dolfinx
import ufl

from fem_battery.support.arrays import Array, Indices
from fem_battery.support.cache import cache_folder
from fem_battery.support.errors import InputError, SolverError


def compile_form(form: ufl.Form, comm: MPI.Comm) -> dolfinx.fem.Form:
    """``dolfinx.fem.form``. It is collective over ``comm``, which is that of the form's mesh."""
    return _compiled(dolfinx.fem.form, form, comm=comm)


def evaluate(
    label: str, expression: ufl.core.expr.Expr, mesh: dolfinx.mesh.Mesh, at: Array, cells: Indices
) -> Array:
    """A user's expression ``at`` reference points of these cells, as ``[point, ...]``."""
    if set(ufl.domain.extract_domains(expression)) - {mesh.ufl_domain()}:
        raise InputError(f"{label} is on another mesh than the model's. Give that as a TaggedMesh.")
    if ufl.algorithms.extract_arguments(expression):
        raise InputError(f"{label} holds a test or trial function, and so has no values.")
    compiled = _compiled(dolfinx.fem.Expression, expression, at, mesh.comm, comm=mesh.comm)
    return compiled.eval(mesh, cells.astype("int32")).reshape(-1, *expression.ufl_shape)


def _compiled[T](make: Callable[..., T], *arguments: object, comm: MPI.Comm) -> T:
    folder = cache_folder() / "forms"
    with _to_ourselves(folder) if comm.rank == 0 else contextlib.nullcontext():
        try:
            return make(*arguments, jit_options={"cache_dir": folder})
        except Exception as error:  # each of cffi, setuptools and DOLFINx has its own kind
            raise SolverError(
                "DOLFINx could not compile a form. It needs a C compiler and Python's headers "
                f"(Debian and Ubuntu: apt-get install gcc python3-dev). It said: {error}"
            ) from error


@contextlib.contextmanager
def _to_ourselves(folder: Path) -> Iterator[None]:
    """FFCx takes a C file with no ``.cached`` twin for another run's work, and waits ten seconds.

    A slow run, or one that was interrupted, would thus make this one fail. Under the lock, no other
    run is at work, and any such file is a leftover.
    """
    folder.mkdir(exist_ok=True)
    with open(folder / "lock", "w") as lock:
        with contextlib.suppress(OSError):  # some parallel file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
            for source in folder.glob("*.c"):
                if not source.with_suffix(".c.cached").exists():
                    source.unlink()
        yield
