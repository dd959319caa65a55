"""The parts of the accelerator benchmark that need no CUDA compiler."""

import jax
import numpy as np

import moeahv_jax as mo
from benchmarks.launches import accelerator
from benchmarks.launches.cuda import count
from benchmarks.launches.loop_passes import LoopPasses

HLO = """
%one (a: f32[]) -> f32[] {
  %a = f32[] parameter(0)
  ROOT %b = f32[] fusion(%a), kind=kLoop, calls=%two
}

%two (a: f32[]) -> f32[] {
  %a = f32[] copy(%x)
  ROOT %b = (f32[], s32[]) sort(%a), to_apply=%one
}

ENTRY %main (a: f32[]) -> f32[] {
  %a = f32[] while(%x), condition=%one, body=%two, backend_config={"known_trip_count":{"n":"10"}}
  %b = f32[] while(%a), condition=%one, body=%two, metadata={op_name="jit(f)/vmap(peel_1)/while"}
  ROOT %c = f32[] conditional(%p, %a, %b), branch_computations={%one, %two}
}
"""


def test_loops_and_branches_are_counted():
    assert count(HLO) == (10 * 2 + (1 + 2) + 2, 2)
    assert count(HLO, {"peel_1": 5}) == (10 * 2 + (6 * 1 + 5 * 2) + 2, 6 + 1)


def test_real_passes_follow_the_fronts():
    # Five fronts of two rows. The last pass finds that nothing has changed.
    loops = LoopPasses()
    points = np.float32([[k + side / 2, k - side / 2] for k in range(5) for side in (0, 1)])
    with accelerator.kernels("accelerator"), loops.tracing(counting=True):
        ranks = jax.block_until_ready(jax.jit(mo.pareto_rank)(points))
    assert ranks.max() == 4
    assert 2 <= loops.total == loops.each_time["all_at_once_1"] <= 5
