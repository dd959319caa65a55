import csv
import re
from pathlib import Path

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import moeahv_jax as mo
from moeahv_jax.metrics import Score
from moeahv_jax.studies import paper, statistics
from tests.shared import SQUARE, Toy

AWKWARD = "=a_b|c & $5% [x]"


def test_holm_and_mean_ranks():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.6]), [0.09, 0.04, 0.09, 0.6])
    costs = np.array([[1, 2, 2], [3, 1, 2], [np.nan, 0, 0]])
    np.testing.assert_allclose(
        statistics.mean_ranks(costs), stats.rankdata(costs[:2], axis=1).mean(axis=0)
    )


@pytest.fixture
def study():
    base = np.arange(8.0)
    values = {"base": base, "high": base + 10, "low": base - 10, "like": base + 0.5}
    scores = {(AWKWARD, name): Score(v, v, None) for name, v in values.items()}
    return mo.Study((AWKWARD,), tuple(values), {}, scores, {}, {})


def test_marks_follow_the_direction_of_the_measure(study):
    assert [cell.mark for cell in study.summary("hv").values()] == ["", "+", "-", "="]
    assert [cell.mark for cell in study.summary("igd").values()] == ["", "-", "+", "="]
    assert [cell.mark for cell in study.summary(baseline="high").values()] == ["-", "", "-", "-"]
    # Two of the 12,870 ways to part 16 values are as extreme, and it is the least of three tests.
    assert study.summary()[AWKWARD, "high"][:4] == pytest.approx(
        (13.5, 6**0.5, 13.5, 3 * 2 / 12870)
    )
    assert study.mean_ranks() == {"base": 3, "high": 1, "low": 4, "like": 2}


def test_a_users_text_stays_text_in_every_format(study):
    assert AWKWARD in study.table()
    assert r"=a_b\|c \& \$5% \[x\]" in study.table(format="markdown")
    assert r"=a\_b\textbar{}c \& \$5\% {[}x{]} &" in study.table(format="latex")
    rows = list(csv.DictReader(study.table(format="csv").splitlines()))
    assert (rows[2]["problem"], rows[2]["mean"], rows[2]["mark"]) == ("'" + AWKWARD, "-6.5", "-")
    figure = study.plot()
    figure.canvas.draw()
    assert figure.axes[0].get_title() == AWKWARD.replace("$", r"\$")


def study_of(**rows):
    """A study in which each cell has its value, times 0.99, 1 and 1.01."""
    cells = {(p, a): v for p, row in rows.items() for a, v in zip("ab", row, strict=False)}
    scores = {
        pair: Score(*[value * np.array([0.99, 1, 1.01])] * 3) for pair, value in cells.items()
    }
    return mo.Study(tuple(rows), ("a", "b"), {}, scores, {}, {})


@pytest.mark.parametrize(
    ("measure", "best"), [("hv", ["0.7000", "0.0900", "5.0000"]), ("igd", ["0.5000", "0.0300"])]
)
def test_the_best_of_each_row_is_in_bold(measure, best):
    study = study_of(p=(0.5, 0.7), q=(0.09, 0.03), tied=(0, 0), alone=(1,), far=(5, 2))
    best = best + ["2.0000"] * (measure == "igd") + ["1.38"]
    patterns = {
        "markdown": r"\*\*([\d.]+)",
        "latex": r"textbf\{([\d.]+)",
        "text": r"  (\d\S+)(?: \S+)* \*",
    }
    for format, pattern in patterns.items():
        assert re.findall(pattern, study.table(measure, format=format, digits=3)) == best
    assert study._repr_html_().count("<strong>") == 5  # With the caption.


