"""MkDocs hooks for the pages that are made of files outside docs/, and of the docstrings."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
RESULTS = sorted((ROOT / "benchmarks" / "results").glob("*.md"))
# A table of the reference: the name in its header, and its rows.
_TABLE = re.compile(r"^\| \[`?(\w+)`?\]\(.*\n\|[-|]+\n((?:\|.*\n)+)", re.M)
# A hit in an example would show all of its code.
_UNSEARCHED = "---\nsearch: {exclude: true}\n---\n"
_NAME = re.compile(r"`(\w+)[^`]*`")


def _groups() -> Iterator[tuple[str, dict[str, str]]]:
    """The title of each table of the reference, and the full path of each name in it."""
    for title, rows in _TABLE.findall((ROOT / "docs" / "reference.md").read_text("utf-8")):
        module = "moeahv_jax.operators" if title == "operators" else "moeahv_jax"
        names = _NAME.findall(" ".join(row.split("|")[1] for row in rows.splitlines()))
        yield title.capitalize(), {name: f"{module}.{name}" for name in names}


def _notebook(path: Path) -> str:
    def block(cell: dict[str, Any]) -> str:
        source = "".join(cell["source"])
        return f"```python\n{source}\n```" if cell["cell_type"] == "code" else source

    cells = map(block, json.loads(path.read_text("utf-8"))["cells"])
    return "\n\n".join([*cells, f"[Download the notebook]({path.name})"])


def _title(example: Path) -> str:
    return example.stem.replace("_", " ").capitalize()


def _generated() -> Iterator[tuple[str, str]]:
    for source in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md"):
        page = "index.md" if source == "README.md" else source.lower()
        yield page, (ROOT / source).read_text("utf-8").replace("](docs/", "](")
    for title, paths in _groups():
        entries = (f"::: {path}" for path in paths.values())
        yield f"api/{title.lower()}.md", "\n\n".join([f"# {title}", *entries])
    index = (ROOT / "examples" / "README.md").read_text("utf-8")
    yield "examples/README.md", re.sub(r"\.(py|ipynb)\)", ".md)", index)
    for example in EXAMPLES:
        code = example.read_text("utf-8")
        yield (
            f"examples/{example.stem}.md",
            f"{_UNSEARCHED}# {_title(example)}\n\n```python\n{code}```",
        )
    for notebook in (ROOT / "examples").glob("*.ipynb"):
        yield f"examples/{notebook.stem}.md", _notebook(notebook)
        yield f"examples/{notebook.name}", notebook.read_text("utf-8")
    for results in RESULTS:
        yield (
            f"results/{results.name}",
            results.read_text("utf-8").replace("](../../docs/", "](../"),
        )
    yield "CITATION.cff", (ROOT / "CITATION.cff").read_text("utf-8")


def on_config(config: MkDocsConfig) -> None:
    entries = {
        name: entry
        for part in config.nav
        for own in part.values()
        for entry in own
        for name in entry
    }
    entries["Docstrings"]["Docstrings"] = [f"api/{title.lower()}.md" for title, _ in _groups()]
    scripts = [{_title(path): f"examples/{path.stem}.md"} for path in EXAMPLES]
    first = [{"Index": "examples/README.md"}, {"A truss": "examples/trade_off.md"}]
    entries["Examples"]["Examples"] = [*first, *scripts]
    entries["Measurements"]["Measurements"] = [f"results/{path.name}" for path in RESULTS]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for page, content in _generated():
        files.append(File.generated(config, page, content=content))


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Lead the links that work in the repository to the same places on the site."""
    markdown = re.sub(r"\]\(\.\./([./]*examples/\w+)\.(?:py|ipynb)\)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\((CONTRIBUTING|CHANGELOG)\.md", lambda link: link[0].lower(), markdown)
    markdown = markdown.replace("](../CITATION.cff)", "](CITATION.cff)")
    markdown = markdown.replace("](../benchmarks/results/", "](results/")
    if page.file.src_uri != "reference.md":
        return markdown
    paths = {name: path for _, own in _groups() for name, path in own.items()}
    return _NAME.sub(lambda m: f"[{m[0]}][{paths[m[1]]}]" if m[1] in paths else m[0], markdown)
