"""Hypervolumes and contributions that take long: in segments, for a progress bar and for Ctrl-C."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from moeahv_jax._cache.programs import backend_jit
from moeahv_jax._geometry import volumend
from moeahv_jax._geometry.boxtree import Block, Tree, Worklist
from moeahv_jax._geometry.grid import Grid, make_grid
from moeahv_jax._util.arrays import in_numpy_backend
from moeahv_jax._util.progress import ProgressBar
from moeahv_jax.indicators._inputs import Call

_SEGMENT_BOXES = 1 << 21


@backend_jit
def _first_stack(grid: Grid, *, owners: bool) -> Worklist:
    return Tree(grid.without_levels(), owners).first_stack()


@backend_jit
def _segment(grid: Grid, stack: Worklist, *, owners: bool, most: int) -> tuple[Worklist, Array]:
    def visit(total: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        if owners:
            return total[0] + volumend.owned(block, grid.levels), total[1]
        stacked = tuple(at[None] for at in grid.levels)
        return volumend.add_compensated(total, volumend.covered(block, stacked))

    zeros = jnp.zeros(len(grid.counted) if owners else 1, grid.levels[0].dtype)
    tree, stack = Tree(grid.without_levels(), owners), stack._replace(visited=jnp.int32(0))
    stack, (total, _) = tree.advance(stack, visit, (zeros, zeros), most)
    return stack, total


def _walk(grid: Grid, owners: bool, boxes: int, bar: ProgressBar) -> Any:
    on_device, totals = jax.device_put(grid), np.zeros(1)
    stack = _first_stack(on_device, owners=owners)
    while stack.height:
        stack, terms = _segment(on_device, stack, owners=owners, most=_SEGMENT_BOXES)
        totals = totals + np.asarray(terms)
        # The estimate may be low, and the bar must not fill before the end.
        done = min(int(stack.visited), boxes // 2) if stack.height else boxes
        bar.advance(done)
        boxes -= done
    return totals[grid.place] if owners else totals[0]


def walk_with_bar(
    call: Call, boxes: np.ndarray, nan_sets: np.ndarray, progress: bool | None
) -> np.ndarray:
    """The results of a thinned call whose sets have about so many boxes, or hold a NaN."""
    (points, refs, masks), owners = call.broadcast(), call.kernel.depth == 2
    results = np.full(masks.shape if owners else call.batch, np.nan)
    wide = jax.config.jax_enable_x64 or call.dtype == np.float64  # type: ignore[attr-defined]
    with ProgressBar(progress) as bar, jax.core.eval_context(), jax.enable_x64(wide):
        bar.begin("contributions" if owners else "hypervolume", int(boxes.sum()))
        for at in np.ndindex(call.batch):
            if not nan_sets[at]:
                with in_numpy_backend():
                    grid = make_grid(points[at], refs[at], masks[at])
                results[at] = _walk(grid, owners, int(boxes[at]), bar)
    return results.astype(call.dtype)
