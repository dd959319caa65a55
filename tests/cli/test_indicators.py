import gzip
import io
import sys
from pathlib import Path

import moocore
import numpy as np
import pytest

from moeahv_jax.cli import main

SETS = "# runs\n1 4\n3 5\n3 1\n\n1.0 1\n2 2\n1 1\n"
TABLE = 'name;cost;yield\n"a; b";1,5;4\nworse;2;3\nfailed;;\nc;3;6\n'
CHOSEN = ["--columns", "cost,yield", "--skip-missing"]
MARKDOWN = "| a | b |\n|---|---|\n| 1 | 2 |\n| 2 | 3 |\n"


@pytest.mark.parametrize(
    ("content", "arguments", "printed"),
    [
        (SETS, ["nondominated"], "# runs\n1 4\n3 1\n\n1.0 1\n"),
        (SETS, ["nondominated", "-f", "--keep-duplicates"], "# runs\n1 4\n3 1\n\n1.0 1\n1 1\n"),
        (SETS, ["nondominated", "-U", "--obj=-+"], "# runs\n1 4\n3 5\n"),
        (SETS, ["nondominated", "--maximise"], "# runs\n3 5\n\n2 2\n"),
        (TABLE, ["nondominated", *CHOSEN, "-o", "-+"], 'name;cost;yield\n"a; b";1,5;4\nc;3;6\n'),
        (MARKDOWN, ["nondominated"], "| a | b |\n|---|---|\n| 1 | 2 |\n"),
        ("a,b\r\n1,2\r\n2,3", ["nondominated"], "a,b\n1,2\n"),
        (SETS, ["rank"], "0\n1\n0\n\n0\n1\n0\n"),
        (SETS, ["rank", "-r", "-u"], "1\n2\n1\n0\n1\n0\n"),
        (SETS, ["rank", "--rows"], "# runs\n1 4 0\n3 5 1\n3 1 0\n\n1.0 1 0\n2 2 1\n1 1 0\n"),
        (
            TABLE,
            ["rank", "--rows", *CHOSEN],
            'name;cost;yield;rank\n"a; b";1,5;4;0\nworse;2;3;0\nc;3;6;1\n',
        ),
        (
            MARKDOWN,
            ["rank", "--rows"],
            "| a | b | rank |\n|---|---| --- |\n| 1 | 2 | 0 |\n| 2 | 3 | 1 |\n",
        ),
    ],
)
def test_rows_are_passed_on_as_they_were_written(moeahv, content, arguments, printed):
    Path("file").write_bytes(content.encode())
    assert moeahv(*arguments, "file")[:2] == (0, printed)


@pytest.mark.parametrize(("saved", "printed"), [("cp1251", "cp1251"), ("utf-16", "utf-8")])
def test_text_survives_its_encoding(saved, printed, monkeypatch, capsysbinary, x64):
    data = gzip.compress("имя,a,b\nшлюз,1,2\nлифт,2,3\n".encode(saved))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    monkeypatch.setattr("moeahv_jax.cli.options.configure", lambda **_: None)
    assert main(["nondominated", "--columns", "a,b"]) == 0
    assert capsysbinary.readouterr().out.decode(printed) == "имя,a,b\nшлюз,1,2\n"


def test_arrays_keep_their_other_columns_and_agree_with_moocore(moeahv):
    sets = np.random.default_rng(0).integers(0, 9, (2, 300, 5)) / 7
    np.save("sets.npy", sets)
    out = moeahv("nondominated", "sets.npy", "--columns", "1,2,4")[1]
    for text, own in zip(out.split("\n\n"), sets, strict=True):
        kept = own[moocore.is_nondominated(own[:, [0, 1, 3]])]
        np.testing.assert_array_equal(np.loadtxt(io.StringIO(text), ndmin=2), kept)
    ranks = np.array(moeahv("rank", "sets.npy", "-u")[1].split(), int)
    np.testing.assert_array_equal(ranks, moocore.pareto_rank(sets.reshape(-1, 5)))