@pytest.mark.parametrize(
    ("values", "digits", "cell"),
    [
        ((0.72034, 0.5), None, "0.7203 ± 0.0072 (0.7203)"),
        ((0.72034, 0.0038), 2, "0.7203 ± 0.0072 (0.7203)"),
        ((0.99996, 1), 3, "1.00 ± 0.01 (1.00)"),
        ((1234.4, 1500), 4, "1234 ± 12 (1234)"),
        ((2.5e9, 3e9), 3, "2.50e+09 ± 2.50e+07 (2.50e+09)"),
        ((0.5, 1e-8), 2, "5.0e-01 ± 5.0e-03 (5.0e-01)"),
        ((np.inf, 0.5), 2, "∞ (∞)"),
    ],
)
def test_a_table_has_one_number_format(values, digits, cell):
    study = study_of(p=values[:1], q=values[1:])
    assert f"| p | {cell} | n/a |" in study.table(format="markdown", digits=digits)
    assert study.table(format="latex", digits=digits).isascii()
    row = next(csv.DictReader(study.table(format="csv", digits=digits).splitlines()))
    mean = float(cell.split()[0].replace("∞", "inf")) if digits else values[0]
    assert float(row["mean"]) == pytest.approx(mean, 1e-12)


def test_latex_sets_signs_as_signs(study):
    assert r"(-6.500) $-$ &" in study.table(format="latex", digits=5)
    assert "5.0e$-$01" in study_of(p=(0.5,), q=(1e-8,)).table(format="latex", digits=2)
    with pytest.raises(ValueError, match="digits must be at least 1"):
        study.table(digits=0)


@pytest.mark.slow
def test_curves_go_by_evaluations_and_end_at_the_tables_medians(tmp_path):
    own = mo.Problem(lambda x: {"cost": x[0], "mass": 1 - x[0] + x[1]}, SQUARE, name="own")
    problems, algorithms = [mo.get_problem("zdt1", n_var=2), own], {"_a": Toy(), "b": Toy(16)}
    options = {"evaluations": 50, "seeds": range(4), "folder": tmp_path, "history": True}
    with pytest.raises(ValueError, match="needs ref= for 'own'"):
        mo.compare(problems, algorithms, **options)
    # A saved history of another reference is not used, and one of the same is.
    for worst, files in ((2, 4), (3, 6), (2, 6)):
        ref = {"own": {"mass": worst, "cost": 1}}
        study = mo.compare(problems, algorithms, ref=ref, **options)
        assert len(list(tmp_path.iterdir())) == files
        for measure, panels in (("hv", ["zdt1", "own"]), ("igd", ["zdt1"]), ("igd_plus", ["zdt1"])):
            figure, cells = study.plot_history(measure), study.summary(measure)
            assert [ax.get_title() for ax in figure.axes] == panels
            for ax in figure.axes:
                x, y = zip(*(line.get_data() for line in ax.lines), strict=True)
                assert [list(own) for own in x] == [[10, 20, 30, 40, 50], [16, 32, 48, 50]]
                medians = [cells[ax.get_title(), label].median for label in algorithms]
                np.testing.assert_allclose([own[-1] for own in y], medians, 1e-5)
            assert len(figure.legends[0].texts) == 2
            pyplot.close(figure)
    with pytest.raises(ValueError, match="history=True"):
        mo.compare(problems, algorithms, **options | {"history": False}).plot_history()


