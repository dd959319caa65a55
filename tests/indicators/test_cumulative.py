import jax
import moocore
import numpy as np
import pytest
from hypothesis import given

import moeahv_jax as mo
from tests import oracles


def by_a_loop(points, ref, rows=None, **options):
    rows = range(len(points)) if rows is None else rows
    return np.array([moocore.hypervolume(points[: k + 1], ref=ref, **options) for k in rows])


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_counts_the_cells_of_a_grid(every_backend, m):
    @given(oracles.masked_grids(10, m, 4))
    def check(case):
        points, mask = case
        expected = [oracles.count_cells(points[:k][mask[:k]], 4)[0] for k in range(1, 11)]
        assert mo.cumulative_hypervolume(points, 4, mask=mask).tolist() == expected

    check()


@pytest.mark.parametrize("m", [2, 3, 5])
def test_a_batch_with_signs_and_a_reference_for_each_log(m):
    logs, flags = oracles.assorted_sets(0, 30, m), np.arange(m) % 2 == 1
    refs = np.where(flags, -0.1, 1.1) + np.linspace(0, 0.1, len(logs))[:, None]
    curves = mo.cumulative_hypervolume(logs, refs, maximize=flags)
    expected = [by_a_loop(log, ref, maximise=flags) for log, ref in zip(logs, refs, strict=True)]
    np.testing.assert_allclose(curves, expected, 1e-12)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_long_log_with_failed_trials(m):
    rng, rows = np.random.default_rng(m), [0, 1, 50, 699, 700, 2999, 5999]
    log = rng.random((6000, m)) + np.linspace(0.3, 0, 6000)[:, None]
    expected = by_a_loop(np.where(np.arange(6000)[:, None] == 700, 9, log), [1.2] * m, rows)
    log[700, 0] = np.nan
    masked = mo.cumulative_hypervolume(np.ma.masked_invalid(log), 1.2)
    np.testing.assert_allclose(masked[rows], expected, 1e-12)
    curve = mo.cumulative_hypervolume(log, 1.2)
    np.testing.assert_allclose(curve[:700], masked[:700], 1e-12)
    assert np.isnan(curve[700:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("m", [2, 3])
def test_under_jit_vmap_and_grad(m, x64, strict):
    logs = np.random.default_rng(m).random((2, 40, m))

    def area(log):
        curve = mo.cumulative_hypervolume(log, 1.1, maximize=[False] * m)
        return curve.sum(), curve

    grads, curves = jax.device_get(jax.jit(jax.vmap(jax.grad(area, has_aux=True)))(logs))
    expected = np.array([by_a_loop(log, [1.1] * m) for log in logs])
    np.testing.assert_allclose(curves, expected, 1e-12)
    assert (np.diff(curves)[np.diff(expected) < 1e-14] == 0).all()
    step = 1e-7 * np.random.default_rng(0).normal(size=logs[0].shape)
    above, below = (by_a_loop(logs[0] + sign * step, [1.1] * m).sum() for sign in (1, -1))
    assert np.vdot(grads[0], step) == pytest.approx((above - below) / 2, 1e-5)


@pytest.mark.parametrize("as_array", [np.array, jax.numpy.array])
def test_edge_cases(as_array):
    assert mo.cumulative_hypervolume(as_array(np.zeros((0, 2))), 1).shape == (0,)
    log = as_array([[3, 3], [np.inf, 0], [1, -np.inf], [0, 0]])
    assert mo.cumulative_hypervolume(log, 4).tolist() == [1, 1, np.inf, np.inf]
    assert np.isnan(mo.cumulative_hypervolume(log, [4, np.nan])).all()
    assert mo.cumulative_hypervolume(as_array([[1, 4], [3, 1]]), 5).tolist() == [4, 10]


def test_work_and_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="max_work=None"):
        mo.cumulative_hypervolume(oracles.sphere(np.random.default_rng(0), 200, 12), 1.1)
    with pytest.raises(ValueError, match="float32 cannot hold"):
        mo.cumulative_hypervolume(np.zeros((2, 3), np.float32), 1e20)
    with pytest.raises(ValueError, match="float32 cannot number"):
        jax.eval_shape(
            lambda log: mo.cumulative_hypervolume(log, 1),
            jax.ShapeDtypeStruct((20_000_000, 1), np.float32),
        )
