"""Give PETSc solvers their presets, without overriding the user's options or leaving ours set."""

import contextlib
from collections.abc import Iterator, Mapping

from fem_battery.support.parallel import PETSc

from fem_battery.support.errors import InputError

type Options = Mapping[str, object]

MUMPS: dict[str, object] = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 100,  # percent of spare room, for the pivots that it puts off
}
# A saddle-point matrix needs pivoting. Its rows change scale with the time step, so MUMPS is to
# scale them at each factorisation.
MUMPS_SADDLE = MUMPS | {"mat_mumps_icntl_8": 7, "mat_mumps_cntl_1": 1e-4}

# MUMPS's INFOG(1), which is the same on every rank.
_OUT_OF_ROOM, _OUT_OF_MEMORY = (-8, -9, -14, -15, -17, -20), (-5, -7, -13, -19)
_MOST_ROOM = 5000


def set_up(ksp: PETSc.KSP, preset: Options, given: Options | None = None) -> None:
    """Set ``ksp`` up for the present values of its matrix, configuring it the first time.

    The user's ``given`` options override the preset, and those in PETSc's database override both.
    A matrix that cannot be factored is no error here: it fails the next solve.
    """
    pc, given = ksp.getPC(), given or {}
    if ksp.getAttr("configured") and not _mumps_status(pc)[0]:
        pc.setUp()  # the KSP's own set-up would leave this until the next solve
    else:
        _configure(ksp, preset, given)
    status, room = _mumps_status(pc)
    while status in _OUT_OF_ROOM and room < _MOST_ROOM:
        _configure(ksp, preset, given, 2 * room + 100)
        status, room = _mumps_status(pc)
    if status in _OUT_OF_MEMORY:
        raise MemoryError(f"MUMPS has no memory for its factors (INFOG(1) is {status}).")


def _mumps_status(pc: PETSc.PC) -> tuple[int, int]:
    """The last factorisation's error, or 0, and the spare room that it had."""
    if pc.getType() != "lu" or pc.getFactorSolverType() != "mumps":
        return 0, 0
    factors = pc.getFactorMatrix()
    return min(factors.getMumpsInfog(1), 0), factors.getMumpsIcntl(14)


def _configure(ksp: PETSc.KSP, preset: Options, given: Options, room: int = 0) -> None:
    if ksp.getAttr("configured"):
        # Once MUMPS has failed, PETSc skips every later factorisation with the same object.
        operators = ksp.getOperators()
        ksp.reset()
        ksp.setOperators(*operators)
    database, prefix = PETSc.Options(), ksp.getOptionsPrefix()
    theirs = {name: value for name, value in database.getAll().items() if name.startswith(prefix)}
    values = {prefix + k: v for k, v in {**preset, **given}.items() if prefix + k not in database}
    if room:
        values[f"{prefix}mat_mumps_icntl_14"] = room
    try:
        with _holding(database, values):
            ksp.setFromOptions()
            ksp.setUp()  # a factorisation reads its options only now
            unused = [name for name in given if not database.used(prefix + name)]
    except PETSc.Error as error:
        if not (theirs or given) and PETSc.Sys.hasExternalPackage("mumps"):
            raise
        cause = str(error).splitlines()[-1].partition("] ")[2]
        raise InputError(
            f"PETSc refuses the options {given or theirs or preset}: {cause}"
        ) from None
    if unused:
        raise InputError(f"petsc_options: this solver does not use {', '.join(unused)}.")
    ksp.setAttr("configured", True)


@contextlib.contextmanager
def _holding(database: PETSc.Options, values: Options) -> Iterator[None]:
    before = {name: database.getString(name) for name in values if name in database}
    try:
        for name, value in values.items():
            database[name] = value
        yield
    finally:
        for name in values:
            del database[name]
        for name, value in before.items():
            database[name] = value
