"""The state of a batch of runs. A chunk stays on its devices between segments if there is room."""

import io
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from moeahv_jax._util.processes import from_all
from moeahv_jax._util.stacks import concatenate, filled, rows_of, write_rows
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
    records: dict[int, History]  # New entries of the history, by generation.
    evaluated: list[Evaluation]  # The latest evaluations, in order, if those are recorded.
    skipped_calls: Any = 0  # New ones, for each run.
    copied: bool = False  # Whether the host has the same runs.

    @property
    def width(self) -> int:
        return len(self.runs.evaluations)


class BatchState:
    """NumPy arrays for all runs, and the chunks that have moved on from them.

    A chunk enters by one assignment and leaves only once it is copied, so that an interrupt finds
    every run whole.
    """

    def __init__(self, snapshot: Snapshot, record: Record | None) -> None:
        self.record = record
        self._runs, self._stagnation = snapshot[:2]
        self._history: Any = snapshot.history
        self._skipped_calls = snapshot.skipped_calls
        self._chunks: dict[bytes, Chunk] = {}
        self._lock = threading.Lock()
        self.room = 0  # The chunks that may stay on the devices.

    def _copy(self, key: bytes) -> None:
        if not (chunk := self._chunks[key]).copied:
            write_rows(self._runs, chunk.rows, jax.device_get(chunk.runs))
            write_rows(self._stagnation, chunk.rows, chunk.stagnation)
            self._chunks[key] = chunk._replace(copied=True)

    def _evict(self, key: bytes) -> None:
        self._copy(key)
        del self._chunks[key]

    def snapshot(self) -> Snapshot:
        """All runs on the host, up to date."""
        for key in list(self._chunks):
            self._copy(key)
        return Snapshot(self._runs, self._stagnation, self._history, self._skipped_calls)

    def keep_only(self, chunks: Sequence[np.ndarray]) -> None:
        """Copy to the host all chunks but these, whose runs may be grouped anew."""
        for key in self._chunks.keys() - {rows.tobytes() for rows in chunks}:
            self._evict(key)

    def get(self, rows: np.ndarray, width: int) -> Chunk:
        """Some runs that have made the same number of steps, from where they rest."""
        if (chunk := self._chunks.get(rows.tobytes())) is not None:
            return chunk._replace(records={}, evaluated=[], skipped_calls=0)
        runs, stagnation = rows_of((self._runs, self._stagnation), filled(rows, width))
        return Chunk(rows, runs, int(runs.state.steps[0]), stagnation, {}, [])

    def put(self, chunk: Chunk) -> None:
        """Take in some runs that have advanced."""
        for generation, record in jax.device_get(chunk.records).items():
            write_rows(rows_of(self._history, np.s_[:, generation]), chunk.rows, record)
        if self.record is not None and chunk.evaluated:
            end = int(jax.device_get(chunk.runs.evaluations)[0])
            self.record.write(chunk.rows, end, concatenate(chunk.evaluated, axis=1))
        with self._lock:
            self._chunks[chunk.rows.tobytes()] = chunk._replace(evaluated=[], copied=False)
            self.count_skipped_calls(chunk.rows, chunk.skipped_calls)
            if len(self._chunks) > self.room:
                self._evict(chunk.rows.tobytes())

    def reserve_records(self, count: int) -> None:
        """Make room for so many entries in each run's history."""
        if self._history is not None and (held := self._history.hv.shape[1]) < count:
            more = ((0, 0), (0, max(count - held, held)))
            self._history = History(
                *(np.pad(t, more, constant_values=np.nan) for t in self._history)
            )

    def count_skipped_calls(self, rows: Any, counts: Any) -> None:
        """Note evaluations that took no call of the objectives, if those are counted."""
        if self._skipped_calls is not None:
            self._skipped_calls[rows] += counts

    def exchange(self, shares: Sequence[np.ndarray], evaluations: slice) -> None:
        """Send the runs that this process has advanced to all others, and take in theirs.

        Of the record, only those `evaluations` are sent.
        """
        recorded = self.record and rows_of(self.record.values, np.s_[:, evaluations])
        leaves = jax.tree.leaves((self.snapshot(), recorded))
        own = b"".join(leaf[shares[jax.process_index()]].tobytes() for leaf in leaves)
        for index, data in zip(shares, from_all(own), strict=True):
            stream = io.BytesIO(data)
            for leaf in leaves:
                rows = leaf[index]
                leaf[index] = np.frombuffer(stream.read(rows.nbytes), rows.dtype).reshape(
                    rows.shape
                )

    @property
    def steps(self) -> np.ndarray:
        """Each run's steps; -1 before its start."""
        steps = np.array(self._runs.state.steps, np.int64)
        for chunk in self._chunks.values():
            steps[chunk.rows] = chunk.steps
        return steps

    @property
    def stalled(self) -> np.ndarray:
        """Whether each run has stopped improving."""
        if self._stagnation is None:
            return np.zeros(len(self._runs.evaluations), bool)
        stalled = self._stagnation.stalled.copy()
        for chunk in self._chunks.values():
            write_rows(stalled, chunk.rows, chunk.stagnation and chunk.stagnation.stalled)
        return stalled
