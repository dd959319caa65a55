import csv
from pathlib import Path

import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from scipy import stats

import moeahv_jax as mo
from moeahv_jax.metrics import Score
from moeahv_jax.studies import paper, statistics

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
    status, _, err = moeahv(*command.split())
    assert status == 0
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
