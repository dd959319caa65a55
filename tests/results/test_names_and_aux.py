"""Objectives by name, and a simulation's other outputs."""

import csv
import functools
import pickle
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from tests.results.designs import (
    KINDS,
    NAMES,
    SPACE,
    check_result,
    check_rows,
    design,
    extras,
    objectives,
    simulate,
    solve,
)
from tests.shared import Toy

each_kind = pytest.mark.parametrize("kind", KINDS)
jax_and_host = pytest.mark.parametrize("kind", ["stepwise", "host"])


@functools.cache
def solved(kind):
    return solve(kind, archive=12, record=True)


def same(a, b):
    parts = [(r.x, r.f, r.violation, r.aux, r.archive, r.evaluated) for r in (a, b)]
    chex.assert_trees_all_equal(*parts)
    assert (a.objective_names, a.maximize) == (b.objective_names, b.maximize)


@each_kind
def test_names_and_aux_stay_with_each_individual(kind):
    result = solved(kind)
    assert (result.objective_names, result.maximize) == (NAMES, (False, True, False))
    assert result.aux["twice"].shape == (3, 8, 3)
    check_result(result)
    np.testing.assert_array_equal(result.objectives["cost"], result.f[..., 2])
    for run in (1, None):
        x, f = front = result.front(run)
        check_rows(x, f, front.aux)
        assert tuple(front.objectives) == NAMES


@jax_and_host
def test_they_change_no_run(kind):
    def plain(x):
        return list(objectives(x).values()), x[:1] - 0.9

    problem = design(kind, plain, has_aux=False, maximize=[False, True, False])
    result = solve(kind, problem, archive=12)
    np.testing.assert_array_equal(result.x, solved(kind).x)
    assert (result.aux, result.evaluated, result.objective_names) == (None, None, None)


@pytest.mark.parametrize(
    "algorithm",
    [
        mo.nsga2(8),
        mo.smpso(8),
        mo.sms_emoa(8),
        mo.chain(mo.moea_hv(8), mo.gde3(8), switch_at=2),
    ],
    ids=lambda algorithm: algorithm.name,
)
@pytest.mark.slow
def test_aux_follows_any_survival(algorithm):
    check_result(solve("stepwise", algorithm=algorithm, evaluations=43, record=True))


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
def test_the_order_is_the_users_also_under_jit(wrap):
    problem = mo.Problem(wrap(objectives), SPACE, maximize="grip")
    assert (problem.objective_names, problem.maximize) == (NAMES, (False, True, False))
    np.testing.assert_allclose(problem.evaluate(jnp.array([1, 0.5, 0])), [1, 5, 50])


def test_a_host_function_may_change_the_order_but_not_the_names():
    def shuffled(x):
        return dict(sorted(objectives(x).items(), reverse=bool(x[0] < 0.5)))

    result = mo.minimize(mo.Problem(shuffled, SPACE, host=True), Toy(8), generations=2)
    for name, values in objectives(result.x).items():
        np.testing.assert_allclose(result.objectives[name], values, 1e-5, 1e-6)
    renamed = mo.Problem(lambda x: {"a": x[0], "bc"[int(x[0] > 0.5)]: x[1]}, SPACE, host=True)
    with pytest.raises(ValueError, match="same names"):
        mo.minimize(renamed, Toy(8), generations=2)


