"""The work that concrete sets really need, where the worst case of their shape is past a limit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from moeahv_jax._geometry.boxtree import Tree
from moeahv_jax._geometry.grid import Grid, make_grid
from moeahv_jax._geometry.killers import table_bytes
from moeahv_jax._geometry.rows import has_nan
from moeahv_jax._geometry.work import MAX_WORK, check_work, checked_limit, most_boxes
from moeahv_jax._util.arrays import Array, in_jax, in_numpy_backend, xp
from moeahv_jax.indicators._inputs import Call

_walk_with_bar = in_jax("moeahv_jax.indicators._segments", "walk_with_bar")

_MOST_FOLLOWED, _FEWEST_FOLLOWED, _MOST_LEVELS = 1024, 32, 1000
# To pass over so many rows on the way to a box's killer takes as long as all else about the box.
_ROWS_A_STEP = 2000


def count_steps(grid: Grid, owners: bool, enough: float) -> float:
    """An estimate of the work of a grid's tree, which ends early once it is past `enough`.

    It goes down level by level, and follows a random part of each whose weights make up for the
    rest. Bounds that are born early have by far the most descendants, so they are the likeliest.
    """
    tree, rng = Tree(grid, owners), np.random.default_rng(0)
    words, weights, total = tree.roots(), np.ones(1), 0.0
    most = np.clip(_MOST_FOLLOWED * _ROWS_A_STEP // tree.n, _FEWEST_FOLLOWED, _MOST_FOLLOWED)
    for _ in range(_MOST_LEVELS):
        if not len(weights) or total > enough:
            return total
        block, born, children = tree.expand(words, xp.ones(len(weights), bool))
        total += float(weights @ (1 + (block.killer[0] - block.free.lower[0]) / _ROWS_A_STEP))
        weights, birth = (np.tile(a, tree.width)[born] for a in (weights, block.killer[0]))
        promise = weights * ((tree.n + 1) / (birth + 1)) ** min(tree.m / 3, 4)
        chance = np.ones(len(weights))
        if len(weights) > most:
            chance = np.minimum(most * promise / promise.sum(), 1)
        followed = rng.random(len(weights)) < chance
        words, weights = [word[born][followed] for word in children], (weights / chance)[followed]
    return total + weights.sum() * (tree.n - _MOST_LEVELS)


def _steps_a_box(call: Call) -> int:
    return 1 + call.sizes[2] // 100


def _limit(call: Call) -> float | None:
    """The call's work limit, or None for a kernel that walks no tree."""
    options = dict(call.options)
    return checked_limit(options["max_work"]) if "max_work" in options else None


def without_limit(call: Call) -> Call:
    """The call with its `max_work` lifted, if it has one."""
    options = tuple((name, None if name == "max_work" else value) for name, value in call.options)
    return call._replace(options=options)


def may_exceed_limit(call: Call) -> bool:
    """Whether the worst case of the shape is past the user's limit, or past the usual one."""
    n, m, _ = call.sizes
    if m < 4 or (limit := _limit(call)) is None:
        return False
    worst = most_boxes(n, m) * _steps_a_box(call) * (m if call.kernel.depth == 2 else 1)
    return worst > min(limit, MAX_WORK)


def _checked_boxes(call: Call, points: Array, ref: Array, limit: float) -> float:
    n, m = points.shape
    task = f"an exact result for {n:,} points that matter in {m}-D"
    wording = task, "fewer points" if call.sizes[2] else "hv_estimate", "takes at least"
    # Each word of the tables is a step too, and they are built first.
    check_work(table_bytes(n, m) / 4, max(limit, MAX_WORK), *wording)
    steps = _steps_a_box(call)
    with in_numpy_backend():
        grid = make_grid(points, ref, xp.ones(n, bool))
        boxes = count_steps(grid, call.kernel.depth == 2, limit / steps) if n else 0
    check_work(boxes * steps, limit, *wording)
    return boxes


def within_limit(call: Call, run: Callable[[Call], Any], progress: bool | None) -> Any:
    """The results of a thinned call, unless a set really needs more work than is allowed."""
    if not may_exceed_limit(call) or (limit := _limit(call)) is None:
        return run(call)
    points, *_, refs, masks = call.broadcast()
    with in_numpy_backend():
        boxes = np.zeros(call.batch)
        nan_sets = np.isnan(refs).any(axis=-1) | (has_nan(points).T & masks).any(axis=-1)
    for at in np.ndindex(call.batch):
        if not nan_sets[at]:
            boxes[at] = _checked_boxes(call, points[at][masks[at]], refs[at], limit)
    if call.sizes[2] or not call.kernel.measures or boxes.sum() < 2**16:
        return run(without_limit(call))
    return _walk_with_bar(call, boxes, nan_sets, progress)
