"""Check that DOLFINx and PETSc are ones that we can use, since ``pip --no-deps`` does not."""

import re

from fem_battery.support.errors import InstallError

LOWEST = {"DOLFINx": "0.11", "petsc4py": "3.23.5"}
_REMEDY = "docs/clusters.md has recipes for conda, Spack and containers."


def check_version(library: str, version: str) -> None:
    if _numbers(version) < _numbers(LOWEST[library]):
        raise InstallError(
            f"{library} is {version}, and fem_battery needs {LOWEST[library]} or newer. {_REMEDY}"
        )


def check_scalars(kind: str) -> None:
    """``kind`` is NumPy's name for PETSc's scalars."""
    if kind != "float64":
        raise InstallError(
            f"PETSc has {kind} scalars, and fem_battery needs real ones in double precision. With "
            "conda, install 'petsc=*=real*'; with Spack, petsc~complex+double; in the FEniCS "
            "container, run 'source dolfinx-real-mode'."
        )


def _numbers(version: str) -> list[int]:
    return [int(each) for each in re.findall(r"\d+", version)[:3]]
