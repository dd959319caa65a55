"""Build the manual as a site, with the pages that come from other files and from the docstrings.

python docs/site/build.py [FOLDER]
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
# A table of the reference: the name in its header, and its rows.
_TABLE = re.compile(r"^\| \[`?(\w+)`?\]\(.*\n\|[-|]+\n((?:\|.*\n)+)", re.M)
_NAME = re.compile(r"`(\w+)`")
# A hit in an example would show all of its code.
_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"
_LINK = re.compile(r"(?<=\]\()[^)#:]+(?=[)#])")


def _place_on_site(source: Path) -> str:
    """Where a file of the repository is among the site's pages."""
    path = source.resolve().relative_to(ROOT).as_posix()
    if path.endswith(".md") and "/" not in path:
        return path.lower().replace("readme", "index")
    path = path.removeprefix("docs/").removeprefix("benchmarks/")
    return re.sub(r"\.(py|ipynb)$", ".md", path)


def _markdown_of(source: Path) -> str:
    """A page, an example or a notebook as a page, whose links lead to the site's own."""
    text, page = source.read_text("utf-8"), Path(_place_on_site(source))
    if source.suffix == ".py":
        return (
            f"{_UNSEARCHED}# {source.stem.replace('_', ' ').capitalize()}\n\n```python\n{text}```"
        )
    if source.suffix == ".ipynb":
        cells = [(cell["cell_type"], "".join(cell["source"])) for cell in json.loads(text)["cells"]]
        blocks = [f"```python\n{own}\n```" if kind == "code" else own for kind, own in cells]
        return "\n\n".join([*blocks, f"[Download the notebook]({source.name})"])

    def moved(link: re.Match[str]) -> str:
        return Path(
            os.path.relpath(_place_on_site(source.parent / link[0]), page.parent)
        ).as_posix()

    return _LINK.sub(moved, text)


def _reference_pages(index: str) -> Iterator[tuple[str, str]]:
    """A page of docstrings for each table of the index, and the index with links to them."""
    paths: dict[str, str] = {}
    for title, rows in _TABLE.findall(index):
        module = "moeahv_jax.operators" if title == "operators" else "moeahv_jax"
        names = _NAME.findall(" ".join(row.split("|")[1] for row in rows.splitlines()))
        paths |= {name: f"{module}.{name}" for name in names}
        entries = [f"# {title.capitalize()}", *(f"::: {paths[name]}" for name in names)]
        yield f"api/{title.lower()}.md", "\n\n".join(entries)
    linked = _NAME.sub(lambda m: f"[{m[0]}][{paths[m[1]]}]" if m[1] in paths else m[0], index)
    yield "reference.md", linked


def _pages() -> dict[str, str]:
    patterns = "README.md", "C*.md", "docs/**/*.md", "benchmarks/results/*.md"
    patterns += "examples/*.md", "examples/*.ipynb", "examples/*.py"
    sources = [path for pattern in patterns for path in sorted(ROOT.glob(pattern))]
    pages = {_place_on_site(source): _markdown_of(source) for source in sources}
    return pages | dict(_reference_pages(pages["reference.md"]))


def _with_folders_listed(nav: Any, pages: Iterable[str]) -> Any:
    if isinstance(nav, dict):
        return {title: _with_folders_listed(entry, pages) for title, entry in nav.items()}
    if isinstance(nav, list):
        return [_with_folders_listed(entry, pages) for entry in nav]
    return [page for page in pages if page.startswith(nav)] if nav.endswith("/") else nav


def build(folder: Path) -> None:
    """Zensical reads one folder and runs no hooks, so everything is first gathered in one."""
    pages, settings = _pages(), yaml.safe_load((HERE / "site.yml").read_text("utf-8"))
    settings["nav"] = _with_folders_listed(settings["nav"], pages)
    if unlisted := [page for page in pages if f'"{page}"' not in json.dumps(settings["nav"])]:
        sys.exit(f"the navigation in site.yml lacks {', '.join(unlisted)}")
    with tempfile.TemporaryDirectory() as temporary:
        work = Path(temporary)
        shutil.copytree(DOCS / "images", work / "docs" / "images")
        for name, text in pages.items():
            (path := work / "docs" / name).parent.mkdir(exist_ok=True)
            path.write_text(text, "utf-8")
        for file in (HERE / "style.css", ROOT / "CITATION.cff"):
            shutil.copy(file, work / "docs")
        for notebook in ROOT.glob("examples/*.ipynb"):
            shutil.copy(notebook, work / "docs" / "examples")
        (work / "mkdocs.yml").write_text(yaml.safe_dump(settings), "utf-8")
        # The tool that lays out the signatures lies beside this Python.
        tools = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        paths = {"PYTHONPATH": os.pathsep.join(map(str, (HERE, ROOT))), "PATH": tools}
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        subprocess.run(command, cwd=work, env=os.environ | paths, check=True)
        shutil.copytree(work / "site", folder, dirs_exist_ok=True)


if __name__ == "__main__":
    build(Path(sys.argv[1]) if len(sys.argv) > 1 else ROOT / "site")
