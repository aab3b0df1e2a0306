"""Imports point one way, a name means one thing, and asking for help loads nothing heavy."""

import ast
import graphlib
import re
import sys
import tomllib
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "fem_battery"

MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
# From the top down, as the manual's table has them. A package may import only those below it.
MANUAL = (PACKAGE.parent / "docs/contributing.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(\w+)` \|", MANUAL.partition("## Layout")[2], re.MULTILINE)
FORBIDDEN = {
    "geometry": {"fem_battery.parameters", "fem_battery.physics"},  # no electrochemistry
    "stepping": {"fem_battery.parameters", "fem_battery.physics"},  # no physics
    "parameters": {"dolfinx", "basix", "ufl", "petsc4py"},  # no finite elements
    "results": {"matplotlib", "csv", "json", "pathlib"},  # data only
}


@cache
def nodes(path):
    every = ast.walk(ast.parse(path.read_text("utf-8")))
    return [node for node in every if isinstance(node, ast.Import | ast.ImportFrom | ast.ClassDef)]


def imports(path):
    """Wherever they stand: in a function, or under TYPE_CHECKING, too."""
    for node in nodes(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_a_layer_and_no_module_lies_loose():
    assert sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")) == sorted(LAYERS)
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    wrong, allowed = set(), LAYERS[LAYERS.index(package) :]
    for path in (PACKAGE / package).rglob("*.py"):
        for name in imports(path):
            top, other = [*name.split("."), ""][:2]
            # The package's own front door leads to every layer, so only the top one may use it.
            upward = top == "fem_battery" and other not in allowed and package != LAYERS[0]
            barred = any(f"{name}.".startswith(f"{each}.") for each in FORBIDDEN.get(package, ()))
            if upward or barred:
                wrong.add(f"{path.name} imports {name}")
    assert not wrong


def test_no_files_import_each_other_in_a_circle():
    graph = {
        module: {name if name in MODULES else name.rpartition(".")[0] for name in imports(path)}
        for module, path in MODULES.items()
    }
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle


def test_no_import_is_hidden_from_these_tests():
    for module, path in MODULES.items():
        hidden = r"import_module|__import__|module_from_spec|resolve_name|lazy_loader"
        assert module == "fem_battery" or not re.search(hidden, path.read_text("utf-8")), module


def test_no_two_classes_share_a_name():
    every = (node for path in MODULES.values() for node in nodes(path))
    counts = Counter(node.name for node in every if isinstance(node, ast.ClassDef))
    assert {name for name, count in counts.items() if count > 1} == set()


def test_the_dependencies_are_exactly_what_is_imported():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    listed = project["dependencies"] + [a for name in extras if name != "dev" for a in extras[name]]
    declared = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in listed}
    used = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    used -= {"fem_battery", *sys.stdlib_module_names}
    in_the_wheel = {"dolfinx_solver", "dolfinx", "basix", "ufl", "petsc4py"}
    # tifffile imports imagecodecs for LZW and JPEG.
    used = {{"PIL": "pillow", "nrrd": "pynrrd"}.get(name, name) for name in used}
    assert declared - {"dolfinx_solver_real", "imagecodecs"} == used - in_the_wheel


def test_help_loads_nothing_heavy(python):
    done = python("-X", "importtime", "-m", "fem_battery", "--help")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "simulate" in done.stdout and "argparse" in loaded
    assert not loaded & {"numpy", "mpi4py", "dolfinx", "numba", "gmsh", "matplotlib"}
