"""What a callback's answer means."""

import jax.numpy as jnp
import numpy as np
import pytest

import moeahv_jax as mo
from tests.shared import NSGA2, SEEDS, SQUARE


def solve(callback):
    return mo.minimize(
        mo.Problem(abs, SQUARE), NSGA2, generations=3, seeds=SEEDS, callback=callback
    )


@pytest.mark.parametrize(
    ("answer", "evaluations"),
    [(True, 20), (np.True_, 20), (jnp.array(True), 20), (None, 40), (0, 40)],
)
def test_a_flag_stops_the_runs_in_silence(answer, evaluations):
    assert solve(lambda _: answer).evaluations.tolist() == [evaluations] * 2


@pytest.mark.parametrize("answer", [1, 17, "text", [False], np.ones(2), np.False_])
def test_nothing_else_stops_them(answer):
    assert solve(lambda _: answer).evaluations.tolist() == [40, 40]


def test_a_flag_for_each_seed_is_explained_and_loses_nothing():
    with pytest.raises(ValueError, match="one flag") as caught:
        solve(lambda result: result.evaluations > 99)
    assert caught.value.partial_result.evaluations.tolist() == [20, 20]
