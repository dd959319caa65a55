import io
import sys

import pytest

from moeahv_jax._util import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def work(wanted):
    with progress.ProgressBar(wanted) as bar:
        bar.begin("[4] runs", 4)
        bar.advance(4)


@pytest.mark.parametrize(
    ("stream", "wanted", "delay", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 60, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 60, True),
    ],
)
def test_the_bar_shows_for_long_work_that_is_watched(stream, wanted, delay, shown, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    work(wanted)
    assert ("[4] runs" in sys.stderr.getvalue()) if shown else sys.stderr.getvalue() == ""
