"""The notebook, run by a real kernel, and what results and studies show in one."""

import dataclasses
import re
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import moeahv_jax as mo
from moeahv_jax.metrics import Score

NOTEBOOK = Path(__file__).parent.parent / "examples" / "trade_off.ipynb"


def cells_of(html):
    rows = ElementTree.fromstring(html.replace("<br>", "<br/>")).iter("tr")
    return [["".join(cell.itertext()) for cell in row] for row in rows]


@pytest.mark.slow
def test_a_kernel_runs_the_notebook_to_a_choice(tmp_path, monkeypatch):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    updates = []

    class Client(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"] == "update_display_data":
                updates.append(message["content"]["data"]["text/plain"])
            return super().process_message(message, *arguments)

    notebook = nbformat.read(NOTEBOOK, as_version=4)
    Client(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [cell.outputs for cell in notebook.cells if cell.cell_type == "code"]
    assert [out for own in outputs for out in own if out.get("name") == "stderr"] == []
    _, (bar, study), (*_, result), (picture,), printed = outputs

    # One bar, which is redrawn in its place until it is full.
    assert "100%" in bar.data["text/plain"]
    assert any("100%" not in frame for frame in updates)
    header, scores, *_ = cells_of(study.data["text/html"])
    assert header == ["HV", "NSGA-II", "MOEA-HV+"]
    assert scores[2].endswith("+")
    assert [row[:2] for row in cells_of(result.data["text/html"])[1:]] == [
        [str(seed), "40"] for seed in range(6)
    ]
    assert "image/png" in picture.data

    # With both bars stressed alike and a depth of 2 m, steel times stress is at its least, 400.
    text = "".join(out.text for out in printed)
    steel, stress = map(float, re.search(r"(\S+) litres at (\S+) MPa", text).groups())
    assert stress == pytest.approx(50, abs=3)
    assert steel * stress == pytest.approx(400, 0.02)
    assert mo.load(tmp_path / "truss.npz").problem == "truss"


def result_of(f, violation, name="p"):
    counts, flags = np.ones(f.shape[:-2], int), (False, True) * (f.shape[-1] // 2)
    return mo.Result(f, f, violation, counts, 0 * counts, name, "a", flags)


def test_a_result_shows_the_best_feasible_values_of_each_run():
    f = np.array([[[1, 5], [2, 7], [0, 9]]] * 2, float)
    result = result_of(f, np.array([[0, 0, 1], [2, 3, 4]]))
    html = dataclasses.replace(result, seeds=np.array([4, 9]))._repr_html_()
    assert cells_of(html) == [
        ["seed", "feasible", "least f1", "largest f2"],
        ["4", "2", "1", "7"],
        ["9", "0", "", ""],
    ]
    assert "the least violation is 2" in html
    assert len(cells_of(result_of(f[0], np.zeros(3))._repr_html_())) == 2
    assert jax.eval_shape(lambda r: r, result)._repr_html_() is None


def test_a_large_result_shows_a_part_and_says_so():
    html = result_of(np.zeros((500, 3, 40)), np.zeros((500, 3)))._repr_html_()
    assert np.shape(cells_of(html)) == (11, 12)
    assert "the table ends after 10 runs" in html


def test_names_stay_text():
    name = "<img src=x onerror=f()> & $a$"
    result = result_of(np.zeros((1, 3, 2)), np.zeros((1, 3)), name)
    scores = {(name, name): Score(np.ones(3), None, None)}
    study = mo.Study((name,), (name, "b"), {}, scores, {}, {(name, "b"): name})
    for html in (result._repr_html_(), study._repr_html_()):
        root = ElementTree.fromstring(html.replace("<br>", "<br/>"))
        assert name in "".join(root.itertext())
        assert root.find(".//img") is None
        assert "tex2jax_ignore" in root.get("class")