@jax_and_host
@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (objectives, {"maximize": ["grp"]}, "'grp'.*'grip'"),
        (lambda x: x[:2], {"maximize": ["grip"]}, "no names"),
        (lambda x: {"a": x[0], 2: x[1]}, {}, "strings as keys"),
        (lambda x: {"a": x[0], "b": x}, {}, "'b'"),
        (objectives, {"has_aux": True}, "has_aux"),
        (lambda x: (objectives(x), "text"), {"has_aux": True}, "only numbers"),
    ],
)
def test_mistakes_are_named(kind, function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        solve(kind, mo.Problem(function, SPACE, host=kind == "host", **options))


def test_a_failed_simulation_on_the_host_needs_no_aux():
    def fragile(x):
        return np.nan if x[2] > 0.5 else (objectives(x), extras(x))

    result = solve("host", design("host", fragile, has_constraints=False), mo.nsga2(8), record=True)
    check_result(result)
    failed = result.evaluated.x[..., 2] > 0.5
    assert failed.any() and np.isnan(result.evaluated.aux["twice"][failed]).all()


@each_kind
def test_files_keep_them(kind, tmp_path):
    solved(kind).save(tmp_path / "result.npz")
    same(mo.load(tmp_path / "result.npz"), solved(kind))
    same(pickle.loads(pickle.dumps(solved(kind))), solved(kind))
    settings = {"archive": 12, "record": True, "checkpoint": tmp_path / "runs.npz"}
    half = solve(kind, generations=2, **settings)
    same(mo.load(tmp_path / "runs.npz"), half)
    same(solve(kind, **settings), solved(kind))


def test_a_checkpoint_renews_aux_that_has_changed_alone(tmp_path):
    def later(x):
        return *simulate(x)[:2], extras(x) | {"twice": 3 * x}

    settings = {"archive": 12, "checkpoint": tmp_path / "runs.npz"}
    solve("host", **settings)
    resumed = solve("host", design("host", later, version=2), **settings)
    np.testing.assert_allclose(resumed.aux["twice"], 3 * resumed.x)
    archive = resumed.archive
    np.testing.assert_allclose(archive.aux["twice"][archive.used], 3 * archive.x[archive.used])


@jax_and_host
def test_a_warm_start_keeps_aux_and_seeds(kind, tmp_path):
    solved(kind).save(tmp_path / "result.npz")
    saved = mo.load(tmp_path / "result.npz")
    warm = mo.minimize(design(kind), Toy(8), initial=saved, generations=1)
    assert (warm.seeds.tolist(), warm.evaluations.tolist()) == ([5, 7, 9], [8, 8, 8])
    assert warm.objective_names == NAMES
    check_result(warm)
    for initial in (saved[1], saved.front(), saved.choose(), saved.x[0, :3]):
        check_result(solve(kind, initial=initial, generations=0))


class Stresses(NamedTuple):
    top: float
    bottom: float


def test_a_named_tuple_is_kept_and_is_saved_as_a_dict(tmp_path):
    problem = mo.Problem(lambda x: (x[:2], Stresses(x[2], -x[2])), SPACE, has_aux=True)
    result = solve("stepwise", problem, checkpoint=tmp_path / "runs.npz", record=True)
    saved = mo.load(tmp_path / "runs.npz")
    np.testing.assert_array_equal(saved.aux["bottom"], result.aux.bottom)
    for more in ({"initial": saved}, {"checkpoint": tmp_path / "runs.npz", "record": True}):
        later = solve("stepwise", problem, generations=6, **more)
        np.testing.assert_array_equal(later.aux.bottom, -later.x[..., 2])


@pytest.mark.slow
def test_a_pure_run_and_a_polish_have_them():
    problem = design("stepwise")
    keys = jax.random.split(jax.random.key(0))
    result = jax.vmap(lambda key: mo.run(key, problem, Toy(8), 2))(keys)
    check_result(result)
    check_result(result[1])
    smooth = design("stepwise", lambda x: (objectives(x), extras(x)), has_constraints=False)
    polished = mo.hv_ascent(smooth, solved("stepwise"), [3, -2, 200], steps=2)
    assert polished.objective_names == NAMES
    check_result(polished)


def test_names_stay_text(tmp_path):
    names = ["=1+1", "<b>$x$</b>", 'a,"b"']
    problem = mo.Problem(lambda x: dict(zip(names, x, strict=True)), SPACE, host=True)
    result = mo.minimize(problem, Toy(8), generations=1)
    assert all(name in repr(result) for name in names)
    assert "least &lt;b&gt;$x$&lt;/b&gt;" in result._repr_html_()
    assert list(result.to_pandas().columns[4:7]) == names
    assert mo.plot_front(result).get_ylabel() == r"<b>\$x\$</b>"
    result.to_csv(tmp_path / "result.csv")
    with open(tmp_path / "result.csv", newline="") as file:
        assert next(csv.reader(file))[4:7] == ["'=1+1", *names[1:]]
    result.save(tmp_path / "result.npz")
    (column,) = mo.read_points(tmp_path / "result.npz", columns=[names[2]])
    np.testing.assert_array_equal(column, result.f[0, :, 2:])


def test_tables_have_a_column_for_each_name_and_each_aux():
    result = solved("host")
    frame = result.to_pandas(evaluated=True)
    assert list(frame.columns[4:9]) == [*NAMES, "violation", "aux.heavy"]
    assert frame.groupby("seed").size().to_dict() == {5: 40, 7: 40, 9: 40}
    for table in (frame, result.to_pandas(), result.to_pandas(front=True)):
        np.testing.assert_allclose(table["aux.twice2"], 2 * table["x2"])
    clashing = mo.Problem(lambda x: {"seed": x[0], "yield": x[1]}, SPACE, host=True)
    columns = mo.minimize(clashing, Toy(8), generations=0).to_pandas().columns
    assert list(columns[4:6]) == ["f.seed", "f.yield"]
