"""Case files: a whole run in TOML. Paths in one are relative to its own folder."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from fem_battery.cases.cell_table import read_cell
from fem_battery.cases.model_tables import read_model_tables
from fem_battery.cases.sweeps import combinations, with_values
from fem_battery.numerics.resolution import Resolution
from fem_battery.options.images import BY_LABEL, FLAGS, by_label
from fem_battery.options.runs import OPTIONS, REGIONS, check_options
from fem_battery.parameters.bpx.reader import Curve, read_validation
from fem_battery.parameters.cell import Cell
from fem_battery.parameters.load import BUILT_IN, open_cell
from fem_battery.protocol.experiment import MAX_STEPS, parse_steps
from fem_battery.protocol.phrases import parse_step
from fem_battery.studies.case import Case
from fem_battery.support.errors import InputError, warn
from fem_battery.text.reading import Fields, as_list, naming, read_toml

FORMAT_VERSION = 1
_STUDIES = "sweep", "fit"


def read_case(path: str | Path) -> Case:
    """The run in the case file at ``path``. A BPX file or built-in name gives its default run."""
    return read_case_at(path, None)


def read_case_at(path: str | Path, temperature: float | None) -> Case:
    """The same, for a run at another temperature, on which some electrolytes' laws depend."""
    if Path(path).suffix.lower() != ".toml":
        cell, curves = _read_base(str(path), Path())
        return Case(cell=cell, curves=curves)

    fields, case = open_case(Path(path), temperature)
    if "fit" in fields:
        warn(f"{path}: [fit] is not used here, but by `fem-battery fit`.")
    if "sweep" not in fields:
        return case({}, str(path))
    points = combinations(dict(dotted(fields.table("sweep"))), fields.name("sweep"))
    members = [(each, case(each, f"{path} (sweep member {n})")) for n, each in enumerate(points, 1)]
    return dataclasses.replace(members[0][1], members=tuple(members))


def open_case(path: Path, temperature: float | None) -> tuple[Fields, Callable[..., Case]]:
    """The file, and what gives its case from some dotted keys' values and a name for errors."""
    fields, folder = read_toml(path), path.parent
    fields.check_version(FORMAT_VERSION, default=1)
    if "cell" not in fields and {"size", "lattice", "packing", "spheres"} & set(fields):
        raise InputError(
            f"{path} is a geometry, and not a cell. Use it as: simulate kokam --positive {path}"
        )
    table = {key: fields.get(key) for key in fields if key not in ("format_version", *_STUDIES)}
    if isinstance(table.get("cell"), str):
        table["cell"] = {"base": table["cell"]}
    # The members of a sweep share their files, which are read once.
    bases, steps = (
        cache(partial(_read_base, folder=folder)),
        cache(partial(parse_step, folder=folder)),
    )

    def case(values: Mapping[str, Any], where: str) -> Case:
        values = {"cell.base" if key == "cell" else key: each for key, each in values.items()}
        for name in {key.split(".")[0] for key in values}.intersection(_STUDIES):
            raise InputError(f"{where}: a {name} cannot vary itself.")
        run = Fields(with_values(table, values), where)
        run.given(_STUDIES)  # so that a misspelling of one is recognised
        options, images = _options(run, folder), _image_options(run.table("image", {}))
        texts, described = _read_steps(run), run.table("cell")
        run.finish()
        source = described.text("base", None)
        with naming(where):
            base, curves = (None, ()) if source is None else bases(source)
        cell = read_cell(described, base, folder, temperature or options.get("temperature"))
        with naming(where):
            protocol = parse_steps(texts, steps) if texts else ()
            if "check_up" in options:
                options["check_up"] = parse_steps(read_texts(run, "check_up"), steps)
        cell = dataclasses.replace(cell, name=cell.name or Path(path).stem)
        return Case(cell=cell, steps=protocol, curves=curves, options=options, image_options=images)

    return fields, case


def _options(fields: Fields, folder: Path) -> dict[str, Any]:
    """The keywords for ``simulate`` that the file gives."""
    options = check_options(fields.given(OPTIONS), f"{fields.where}: ")
    model = options["model"] = read_model_tables(fields, folder, options.get("model"))
    if "resolution" in fields:
        table, usual = fields.table("resolution"), vars(getattr(model, "resolution", Resolution()))
        options["resolution"] = table.build(Resolution, **usual | table.given(usual))
    for region in REGIONS:
        options[region] = [folder / name for name in read_texts(fields, region)] or None
    if (earlier := fields.text("starting_solution", None)) is not None:
        options["starting_solution"] = folder / earlier
    return {name: value for name, value in options.items() if value is not None}


def _read_steps(fields: Fields) -> list[Any]:
    """Phrases and cycles. A table, { repeat = 3, steps = [...] }, stands for that many cycles."""
    items, total = list[Any](), 0
    for item in as_list(fields.get("steps", [])):
        if isinstance(item, Mapping):
            table = Fields(item, fields.name("steps"))
            table.get("steps")
            cycle, count = read_texts(table, "steps"), table.integer("repeat", 1, least=1)
            table.finish()
        else:
            cycle, count = read_texts(Fields({"steps": item}, fields.where), "steps"), 1
        if (total := total + count * len(cycle)) > MAX_STEPS:
            raise InputError(f"{fields.name('steps')} is past the limit of {MAX_STEPS:,} steps.")
        items += [item if isinstance(item, str) else cycle] * count
    return items or read_texts(fields, "steps")


def _read_base(source: str, folder: Path) -> tuple[Cell, tuple[Curve, ...]]:
    path = folder / source
    # A bare word that names no file is most likely a misspelt built-in cell.
    is_file = source.lower() not in BUILT_IN and (path.suffix or path.exists())
    cell, file = open_cell(path if is_file else source)
    try:
        return cell, tuple(read_validation(file))
    except InputError as error:  # the cell is still of use
        warn(f"The validation curves are left out. {error}")
        return cell, ()


def read_texts(fields: Fields, key: str) -> list[str]:
    listed = as_list(fields.get(key, []))
    if not all(isinstance(each, str) for each in listed) or (key in fields and not listed):
        hint = f" The region's own properties go under [cell.{key}]." if key in REGIONS else ""
        raise InputError(f"{fields.name(key)} must be text in quotes, or a list of such.{hint}")
    return listed


def _image_options(fields: Fields, regions: Sequence[str] = REGIONS) -> dict[str, Any]:
    """The [image] table has the flags' names. Its values are checked where the image is read.

    A table in it, such as [image.negative], is for that region's image alone.
    """
    options = fields.given(FLAGS)
    options |= {name: _image_options(fields.table(name), ()) for name in fields.given(regions)}
    for name in options.keys() & BY_LABEL:
        rows = [Fields({name: row}, fields.where) for row in as_list(options[name])]
        numbers = [row.numbers(name, BY_LABEL[name]) for row in rows]
        options[name] = by_label(fields.name(name), numbers)
    fields.finish()
    return options


def dotted(fields: Fields, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML nests ``a.b = 1`` but not ``"a.b" = 1``; here both are the key "a.b"."""
    for key in fields:
        if isinstance(fields.get(key), Mapping):
            yield from dotted(fields.table(key), f"{prefix}{key}.")
        else:
            yield prefix + key, fields.get(key)
