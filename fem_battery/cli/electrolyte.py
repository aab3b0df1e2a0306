"""``fem-battery electrolyte``: a symmetric lithium cell, under one theory or several."""

import argparse
from pathlib import Path

from fem_battery.support.errors import SolverError


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "electrolyte",
        help="compare electrolyte theories in a symmetric cell",
        description="Pass current through an electrolyte between two lithium electrodes.",
    )
    add = parser.add_argument
    add("case", type=Path, metavar="CASE", help="a .toml file; see docs/reference/materials.md")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for the results")
    add(
        "--theory",
        action="append",
        choices=("pnp", "dilute", "concentrated", "five-equation"),
        help="replaces the case's; repeat it to compare",
    )
    parser.set_defaults(run=run, on_one_rank=True)


def run(arguments: argparse.Namespace) -> None:
    from fem_battery.cases.electrolyte_case import read_electrolyte_case
    from fem_battery.models.symmetric.theories import THEORIES
    from fem_battery.output.folder import check_writable
    from fem_battery.output.reports.solution import describe
    from fem_battery.output.sweep import Member
    from fem_battery.output.theories import TheoryComparison
    from fem_battery.studies.electrolyte import simulate_electrolyte
    from fem_battery.text.reading import naming

    path, folder = arguments.case, arguments.output
    check_writable(folder)
    cell, steps, theories, options = read_electrolyte_case(path)
    theories = list(dict.fromkeys(arguments.theory or theories))

    def solve(theory: str) -> Member:
        try:
            solution = simulate_electrolyte(cell, steps, theory=theory, progress=True, **options)
        except SolverError as error:
            return Member({"theory": theory}, error.solution, str(error))
        return Member({"theory": theory}, solution, None)

    with naming(path):
        for theory in theories:  # a missing property should not wait for the other theories
            THEORIES[theory](cell)
        members = tuple(map(solve, theories))

    if len(members) > 1:
        comparison = TheoryComparison(members)
        comparison.save(folder)
        print(comparison)
    elif solution := members[0].solution:
        solution.save(folder)
        print(*solution.notes, describe(solution), sep="\n")
    print(f"Results: {folder / 'report.html'}")
    for values, _, failure in members:
        if failure:
            raise SolverError(f"{values['theory']}: {failure} The results so far are in {folder}.")
