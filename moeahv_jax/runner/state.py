"""The state of a batch of runs. A chunk stays on its devices between segments if there is room."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.processes import from_all
from moeahv_jax._util.stacks import concatenate, filled, rows_of, write_rows
from moeahv_jax.metrics import Reading
from moeahv_jax.problems.evaluation import Evaluation
from moeahv_jax.result import History
from moeahv_jax.runner.record import Record
from moeahv_jax.runner.stagnation import StagnationState
from moeahv_jax.runner.step import Run


class Snapshot(NamedTuple):
    """All that a checkpoint must hold of stacked runs. One of -1 steps has not started."""

    runs: Run
    stagnation: StagnationState | None
    history: History | None
    # On the host, each run's evaluations less its calls of the objectives.
    skipped_calls: Any = None


class Chunk(NamedTuple):
    """Runs that have made the same number of steps. Those past `len(rows)` fill up the width."""

    rows: np.ndarray
    runs: Run
    steps: int
    stagnation: StagnationState | None
    records: dict[int, Reading]  # New entries of the history, by generation.
    evaluated: list[Evaluation]  # The latest evaluations, in order, if those are recorded.
    skipped_calls: Any  # Of each of the `rows` so far, or None if they are not counted.
    copied: bool = False  # Whether the host has the same runs.

    @property
    def width(self) -> int:
        return len(self.runs.evaluations)


class BatchState:
    """NumPy arrays for all runs, and the chunks that have moved on from them.

    Only the user's thread changes it. A chunk enters by one assignment and leaves only once it is
    copied, so that an interrupt at any place finds every run whole.
    """

    def __init__(self, snapshot: Snapshot, record: Record | None) -> None:
        self.record, self._resting = record, snapshot
        self._chunks: dict[bytes, Chunk] = {}
        self.room = 0  # The chunks that may stay on the devices.

    def _copy(self, key: bytes) -> None:
        if not (chunk := self._chunks[key]).copied:
            new = Snapshot(jax.device_get(chunk.runs), chunk.stagnation, None, chunk.skipped_calls)
            write_rows(self._resting._replace(history=None), chunk.rows, new)
            self._chunks[key] = chunk._replace(copied=True)

    def _evict(self, key: bytes) -> None:
        self._copy(key)
        del self._chunks[key]

    def snapshot(self) -> Snapshot:
        """All runs on the host, up to date."""
        for key in list(self._chunks):
            self._copy(key)
        return self._resting

    def keep_only(self, chunks: Sequence[np.ndarray]) -> None:
        """Copy to the host all chunks but these, whose runs may be grouped anew."""
        for key in self._chunks.keys() - {rows.tobytes() for rows in chunks}:
            self._evict(key)

    def get(self, rows: np.ndarray, width: int) -> Chunk:
        """Some runs that have made the same number of steps, from where they rest."""
        if (chunk := self._chunks.get(rows.tobytes())) is not None:
            return chunk._replace(records={}, evaluated=[])
        runs, stagnation = rows_of(self._resting[:2], filled(rows, width))
        skipped_calls = rows_of(self._resting.skipped_calls, rows)
        return Chunk(rows, runs, int(runs.state.steps[0]), stagnation, {}, [], skipped_calls)

    def put(self, chunk: Chunk) -> None:
        """Take in some runs that have advanced."""
        # These entries lie past the runs' progress until the chunk has entered.
        for generation, reading in jax.device_get(chunk.records).items():
            entries = rows_of(self._resting.history, np.s_[:, generation])
            write_rows(entries, chunk.rows, reading.as_history())
        if self.record is not None and chunk.evaluated:
            end = int(jax.device_get(chunk.runs.evaluations)[0])
            self.record.write(chunk.rows, end, concatenate(chunk.evaluated, axis=1))
        self._chunks[chunk.rows.tobytes()] = chunk._replace(evaluated=[], copied=False)
        if len(self._chunks) > self.room:
            self._evict(chunk.rows.tobytes())

    def reserve_records(self, count: int) -> None:
        """Make room for so many entries in each run's history."""
        history: Any = self._resting.history
        if history is not None and (held := history.hv.shape[1]) < count:
            more = ((0, 0), (0, max(count - held, held)))
            longer = History(*(np.pad(part, more, constant_values=np.nan) for part in history))
            self._resting = self._resting._replace(history=longer)

    def exchange(self, shares: Sequence[np.ndarray], evaluations: slice) -> None:
        """Send the runs that this process has advanced to all others, and take in theirs.

        Of the record, only those `evaluations` are sent.
        """
        recorded = self.record and rows_of(self.record.values, np.s_[:, evaluations])
        updated = jax.tree.map(np.copy, self.snapshot())
        leaves = jax.tree.leaves((updated, recorded))
        own = b"".join(leaf[shares[jax.process_index()]].tobytes() for leaf in leaves)
        for index, data in zip(shares, from_all(own), strict=True):
            stream = io.BytesIO(data)
            for leaf in leaves:
                rows = leaf[index]
                leaf[index] = np.frombuffer(stream.read(rows.nbytes), rows.dtype).reshape(
                    rows.shape
                )
        self._resting = updated

    @property
    def steps(self) -> np.ndarray:
        """Each run's steps; -1 before its start."""
        steps = np.array(self._resting.runs.state.steps, np.int64)
        for chunk in self._chunks.values():
            steps[chunk.rows] = chunk.steps
        return steps

    @property
    def stalled(self) -> np.ndarray:
        """Whether each run has stopped improving."""
        if self._resting.stagnation is None:
            return np.zeros(len(self._resting.runs.evaluations), bool)
        stalled = self._resting.stagnation.stalled.copy()
        for chunk in self._chunks.values():
            write_rows(stalled, chunk.rows, chunk.stagnation and chunk.stagnation.stalled)
        return stalled
