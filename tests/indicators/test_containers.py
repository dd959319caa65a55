"""Frames, dicts, masked arrays and lists of sets give what their plain arrays give."""

import jax
import moocore
import numpy as np
import pandas as pd
import pytest

import moeahv_jax as mo

FRAME = pd.DataFrame({"cost": [1.0, 2, 4, 3], "mass": [40.0, 20, 10, 30]}, index=[*"wxyz"])
SWAPPED, POINTS, REF = FRAME[["mass", "cost"]], FRAME.to_numpy(), {"mass": 50, "cost": 5}
OTHER = FRAME * 0.9
# Each takes the points, a second set, a reference point and options.
INDICATORS = {
    "hypervolume": lambda p, _, ref, **o: mo.hypervolume(p, ref, **o),
    "contributions": lambda p, _, ref, **o: mo.hv_contributions(p, ref, **o),
    "cumulative": lambda p, _, ref, **o: mo.cumulative_hypervolume(p, ref, **o),
    "improvement": lambda p, q, ref, **o: mo.hv_improvement(q, p, ref, **o),
    "expected": lambda p, q, ref, **o: mo.expected_hv_improvement(q, ref, p, ref, **o),
    "select": lambda p, _, ref, **o: mo.hv_select(p, 2, ref, **o),
    "choose": lambda p, _, ref, **o: mo.choose(p, target=ref, **o),
    "loss": lambda p, _, ref, **o: mo.hv_loss(p, ref, **o),
    "front": lambda p, *_, **o: mo.is_nondominated(p, **o),
    "rank": lambda p, *_, **o: mo.pareto_rank(p, **o),
    "igd": lambda p, q, _, **o: mo.igd(p, q, **o),
    "epsilon": lambda p, q, _, **o: mo.epsilon_additive(p, q, **o),
}
each_indicator = pytest.mark.parametrize("indicator", INDICATORS.values(), ids=INDICATORS)


@each_indicator
@pytest.mark.parametrize("kind", [pd.DataFrame, pd.DataFrame.convert_dtypes, dict])
def test_labelled_arguments_are_matched_by_name(indicator, kind):
    expected = indicator(POINTS, OTHER.to_numpy(), [5, 7], maximize=[False, True])
    for ref in ({"mass": 7, "cost": 5}, pd.Series({"mass": 7, "cost": 5}), pd.Series([5, 7])):
        for maximize in ("mass", ["mass"], {"mass": True, "cost": False}):
            found = indicator(kind(FRAME), kind(OTHER[["mass", "cost"]]), ref, maximize=maximize)
            np.testing.assert_array_equal(found, expected)


@each_indicator
def test_a_row_of_a_masked_array_counts_only_if_it_is_whole(indicator):
    points = np.ma.masked_equal([[-999, 1], *POINTS], -999)
    expected = indicator(points.data, POINTS, [5, 50], mask=np.arange(5) > 0)
    np.testing.assert_array_equal(indicator(points, POINTS, [5, 50]), expected)
    np.testing.assert_array_equal(indicator([points, points], POINTS, [5, 50])[1], expected)


@each_indicator
def test_each_set_of_a_list_gets_its_own_result(indicator):
    rng = np.random.default_rng(0)
    sets = [rng.random((n, 2)) * [5, 50] for n in (5, 600, 3, 40)]
    masks = [np.arange(len(points)) != 1 for points in sets]
    frames = [pd.DataFrame(points, columns=FRAME.columns) for points in sets]
    frames[2] = frames[2][["mass", "cost"]]
    for given, ref in ((sets, [5, 50]), (frames, REF)):
        found = indicator(given, POINTS, ref, mask=masks)
        for points, mask, own in zip(sets, masks, found, strict=True):
            np.testing.assert_allclose(own, indicator(points, POINTS, [5, 50], mask=mask), 1e-12)


def test_a_list_with_empty_sets_and_a_reference_for_each():
    sets, refs = [[], [[1, 4], [3, 1]], np.ones((700, 2)), []], np.arange(4, 8)[:, None] * [1, 1]
    assert mo.hypervolume(sets, refs).tolist() == [0, 10, 25, 0]
    with pytest.raises(ValueError, match=r"ref has the batch axes \(3,\), for 4 sets"):
        mo.hypervolume(sets, refs[:3])


@pytest.mark.slow
def test_a_list_and_a_dict_under_jit_and_grad():
    def total(sets):
        return mo.hypervolume(sets, 5).sum() + mo.hypervolume({"a": sets[1][:, 0]}, {"a": 5})

    sets = [np.float32([[1, 4], [3, 1]]), np.float32([[2, 2]])]
    value, grads = jax.jit(jax.value_and_grad(total))(sets)
    assert (value, grads[1].tolist()) == (moocore.hypervolume(sets[0], ref=5) + 12, [[-4, -3]])


def test_flags_index_their_frame_and_a_mask_follows_its_index():
    assert list(FRAME[mo.is_nondominated(FRAME)].index) == [*"wxy"]
    assert list(FRAME.iloc[mo.is_nondominated(FRAME)].index) == [*"wxy"]
    assert mo.hypervolume(FRAME, REF, mask=(FRAME.cost > 3)[::-1].convert_dtypes()) == 40
    assert mo.dominates(FRAME.loc["x"], SWAPPED).tolist() == [False, False, False, True]
    assert mo.igd(pd.DataFrame(POINTS), pd.DataFrame(POINTS)[[1, 0]]) == 0


def test_rows_may_be_dicts_or_series():
    rows = [{"cost": 1, "mass": 40}, SWAPPED.loc["x"], {"mass": 10, "cost": 4}]
    assert mo.hypervolume(rows, REF) == 110


def test_a_missing_value_is_refused_unless_its_row_is_masked():
    frame = FRAME.convert_dtypes()
    frame.loc["x", "mass"] = pd.NA
    with pytest.raises(ValueError, match="lacks a value in row 'x', column 'mass'"):
        mo.hypervolume(frame, REF)
    assert mo.hypervolume(frame, REF, mask=frame.mass.notna()) == 80


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mo.hypervolume(FRAME, {"cost": 5, "weight": 50}), "'weight'.*needs.*'mass'"),
        (lambda: mo.igd(FRAME, FRAME.assign(price=1)), "front has the labels"),
        (lambda: mo.hypervolume(POINTS, REF), "the points have none"),
        (lambda: mo.is_nondominated(FRAME, maximize="grip"), "names 'grip'"),
        (lambda: mo.is_nondominated(FRAME.assign(state="ok")), "column 'state'"),
        (lambda: mo.is_nondominated(FRAME, mask=(FRAME.cost > 1)[1:]), "mask has the labels"),
        (lambda: mo.igd(POINTS, np.ma.masked_equal(POINTS, 1)), "front has masked values"),
        (lambda: mo.hypervolume([*np.ma.masked_equal(POINTS, 1)], 9), "points has masked values"),
        (lambda: mo.hypervolume([POINTS, np.ones((2, 3))], 1), r"set 1 .* \(2, 3\)"),
        (lambda: mo.hypervolume([POINTS, POINTS[:1]], 1, mask=[True] * 4), "a mask of its size"),
        (lambda: mo.hv_select([POINTS, POINTS[:1]], 2, 99), "only 1 to choose from"),
    ],
)
def test_a_mismatch_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