def test_a_check_prints_nothing_and_has_a_status(moeahv):
    Path("sets").write_text(SETS)
    status, out, err = moeahv("nondominated", "--check", "sets")
    assert (status, out) == (1, "") and "2 of 6 points" in err and "1 row(s) repeat" in err
    Path("front").write_text(moeahv("nondominated", "sets")[1])
    assert moeahv("nondominated", "--check", "front") == (0, "", "")
    assert moeahv("nondominated", "--check", "-q", "sets") == (1, "", "")


def test_distances_agree_with_moocore(moeahv):
    points, front = 0.1 + np.random.default_rng(0).random((2, 20, 3))
    np.savetxt("points.csv", np.c_[np.ones(20), points], delimiter=",")
    np.savetxt("front", front)
    signs = {"maximise": [False, True, False]}

    def printed(*arguments):
        common = "points.csv", "-r", "front", "--columns", "2,3,4", "--obj=-+-"
        return np.array(moeahv(*arguments, *common)[1].split("\t"), float)

    gaps = np.linalg.norm(points[:, None] - front[None], axis=2)
    cubic = [np.mean(gaps.min(axis=axis) ** 3) ** (1 / 3) for axis in (1, 0)]
    plain = [moocore.igd(front, points), moocore.igd(points, front)]
    plus = moocore.igd_plus(points, front, **signs)
    everything = [*plain, *cubic, plus, moocore.avg_hausdorff_dist(points, front, p=3)]
    np.testing.assert_allclose(printed("igd", "-a", "-p", 3), everything, 1e-12)
    np.testing.assert_allclose(printed("igd"), plain[1:], 1e-12)
    np.testing.assert_allclose(printed("igd", "--igd-plus"), [plus], 1e-12)
    for flag, oracle in (("-a", moocore.epsilon_additive), ("-m", moocore.epsilon_mult)):
        np.testing.assert_allclose(
            printed("epsilon", flag), [oracle(points, front, **signs)], 1e-12
        )


def test_an_estimate_has_its_error_and_follows_its_seed(moeahv):
    points = np.random.default_rng(0).random((40, 4))
    np.savetxt("points", points)
    arguments = "hv", "points", "-r", "1 1 1 1", "--estimate", "-n", 4096
    _, out, err = moeahv(*arguments)
    error = float(err.removeprefix("# standard error:"))
    assert abs(float(out) - moocore.hypervolume(points, ref=[1] * 4)) < 4 * error < 0.02
    assert moeahv(*arguments, "-S", 0)[1] == out != moeahv(*arguments, "--seed", 1)[1]
    own = np.array(moeahv(*arguments, "-c")[1].split(), float)
    np.testing.assert_allclose(own, moocore.hv_contributions(points, ref=[1] * 4), atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["igd", "sets"], "--reference"),
        (["igd", "sets", "-r", "three"], "three has 3 objectives"),
        (["igd", "sets", "-r", "sets", "-p", "0"], "positive"),
        (["epsilon", "three", "-r", "three", "-m"], "above 0"),
        (["rank", "sets", "--obj", "+"], "each of 2 objectives"),
        (["rank", "sets", "--obj", "++", "-M"], "only one of"),
        (["hv", "sets", "--seed", "1"], "need --estimate"),
    ],
)
def test_mistakes_are_one_line(moeahv, arguments, cause):
    Path("sets").write_text(SETS)
    Path("three").write_text("0 1 2\n")
    status, out, err = moeahv(*arguments)
    assert (bool(status), out, err.count("\n")) == (True, "", 1) and cause in err


@pytest.mark.parametrize("reference", ["Mass,Cost\n4,1\n1,3\n", "age;MASS;cost\n7;4;1\n8;1;3\n"])
@pytest.mark.parametrize("command", ["epsilon", "igd"])
def test_a_reference_set_is_matched_by_name(moeahv, command, reference):
    Path("a.csv").write_text("cost,mass\n1,4\n3,1\n")
    Path("b.csv").write_text(reference)
    status, printed, notes = moeahv(command, "a.csv", "-r", "b.csv")
    assert (status, float(printed)) == (0, 0) and "matched by name" in notes


