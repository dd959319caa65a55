import numpy as np
import pytest
from matplotlib import pyplot

import moeahv_jax as mo
from moeahv_jax.result import History
from moeahv_jax.studies.reproduce import EXPERIMENTS, Column, paper_figures
from tests import oracles


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def result(m, history=None):
    f = oracles.sphere(np.random.default_rng(0), 5, 12, m)
    return mo.Result(
        f, f, np.zeros((5, 12)), 0, 0, r"$\bad$", "_mine", (False,) * m, history, run_seconds=1.0
    )


@pytest.mark.parametrize("m", [2, 3])
def test_a_front_over_the_true_one(m):
    ax = mo.plot_front(result(m), mo.get_problem("dtlz2", n_obj=m), run=1)
    ax.figure.canvas.draw()
    drawn = ax.lines[1].get_data_3d() if m == 3 else ax.lines[1].get_data()
    np.testing.assert_array_equal(np.transpose(drawn), result(m).front(1).f)
    assert [text.get_text().lstrip("\u200b") for text in ax.get_legend().texts] == [
        "true front",
        "_mine",
    ]


def test_parallel_coordinates_span_each_objective():
    ax = mo.plot_parallel(result(5), labels=list("abcde"))
    heights = np.array([line.get_ydata() for line in ax.lines[:12]])
    np.testing.assert_allclose([heights.min(axis=0), heights.max(axis=0)], [[0] * 5, [1] * 5])
    with pytest.raises(ValueError, match="plot_parallel"):
        mo.plot_front(result(5))


def test_history_is_the_median_and_a_stopped_run_keeps_its_value():
    hv = np.array([[1, 2, 3], [2, 3, 4], [3, 4, np.nan], [4, 5, 6], [9, 9, 9]])
    made = np.where(np.isnan(hv), 24, [12, 24, 30])
    ax = mo.plot_history(result(2, History(hv, None, None, made)))
    assert np.array(ax.lines[0].get_data()).tolist() == [[12, 24, 30], [3, 4, 4]]
    with pytest.raises(ValueError, match="no history of igd"):
        mo.plot_history(result(2, History(hv, None)), "igd")


@pytest.mark.parametrize("igd", [0, np.inf])
def test_a_history_that_has_no_logarithm_is_drawn(igd):
    ax = mo.plot_history(result(2, History(None, np.full((5, 2), igd), None, [12, 24])), "igd")
    ax.figure.canvas.draw()
    assert ax.get_xlim()[1] >= 24 and len(ax.texts) == (igd > 0)


@pytest.mark.parametrize(("plot", "m"), [(mo.plot_front, 3), (mo.plot_parallel, 8)])
def test_no_text_covers_another_or_leaves_the_figure(plot, m):
    fronts = {f"algorithm number {k}": 3e4 * result(m).f[k] for k in range(5)}
    ax = plot(fronts, labels=[f"objective {k}" for k in range(m)], mark=0)
    ax.figure.canvas.draw()
    labels = [ax.xaxis.label, ax.yaxis.label, ax.zaxis.label] if m == 3 else ax.texts
    legend, whole = ax.get_legend().get_window_extent(), ax.figure.bbox
    for box in (legend, *(label.get_window_extent() for label in labels)):
        assert whole.contains(*box.min) and whole.contains(*box.max)
        assert box is legend or not box.overlaps(legend)


def test_the_papers_figures():
    outcome = Column(result(3), np.arange(1.0, 6), np.arange(1.0, 6), None, np.array([1, 3]))
    outcomes = {
        ("dtlz2", column): outcome for columns in EXPERIMENTS.values() for column in columns
    }
    figures = dict(paper_figures(outcomes, ["dtlz2"]))
    assert list(figures) == ["figure6", "figure7", "figure8", "figure9"]
    assert [bar.get_height() for bar in figures["figure7"].axes[2].patches] == [3] * 7
    assert [bar.get_height() for bar in figures["figure7"].axes[0].patches] == [2] * 7
