"""A command of named tables, and how it writes them into `results/`."""

import argparse
import importlib.util
import os
import platform
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measuring import QUICK, Samples, python, sized
from moeahv_jax.studies.tables import render

RESULTS = Path(__file__).parent / "results"
Lines = Iterable[list[str]]


class Table(NamedTuple):
    lines: Callable[[], Lines]  # The first is the header.
    peers: Sequence[str] = ()  # The packages whose versions are published with it.
    needs: Sequence[str] = ()  # The modules that the `bench` extra does not install.


def machine(*peers: str) -> str:
    """The hardware, and the versions of JAX and of some peers."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    cpu = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )
    device = python(["-c", "import jax; print(jax.devices()[0].device_kind)"]).strip()
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *peers))
    hardware = f"{os.cpu_count()} cores of an {cpu}" + f" and a {device}" * (device != "cpu")
    return f"{hardware}, with Python {platform.python_version()}, {versions}"


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    unit, scale = next(
        (u, s) for u, s in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if seconds * s >= 1 or s == 1e6
    )
    return f"{seconds * scale:.3g} {unit}"


def spread(times: Sequence[float]) -> str:
    """The median, and half the distance between the quartiles as a share of it."""
    low, middle, high = np.quantile(times, [0.25, 0.5, 0.75])
    return f"{duration(middle)} ±{(high - low) / 2 / middle:.0%}"


def ratio(times: Samples, ours: str = "ours") -> float:
    return np.median(times["peer"]) / np.median(times[ours])


def note_target(
    work: str, found: float, least: float | None = None, most: float | None = None
) -> None:
    """Tell the maintainer of a missed target. The results show measurements only."""
    least, most = sized((least, most), (None, None))
    if least is not None and found < least:
        print(
            f"MISSED: {work} has {found:.4g}, and should have at least {least:g}", file=sys.stderr
        )
    if most is not None and found > most:
        print(f"MISSED: {work} has {found:.4g}, and should have at most {most:g}", file=sys.stderr)


def publish(command: str, name: str, table: Table) -> None:
    """Measure a table, print it, and put it between its markers in the command's results."""
    path = RESULTS / f"{command}.md"
    opening, closing = f"<!-- {name} -->\n", f"<!-- end of {name} -->"
    if not all(marker in path.read_text("utf-8") for marker in (opening, closing)):
        raise ValueError(f"{path} lacks the markers of {name!r}")
    print(text := render(list(table.lines()), "markdown"), flush=True)
    if QUICK not in os.environ:
        source = f"Measured by `python -m benchmarks.{command} {name}` on {machine(*table.peers)}."
        before, _, rest = path.read_text("utf-8").partition(opening)
        after = rest.partition(closing)[2]
        path.write_text(f"{before}{opening}{text}\n{source}\n{closing}{after}", "utf-8")


def run_command(command: str, description: str | None, tables: Mapping[str, Table]) -> None:
    """Publish the tables that the command line names, or else all that can be measured."""
    parser = argparse.ArgumentParser(f"python -m benchmarks.{command}", description=description)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"any of {', '.join(tables)}")
    parser.add_argument(
        "--quick", action="store_true", help="do a little of each, and write nothing"
    )
    options = parser.parse_args()
    if unknown := [name for name in options.tables if name not in tables]:
        parser.error(f"there is no table {unknown[0]!r}; the tables are {', '.join(tables)}")
    if options.quick:
        os.environ[QUICK] = "1"
    for name in options.tables or tables:
        lacking = [module for module in tables[name].needs if not importlib.util.find_spec(module)]
        if lacking and options.tables:
            parser.error(f"the table {name!r} needs {' and '.join(lacking)}")
        elif lacking:
            print(f"The table {name!r} is left out, as it needs {' and '.join(lacking)}.\n")
        else:
            publish(command, name, tables[name])
