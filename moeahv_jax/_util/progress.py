"""A progress bar for long work, in a terminal or a notebook."""

import threading
from typing import Any, Self

from rich.console import Console
from rich.progress import (
    BarColumn,
    Progress,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from moeahv_jax._util.parallel import is_leader

# Work that ends sooner than this shows nothing, unless the bar was asked for.
_DELAY_SECONDS = 1.0
_REFRESH_SECONDS = 0.2


class ProgressBar:
    """Shows on standard error if `wanted` is true, or if it is None and someone is watching."""

    def __init__(self, wanted: bool | None) -> None:
        console = Console(stderr=True)
        watched = console.is_jupyter or (console.is_terminal and console.file.isatty())
        self._shown = is_leader() and (watched if wanted is None else wanted)
        self._delay = 0.0 if wanted else _DELAY_SECONDS
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TimeRemainingColumn(),
            console=console,
            auto_refresh=False,
            transient=not wanted,
            redirect_stdout=False,
        )
        self._work = "preparing"
        self._task = self._bar.add_task(self._work, total=None)
        self._finished = threading.Event()
        self._painter = threading.Thread(target=self._paint, daemon=True)

    def __enter__(self) -> Self:
        if self._shown:
            self._painter.start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._finished.set()
        if self._shown:
            self._painter.join()

    def begin(self, text: str, total: int | None) -> None:
        """Name the work, and say how much it is if that is known."""
        self._work = text
        self._bar.update(self._task, description=text, total=total)

    def describe(self, interlude: str | None = None) -> None:
        """Say what happens now if it is not the work itself."""
        self._bar.update(self._task, description=interlude or self._work)

    def advance(self, amount: int) -> None:
        self._bar.advance(self._task, amount)

    def _table(self) -> Any:
        return self._bar.make_tasks_table(self._bar.tasks)

    def _paint(self) -> None:
        if self._delay and self._finished.wait(self._delay):
            return
        if self._bar.console.is_jupyter:
            # Rich's own live display needs ipywidgets, which a notebook may lack.
            from IPython.display import display

            handle = display(self._table(), display_id=True)
            while not self._finished.wait(_REFRESH_SECONDS):
                handle.update(self._table())
            handle.update(self._table())
            return
        with self._bar:
            while not self._finished.wait(_REFRESH_SECONDS):
                self._bar.refresh()
