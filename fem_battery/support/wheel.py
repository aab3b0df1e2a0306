"""Let programs import DOLFINx and PETSc from the default install, which needs a first step.

That step starts MPI, and so it waits until one of those libraries is asked for.
"""

import os
import sys
from importlib.util import find_spec

_LIBRARIES = "dolfinx", "petsc4py", "slepc4py"


class _FirstStep:
    """It finds nothing itself, and so leaves each import to Python's own finders."""

    taken = False

    def find_spec(self, name: str, *_: object) -> None:
        if name == "mpi4py" or name in _LIBRARIES:
            # The wheel's MPICH aborts on hosts whose RDMA device is present but unusable.
            os.environ.setdefault("UCX_TLS", "self,sm,tcp")
        if name in _LIBRARIES and not self.taken and "dolfinx_solver" not in sys.modules:
            self.taken = True
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            import dolfinx_solver  # noqa: F401


def prepare_imports() -> None:
    if find_spec("dolfinx_solver"):
        sys.meta_path.insert(0, _FirstStep())  # type: ignore[arg-type]