@pytest.mark.slow
def test_an_interrupted_study_carries_on_and_other_settings_are_run_afresh(tmp_path, monkeypatch):
    def own(scale):
        return mo.Problem(
            lambda x: scale * jnp.stack([x[0], 1 - x[0]]), mo.Real([0], [1]), name="../own"
        )

    saved, real = [], mo.Result.save

    def save(result, path):
        real(result, path)
        saved.append(result.problem)
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(mo.Result, "save", save)
    problems = [mo.get_problem("zdt1", n_var=3), own(1)]
    options = {"evaluations": 105, "seeds": range(3), "folder": tmp_path}
    with pytest.raises(KeyboardInterrupt):
        mo.compare(problems, [mo.nsga3(10)], **options)
    study = mo.compare(problems, [mo.nsga3(10)], **options)
    assert saved == ["zdt1", "../own"]
    assert len(list(tmp_path.iterdir())) == 2
    direct = mo.minimize(problems, mo.nsga3(10), evaluations=105, seeds=range(3))[1]
    np.testing.assert_array_equal(study.results["../own", "nsga3"].f, direct.f)
    np.testing.assert_allclose(
        study.refs["../own"], direct.f.max(axis=(0, 1)) + 0.1 * np.ptp(direct.f, axis=(0, 1)), 1e-5
    )

    monkeypatch.setattr(mo.Result, "save", real)
    lower = mo.Problem(problems[1].objectives, mo.Real([-1], [1]), name="../own")
    changes = [
        {"problems": own(2)},
        {"problems": lower},
        {"evaluations": 106},
        {"seeds": [0, 1, 3]},
    ]
    changes += [{"algorithms": mo.nsga3(10, crossover=mo.operators.sbx(5))}, {}]
    for number, change in enumerate(changes):
        mo.compare(**{"problems": own(1), "algorithms": mo.nsga3(10)} | options | change)
        assert len(list(tmp_path.iterdir())) == 2 + number + bool(change)


def test_the_commands(moeahv):
    command = "compare zdt5 -a nsga3,mo-cma-es --pop-size 10 --evaluations 50 --seeds 2 --out t.csv"
    status, _, err = moeahv(*command.split(), "--digits", "2", "--history", "curves.svg")
    assert status == 0 and "evaluations" in Path("curves.svg").read_text()
    assert re.search(r",hv,0\.\d\d?,", Path("t.csv").read_text())
    assert "mo_cma_es on zdt5: " in err
    assert [row["measure"] for row in csv.DictReader(Path("t.csv").read_text().splitlines())] == [
        "hv",
        "igd",
    ]
    assert "did you mean 'kappa'" in moeahv("reproduce", "kapa")[2]


@pytest.mark.optimised
@pytest.mark.slow
def test_reproduce_prints_our_values_beside_the_papers(moeahv):
    command = "reproduce tables budget -p zdt2 -a nsga3,moea_hv --seeds 3 --repeats 2"
    status, out, _ = moeahv(*command.split())
    assert status == 0
    rows = [line.split() for line in out.splitlines() if line.startswith("zdt2")]
    timings = [mo.load(path) for path in Path().glob("moeahv-reproduction/cells*/zdt2-nsga3*")]
    assert len({result.run_seconds for result in timings}) == 2
    seconds = np.mean([result.run_seconds for result in timings]) / 3
    assert float(rows[0][1]) == pytest.approx(seconds, 0.006)
    assert rows[0][2].startswith("±")
    # Beside a rank test stands the median.
    median = np.median(mo.score(mo.get_problem("zdt2"), timings[0]).igd)
    assert rows[-2][1] == f"{median:.6g}"
    hv_row = rows[2]
    assert hv_row[3::3] == ["0.44502", "0.44503"]
    np.testing.assert_allclose(np.array(hv_row[1::3], float), 0.44503, atol=2e-5)
    assert "equal budget" in Path("moeahv-reproduction/tables.md").read_text()
    assert Path("moeahv-reproduction/figure6.png").exists()


def test_the_papers_box_rewards_losing_a_piece_of_zdt3():
    front = mo.get_problem("zdt3").pareto_front()
    scores = []
    for f in (front, front[front[:, 0] < 0.7]):
        high, low = 1.1 * front.max(axis=0), np.minimum(front.min(axis=0), 0)
        ours = moocore.hypervolume(f, ref=high) / np.prod(high - low)
        scores.append(
            (
                paper.paper_hv(ours, f[None], front)[0].round(4),
                paper.misses_part_of_front("zdt3", f),
            )
        )
    assert scores == [(0.5847, False), (0.6805, True)]
