"""The compiled program that starts and advances a chunk of runs."""

import functools
from typing import Any, NamedTuple

import jax
from jax import Array, lax

from moeahv_jax.algorithms.base import Algorithm
from moeahv_jax.problems.spaces import Space
from moeahv_jax.runner import loop
from moeahv_jax.runner.roster import Roster, Seat, member
from moeahv_jax.runner.yardstick import Yardstick

# The generations that one call can record.
HISTORY_CAPACITY = 128


class Lane(NamedTuple):
    """What sets one run of a batch apart from the others."""

    seed: Any
    problem: Any
    seat: Seat
    space: Space
    algorithm: Algorithm


class Shared(NamedTuple):
    """What all runs of a batch have in common. The yardsticks are stacked by problem."""

    roster: Roster
    yardsticks: Yardstick | None


def start(shared: Shared, lane: Lane) -> loop.Run:
    """The lane's run at generation 0."""
    assess = functools.partial(shared.roster.assess, lane.seat)
    key = jax.random.key(lane.seed, impl="threefry2x32")
    return loop.start(key, lane.space, lane.algorithm, assess)


@jax.jit
def advance_runs(
    shared: Shared, lanes: Lane, runs: loop.Run, fresh: Array, generations: Array
) -> tuple[loop.Run, Any]:
    """Advance stacked runs, after starting them if they are `fresh`."""

    def one(lane: Lane, run: loop.Run) -> tuple[loop.Run, Any]:
        run = lax.cond(fresh, lambda: start(shared, lane), lambda: run)
        assess = functools.partial(shared.roster.assess, lane.seat)
        yardstick = member(shared.yardsticks, lane.problem)
        record = None if yardstick is None else yardstick.record
        return loop.advance(run, lane.algorithm, assess, generations, record, HISTORY_CAPACITY)

    return jax.vmap(one)(lanes, runs)
