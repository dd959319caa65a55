"""Draw the manual's pictures again, by running the pages and the examples that make them.

python docs/pictures.py
"""

import contextlib
import re
import runpy
import shutil
import tempfile
from pathlib import Path
from typing import Any

from matplotlib import pyplot

import moeahv_jax as mo

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS / "guide.md", *sorted((DOCS / "tasks").glob("*.md"))]
EXAMPLES = [DOCS.parent / "examples" / "weld_path.py"]


def run_page(page: Path) -> dict[str, Any]:
    """The names that a page's code defines."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    exec(compile("\n".join(blocks), page, "exec"), names := {})
    return names


def draw_three_uses() -> None:
    made = run_page(DOCS.parent / "README.md")
    figure, (seeds, slopes, sets) = pyplot.subplots(1, 3, figsize=(10.5, 3.1), layout="constrained")
    mo.plot_history(made["runs"], ax=seeds).set(title="Many seeds", ylim=(0.4, 0.58))
    ends = {"start": made["losses"](made["start"]), "after 300 steps": made["losses"](made["x"])}
    mo.plot_front(ends, labels=["first loss", "second loss"], ax=slopes).set_title("Gradients")
    sets.hist(made["volumes"], 30)
    sets.set(title="Many populations", xlabel="hypervolume", ylabel="populations")
    figure.savefig("uses.png")


def draw_quality() -> None:
    """The published table of the problems with moved optima."""
    text = (DOCS.parent / "benchmarks" / "results" / "quality.md").read_text("utf-8")
    table = text.partition("<!-- moved -->")[2].partition("<!--")[0].replace("†", "")
    names, *columns = zip(*re.findall(r"(\w+)_shift\d" + r" \| ([\d.]+)" * 3, table), strict=True)
    figure, ax = pyplot.subplots(figsize=(9, 3.4), layout="constrained")
    styles = {"MOEA-HV+": "o", "MOEA-HV": "v", "the best of our others": "_"}
    for (label, marker), column in zip(styles.items(), columns, strict=True):
        ax.plot([*map(float, column)], marker, label=label, ms=13 if marker == "_" else 6, mew=1.6)
    ax.set_xticks(range(len(names)), map(str.upper, names), rotation=45, ha="right")
    ax.set_ylabel("share of the true front's HV")
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="lower right")
    figure.savefig("quality.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        draw_quality()
        draw_three_uses()
        for page in PAGES:
            run_page(page)
        for example in EXAMPLES:
            runpy.run_path(str(example))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")
