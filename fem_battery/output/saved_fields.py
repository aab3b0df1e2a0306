"""Fields that were saved for ParaView, as DOLFINx functions again.

Nothing is read, and DOLFINx is not loaded, until it is asked for.
"""

import shutil
from functools import cached_property
from pathlib import Path
from typing import Any

from fem_battery.support.arguments import guarded
from fem_battery.support.arrays import Array
from fem_battery.support.errors import InputError, UnknownIndex, UnknownName, suggest

FIELDS = "fields.pvd"
_KINDS = ".pvd", ".vtu", ".pvti"


@guarded
class SavedFields:
    """The fields of one file, or series of files, on one ``mesh``. Using it is collective."""

    def __init__(self, path: Path, comm: Any = None) -> None:
        """With no ``comm``, each rank has the whole mesh to itself."""
        self._path, self._comm = path.absolute(), comm

    @property
    def time(self) -> Array:
        return self._loaded.time

    @property
    def names(self) -> tuple[str, ...]:
        return self._loaded.names

    @property
    def mesh(self) -> Any:
        return self._loaded.mesh

    @property
    def regions(self) -> Any:
        """The cells' regions or phases, as ``MeshTags``; None for voxels."""
        return self._loaded.regions

    def function(self, name: str, index: int = -1) -> Any:
        """The field ``name`` at the time of that ``index``; zero where a region has none."""
        if name not in self.names:
            raise UnknownName(f"no field {name!r}. {suggest(name, self.names)}")
        if not -self.time.size <= index < self.time.size:
            raise UnknownIndex(f"index is {index}, but the fields have {self.time.size} times.")
        return self._loaded.function(name, index)

    def copy_to(self, folder: Path) -> None:
        """A solution's files. Any that have been deleted, to save space, stay so."""
        home = self._path.parent
        for path in (self._path, *home.glob("fields/fields_*.vtu")):
            if path.is_file():
                (target := folder / path.relative_to(home)).parent.mkdir(exist_ok=True)
                shutil.copyfile(path, target)

    @cached_property
    def _loaded(self) -> Any:
        from fem_battery.output.loaded_mesh import LoadedMesh

        return LoadedMesh(self._path, self._comm)


def load_fields(path: str | Path, *, comm: Any = None) -> SavedFields:
    """The 2D or 3D fields that were saved at ``path``, on a DOLFINx mesh.

    It is the folder of a P3D or P4D solution or of ``homogenise``; or one .pvd, .vtu or .pvti file,
    as of a resolved layer. Every rank of ``comm``, by default all, calls this and gets its share.
    """
    from fem_battery.support.parallel import MPI, on_root  # late, since it starts MPI

    comm = MPI.COMM_WORLD if comm is None else comm
    fields = SavedFields(on_root(comm, lambda: _chosen(Path(path))), comm)
    _ = fields.mesh  # so that a bad file is told at once
    return fields


def _chosen(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path}: there is no such file or folder.")
    if not path.is_dir():
        return path
    lines = "cell.pvd", "particles.pvd"  # these are profiles
    names = sorted(p.name for p in path.iterdir() if p.suffix in _KINDS and p.name not in lines)
    if chosen := [n for n in (FIELDS, "fields.vtu") if n in names] or (
        names if len(names) == 1 else []
    ):
        return path / chosen[0]
    if not names:
        raise InputError(f"{path} holds no 2D or 3D fields.")
    raise InputError(f"{path} holds several meshes' fields. Give one file: {', '.join(names)}.")