def test_further_files_are_matched_by_name_and_a_partial_match_is_refused(moeahv):
    Path("a.csv").write_text("cost,mass\n1,4\n")
    Path("b.csv").write_text("mass,cost\n4,1\n")
    Path("c.csv").write_text("mass,price\n4,1\n")
    printed = moeahv("hv", "a.csv", "b.csv", "-r", "5 0", "--maximize", "mass")[1]
    assert printed.split() == ["16.0", "16.0"]
    status, _, error = moeahv("hv", "a.csv", "c.csv", "-r", "5 5")
    assert status == 1 and "c.csv has the columns mass, price, and the first file cost" in error
    assert moeahv("hv", "a.csv", "c.csv", "-r", "5 5", "--columns", "1,2")[1] == "4.0\n4.0\n"


def test_dominated_reference_points_are_noted_or_dropped(moeahv):
    points, reference = [[1, 4], [3, 1]], [[1, 3], [2, 1], [9, 9]]
    np.savetxt("a", points), np.savetxt("b", reference)
    _, printed, notes = moeahv("igd", "a", "-r", "b")
    assert float(printed) == pytest.approx(moocore.igd(points, reference))
    assert "1 of 3 points are dominated" in notes and "--drop-dominated" in notes
    assert float(moeahv("igd", "a", "-r", "b", "--drop-dominated", "-q")[1]) == 1


@pytest.mark.parametrize("m", [2, 3, 6])
@pytest.mark.parametrize("levels", [9, 10**9])
def test_distances_of_large_files_agree_with_moocore(moeahv, m, levels):
    rng = np.random.default_rng(m)
    points, reference = (rng.integers(0, levels, (n, m)) / levels for n in (700, 3000))
    np.save("a.npy", points), np.save("b.npy", reference)
    found = moeahv("igd", "a.npy", "-r", "b.npy", "--gd", "--igd", "--plus")[1].split()
    found.append(moeahv("epsilon", "a.npy", "-r", "b.npy")[1])
    expected = [moocore.igd(reference, points)]
    expected += [
        f(points, reference) for f in (moocore.igd, moocore.igd_plus, moocore.epsilon_additive)
    ]
    np.testing.assert_allclose(np.array(found, float), expected, 1e-12)


def test_a_zero_in_obj_ignores_a_column(moeahv):
    Path("a").write_text("1 9 4\n2 0 3\n")
    Path("whole").write_text("1 7 5\n")
    Path("narrow").write_text("1 5\n")
    for reference in ("3 0", "3 99 0"):
        assert moeahv("hv", "a", "--obj=-0+", "-r", reference)[:2] == (0, "8.0\n")
    for name in ("whole", "narrow"):
        assert moeahv("epsilon", "a", "--obj=-0+", "-r", name)[:2] == (0, "1.0\n")
    status, printed, notes = moeahv("nondominated", "a", "--obj=-i+", "--verbose")
    assert (status, printed) == (0, "1 9 4\n")
    assert "1 set(s), 2 point(s)" in notes and "minimise column 1, maximise column 3" in notes
    assert "ignores every column" in moeahv("hv", "a", "--obj=000")[2]


def test_an_estimate_takes_a_method(moeahv):
    Path("a").write_text("1 4\n3 1\n")
    values = {m: moeahv("hv", "a", "-r", "5 5", "-m", m)[1] for m in ("polar", "qmc", "DZ2019-HW")}
    assert values["polar"] == values["DZ2019-HW"] != values["qmc"]
    np.testing.assert_allclose(np.array(list(values.values()), float), 10, 0.01)
    assert "polar" in moeahv("hv", "a", "-m", "guess")[2]


def test_a_run_goes_on_with_the_saved_seeds_and_writes_its_record(moeahv):
    common = "run", "zdt1", "-a", "nsga2", "--pop-size", 8, "--generations", 2
    assert moeahv(*common, "--seeds", 3, "--out", "a.npz")[0] == 0
    assert "3 runs" in moeahv(*common, "--initial", "a.npz", "--record", "--out", "b.csv")[1]
    assert len(Path("b.csv").read_text().splitlines()) == 1 + 3 * 16
