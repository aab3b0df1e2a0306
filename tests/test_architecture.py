"""Imports point one way, and asking for help loads nothing heavy."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "fem_battery"

# From the top down. A package may import those in later rows, and not those beside it.
LAYERS = [
    ["cli"],
    ["validation"],
    ["simulation"],
    ["macro", "resolved", "electrolyte"],
    ["particles"],
    ["homogenisation"],
    ["geometry"],
    ["elements"],
    ["stepping"],
    ["results"],
    ["parameters"],
]
DEPTH = {name: depth for depth, row in enumerate(LAYERS) for name in row}
FORBIDDEN = {
    "geometry": {"fem_battery.parameters", "fem_battery.stepping"},  # no electrochemistry
    "stepping": {"fem_battery.parameters"},  # no physics
    "parameters": {"dolfinx", "basix", "ufl", "petsc4py"},  # no finite elements
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_package_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(DEPTH)


@pytest.mark.parametrize("package", DEPTH)
def test_imports_point_down(package):
    wrong = []
    for path in (PACKAGE / package).rglob("*.py"):
        for name in imports(path):
            top, other = [*name.split("."), ""][:2]
            upward = other != package and DEPTH.get(other, len(LAYERS)) <= DEPTH[package]
            # The package's own front door leads to every layer.
            sideways = name == "fem_battery" and package != "cli"
            barred = any(f"{name}.".startswith(f"{each}.") for each in FORBIDDEN.get(package, ()))
            if (top == "fem_battery" and upward) or sideways or barred:
                wrong.append(f"{path.name} imports {name}")
    assert not wrong


def test_the_shared_modules_import_no_layer():
    for path in PACKAGE.glob("*.py"):
        layers = {name.split(".")[1] for name in imports(path) if name.startswith("fem_battery.")}
        assert path.name == "__main__.py" or not layers & set(DEPTH), path.name


def test_the_dependencies_are_exactly_what_is_imported():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", each)[0].replace("-", "_") for each in project["dependencies"]}
    used = {name.split(".")[0] for path in PACKAGE.rglob("*.py") for name in imports(path)}
    used -= {"fem_battery", *sys.stdlib_module_names}
    in_the_wheel = {"dolfinx_solver", "dolfinx", "basix", "ufl", "petsc4py"}
    # tifffile imports imagecodecs for LZW and JPEG.
    assert declared - {"dolfinx_solver_real", "pillow", "imagecodecs"} == used - in_the_wheel - {
        "PIL"
    }


def test_help_loads_nothing_heavy(python):
    done = python("-X", "importtime", "-m", "fem_battery", "--help")
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "simulate" in done.stdout and "argparse" in loaded
    assert not loaded & {"numpy", "mpi4py", "dolfinx", "numba", "gmsh", "matplotlib"}
