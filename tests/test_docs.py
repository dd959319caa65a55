import inspect
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
import typer

import moeahv_jax as mo
from moeahv_jax.cli import app

ROOT = Path(__file__).parent.parent
PAGES = sorted(
    [
        *ROOT.glob("*.md"),
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("examples/*.md"),
        *ROOT.glob("benchmarks/results/*.md"),
    ]
)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda p: p.stem
)
@pytest.mark.slow
def test_the_python_of_a_page_runs_from_top_to_bottom(page, scratch):
    namespace = {}
    for block in blocks(page, "python"):
        exec(compile(block, str(page), "exec"), namespace)
    assert "mo" in namespace
    if page.parent.name == "tasks":
        shown = set(re.findall(r"images/([\w-]+\.png)", page.read_text("utf-8")))
        assert {path.name for path in scratch.glob("*.png")} == shown != set()


def test_terminal_sessions_print_what_they_show(moeahv):
    sessions = [block for page in PAGES for block in blocks(page, "console")]
    assert sessions
    for entry in re.split(r"^\$ ", "".join(sessions), flags=re.M)[1:]:
        line, _, shown = entry.partition("\n")
        program, *arguments = shlex.split(line)
        if program == "cat":
            Path(*arguments).write_text(shown)
        else:
            assert moeahv(*arguments)[:2] == (0, shown)


def test_commands_that_are_too_long_to_run_here_are_accepted():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [match[1] for line in lines if (match := re.search(r"(?:^|/)moeahv (.*)", line))]
    assert len(calls) > 5
    for name, *arguments in (shlex.split(call, comments=True) for call in calls):
        typer.main.get_command(app).commands[name].make_context(name, arguments)


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_example_is_in_the_index():
    listed = re.findall(r"\]\((.+?)\)", (ROOT / "examples" / "README.md").read_text("utf-8"))
    files = [path for path in (ROOT / "examples").iterdir() if path.suffix in (".py", ".ipynb")]
    assert sorted(listed) == sorted(path.name for path in files)


PUBLIC = {
    name: getattr(module, name)
    for module in (mo, mo.operators)
    for name in module.__all__
    if name != "operators"
}
METHODS = {
    f"{owner}.{name}": method
    for owner, kind in PUBLIC.items()
    if inspect.isclass(kind)
    for name, method in vars(kind).items()
    if inspect.isfunction(method) and (name == "__call__" or not name.startswith("_"))
    if method.__doc__ or not any(hasattr(base, name) for base in kind.__bases__)
}
# Their class has the example.
HOOKS = (
    "check",
    "start",
    "propose",
    "survive",
    "without_constraints",
    "has_costly_step",
    "__call__",
)
WITH_FORMULAS = ("algorithms", "indicators", "gradient", "operators", "studies.attainment")


def section(doc, title):
    found = re.search(rf"^{title}:\n((?:    .*\n?|\n)+)", doc, re.M)
    return found[1] if found else ""


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert [name for name in PUBLIC if not re.search(rf"`{name}[`(]", reference)] == []


@pytest.mark.parametrize("name", PUBLIC | METHODS)
def test_a_docstring_has_every_argument_the_result_and_an_example(name):
    thing = (PUBLIC | METHODS)[name]
    doc, signature = inspect.getdoc(thing), inspect.signature(thing)
    described = re.findall(
        r"^    \*?(\w+):", section(doc, "Args") + section(doc, "Attributes"), re.M
    )
    arguments = {argument for argument in signature.parameters if not argument.startswith("_")}
    if not inspect.isabstract(thing):
        assert set(described) == arguments - {"self"}
    if not inspect.isclass(thing) and signature.return_annotation is not None:
        assert section(doc, "Returns")
    assert ">>> " in section(doc, "Examples") or name.endswith(HOOKS)


def test_algorithms_and_indicators_state_their_formula_and_source():
    methods = {
        name: inspect.getdoc(thing)
        for name, thing in PUBLIC.items()
        if thing.__module__.removeprefix("moeahv_jax.").startswith(WITH_FORMULAS)
        and not inspect.isclass(thing)
    }
    # Those that are left only join or pick other parts.
    assert [name for name, doc in methods.items() if "$$" not in doc] == [
        "chain",
        "recommend",
        "tournament",
    ]
    unsourced = {name for name, doc in methods.items() if not section(doc, "References")}
    assert unsourced == {"chain", "genetic_algorithm", "recommend", "tournament"}


@pytest.mark.slow
def test_the_figures_are_drawn_and_agree_with_the_kernels(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["figures.py", str(tmp_path)])
    drawn = runpy.run_path(str(ROOT / "docs" / "figures.py"), run_name="__main__")
    drawn["pyplot"].close("all")
    shown = (ROOT / "docs" / "kernels.md").read_text("utf-8") + "images/terms.png"
    assert {path.name for path in tmp_path.iterdir()} == set(re.findall(r"[\w-]+\.png", shown))


def test_the_citation_is_of_this_version():
    assert f"\nversion: {mo.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
