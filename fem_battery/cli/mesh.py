"""``fem-battery mesh``: write a geometry's periodic mesh."""

import argparse
from pathlib import Path

from fem_battery.cli.flags import add_mesh_options
from fem_battery.support.errors import InputError


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "mesh",
        help="mesh a periodic cell",
        description="Mesh one period of a geometry with curved elements, in metres.",
    )
    words = "a .toml, a gmsh .msh or a periodic list of spheres"
    parser.add_argument("geometry", type=Path, metavar="GEOMETRY", help=words)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="FILE",
        help="a .msh file for gmsh, or a .vtu file for ParaView",
    )
    parser.add_argument("--solid", action="store_true", help="mesh the active particles too")
    add_mesh_options(parser)
    parser.set_defaults(run=run, on_one_rank=True)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.geometry.files import read_geometry
    from fem_battery.geometry.meshing.cell_mesh import CellMesh
    from fem_battery.geometry.meshing.mesher import check_meshing, discretisation, mesh_cell
    from fem_battery.geometry.meshing.msh import write_msh
    from fem_battery.output.folder import prepare_file

    path = arguments.output
    if path.suffix.lower() not in (".msh", ".vtu"):
        raise InputError(f"--output is {path}; expected a name that ends in .msh or .vtu.")
    asked = arguments.degree, arguments.resolution
    mesh = read_geometry(arguments.geometry, lambda draft: check_meshing(draft, *asked))
    if path.exists() and path.samefile(arguments.geometry):
        raise InputError(f"--output is {path}, the mesh that is being read. Give another name.")
    if not isinstance(mesh, CellMesh):
        degree, resolution = discretisation(mesh, *asked)
        mesh = mesh_cell(mesh, degree=degree, resolution=resolution, solid=arguments.solid)
    elif arguments.solid or asked != (None, None):
        raise InputError(f"{arguments.geometry} is meshed already, so it takes no mesh options.")

    prepare_file(path)
    if path.suffix.lower() == ".msh":
        write_msh(path, mesh)
    else:
        from fem_battery.output.vtu import write_vtu

        write_vtu(path, mesh, mesh.degree, {})
    print(f"{path}: {len(mesh.elements):,} elements of degree {mesh.degree}")
    for number, (phase, share) in enumerate(zip(mesh.phases, mesh.phase_fractions(), strict=True)):
        tag = f"tag {number + 1}" if number in mesh.labels else "not meshed"
        print(f"  {phase.name}: {share:.5f} of the volume, {tag}")
