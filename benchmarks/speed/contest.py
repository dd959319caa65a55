"""A row of our times beside a peer's, and the table and picture of such rows."""

import os
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import QUICK, ROOT, Samples
from benchmarks.reporting import Lines, duration, note_target, ratio, spread

SEEDS = 32  # Of a batch of runs.


class Row(NamedTuple):
    work: str
    peer: str
    times: Samples
    target: float | None
    one_core: Samples | None = None


def repaid_after(times: Samples, compiling: float) -> str:
    """The number of sets or runs at which the time gained equals that spent compiling."""
    gain = np.median(times["peer"]) - np.median(times["ours"])
    return f"{float(format(compiling / gain, '.2g')):,.0f}" if gain > 0 else "never"


def cells_of(row: Row) -> dict[str, str]:
    """A row's cells by their heading; its measurements decide which there are."""
    times = row.times
    cells = {"Work": row.work, "Ours": spread(times["ours"])}
    if row.peer == "moocore":
        cells["moocore"] = spread(times["peer"])
    else:
        cells["Peer"] = f"{spread(times['peer'])}, {row.peer}"
    cells["Ratio"] = f"{ratio(times):.2f}"
    note_target(row.work, ratio(times), least=row.target)
    if row.one_core:
        cells["Ratio on one core"] = f"{ratio(row.one_core):.2f}"
    if "compile" in times:
        threads = "threads" in times and ratio(times | {"peer": times["threads"]})
        cells["Ratio to moocore in threads"] = f"{threads:.2f}" if threads else ""
        cells["First call"] = duration(np.median(times["first"]))
        cells["Second call"] = duration(np.median(times["second"]))
        cells["Repaid after"] = repaid_after(times, np.median(times["compile"]))
    if "cold" in times:
        if "float32" in times:
            cells["Ours in float32"] = spread(times["float32"])
        cells["Mean HV"] = f"{np.mean(times['hv']):.4f} / {np.mean(times['peer_hv']):.4f}"
        cells["First call"] = duration(SEEDS * times["cold"][0])
        cells["Cold ratio"] = f"{ratio(times, 'cold'):.2f}"
        compiling = SEEDS * (times["cold"][0] - np.median(times["ours"]))
        cells["Repaid after"] = repaid_after(times, compiling)
    if "memory" in times:
        cells["Peak MB"] = f"{max(times['memory']):.0f}"
    return cells


def table(rows: Iterable[Row], picture: str | None = None) -> Lines:
    """Its lines. With `picture`, it also draws the manual's image of that name."""
    rows = list(rows)
    cells = [cells_of(row) for row in rows]
    if picture:
        plot(picture, rows)
    return [list(cells[0]), *(list(line.values()) for line in cells)]


def plot(name: str, rows: Sequence[Row]) -> None:
    # A child that measures imports this module too, and its memory should not hold these.
    from moeahv_jax.cli.plot import save_figure
    from moeahv_jax.studies.plots import new_figure

    figure = new_figure(7.5, 0.9 + 0.27 * len(rows))
    ax = figure.add_subplot(xscale="log", xlabel="the peer's time over ours")
    ratios = np.array([ratio(row.times) for row in rows])
    ax.barh([row.work for row in rows], ratios - 1, left=1, color=np.where(ratios >= 1, "C0", "C3"))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    low, high = min(1, ratios.min() / 2), 2 * ratios.max()
    ax.set_xticks([tick for tick in (0.01, 0.1, 0.5, 1, 2, 5, 10, 20) if low <= tick < high])
    ax.invert_yaxis()
    if QUICK not in os.environ:
        save_figure(figure, ROOT / "docs" / "images" / f"speed-{name}.png")
