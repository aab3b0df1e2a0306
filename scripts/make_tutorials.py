"""Run each script of demos/tutorials as a notebook, and write its page and notebook in the manual.

    python scripts/make_tutorials.py [NAME ...]

A script is in jupytext's percent format. A cell that shows a picture describes it in its header,
as in ``# %% alt="The voltage"``. The page has what the cells printed, warned and drew.
"""

import base64
import re
import sys
import tempfile
import textwrap
import time
from pathlib import Path

import jupytext
import nbformat
from pictures import DOCS, save_png

SCRIPTS, PAGES = DOCS.parent / "demos" / "tutorials", DOCS / "tutorials"
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
_HEADER = "<!-- Made from demos/tutorials/{}.py by `make tutorials`. Edit the script. -->"
_OFFER = (
    "To follow along, download [the notebook]({}.ipynb), or run `python demos/tutorials/{}.py`."
)
_PROGRESS = re.compile(r".*: \d+% after \d+ s|Compiling .*")
_WARNING = re.compile(r"^\S+:\d+: (ModelWarning: .*)\n  .*", re.MULTILINE)


def page_name(script: Path) -> str:
    return script.stem.replace("_", "-")


def read_script(script: Path) -> nbformat.NotebookNode:
    notebook = jupytext.read(script, fmt="py:percent")
    notebook.metadata = nbformat.from_dict({"kernelspec": KERNEL})
    for number, cell in enumerate(notebook.cells, 1):
        cell.id = f"cell-{number}"
        cell.metadata.pop("lines_to_next_cell", None)
    return notebook


def offered(script: Path) -> str:
    """The notebook, not yet run. It leaves the manual, so it names pages and does not link them."""
    notebook = read_script(script)
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = re.sub(r"\[([^]]+)\]\(([^)#]+)[^)]*\)", _unlinked, cell.source)
    return nbformat.writes(notebook) + "\n"


def _unlinked(link: re.Match) -> str:
    page = (PAGES / link[2]).resolve().relative_to(DOCS.parent.resolve())
    return f"{link[1]} (`{page}`)"


def page(script: Path, notebook: nbformat.NotebookNode) -> str:
    """The Markdown, with any text that the cells have printed."""
    name = page_name(script)
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        if text := _printed(cell):
            parts.append(f"```text\n{text}\n```")
        if "alt" in cell.metadata:
            parts.append(f"![{cell.metadata.alt}]({_picture(script, notebook, cell).name})")
    parts.insert(1, _OFFER.format(name, script.stem))
    return "\n\n".join([*parts, _HEADER.format(script.stem)]) + "\n"


def _picture(script: Path, notebook: nbformat.NotebookNode, cell: nbformat.NotebookNode) -> Path:
    number = [each.id for each in notebook.cells if "alt" in each.metadata].index(cell.id) + 1
    return PAGES / f"{page_name(script)}-{number}.png"


def _printed(cell: nbformat.NotebookNode) -> str:
    streams = {
        name: "".join(each.text for each in cell.outputs if each.get("name") == name)
        for name in ("stdout", "stderr")
    }
    warned = [textwrap.fill(each, 88) for each in _WARNING.findall(streams["stderr"])]
    rest = _WARNING.sub("", streams["stderr"]).splitlines()
    if unknown := [line for line in rest if line and not _PROGRESS.fullmatch(line)]:
        raise SystemExit("A cell wrote to standard error:\n" + "\n".join(unknown))
    return "\n".join([*warned, *map(str.rstrip, streams["stdout"].splitlines())])


def make(script: Path) -> None:
    from nbclient import NotebookClient  # the tests need only the rest of this file
    from traitlets.config import Config

    notebook, name = read_script(script), page_name(script)
    with tempfile.TemporaryDirectory() as empty:
        no_ports = Config(KernelManager={"transport": "ipc", "ip": f"{empty}/kernel"})
        NotebookClient(notebook, config=no_ports, resources={"metadata": {"path": empty}}).execute()
    text, pictures = page(script, notebook), {}
    for cell in notebook.cells:
        shown = [each.data for each in cell.get("outputs", ()) if "data" in each]
        if ["image/png" in each for each in shown] != ([True] if "alt" in cell.metadata else []):
            raise SystemExit(
                f"Print results, and give each picture a cell and an alt:\n{cell.source}"
            )
        if shown:
            pictures[_picture(script, notebook, cell)] = base64.b64decode(shown[0]["image/png"])
    for old in PAGES.glob(f"{name}-[0-9].png"):
        old.unlink()
    for path, png in pictures.items():
        save_png(png, path)
    (PAGES / f"{name}.md").write_text(text, "utf-8")
    (PAGES / f"{name}.ipynb").write_text(offered(script), "utf-8")


def main(names: list[str]) -> None:
    scripts = [SCRIPTS / f"{Path(name).stem.replace('-', '_')}.py" for name in names]
    for script in scripts or sorted(SCRIPTS.glob("*.py")):
        start = time.monotonic()
        make(script)
        print(f"{page_name(script)}: {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
