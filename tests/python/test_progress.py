"""The clock and the bars that a terminal shows."""

import io
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr

import numpy as np
import pytest

import spatlat as sl
from spatlat import _progress
from spatlat._progress import progress_bar, working
from spatlat.errors import warn


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.drawn = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        count = super().write(text)
        if ": 00:" in text:
            self.drawn.set()
        return count

    def wait(self):
        assert self.drawn.wait(30)
        self.drawn.clear()

    def line(self):
        """What is left on the last line."""
        shown = ""
        for part in self.getvalue().split("\n")[-1].split("\r"):
            shown = part + shown[len(part) :]
        return shown.strip()


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 0)
    monkeypatch.setattr(_progress, "_TICK", 0.002)
    return Terminal()


def test_a_long_fit_has_a_clock_which_is_wiped_at_the_end(screen, monkeypatch):
    from spatlat import fitting

    solve = fitting.solve
    monkeypatch.setattr(fitting, "solve", lambda problem: screen.wait() or solve(problem))
    counts = np.random.default_rng(0).poisson(np.exp(sl.datasets.wheat()[:6, :6]))
    with redirect_stderr(screen):
        sl.fit(sl.BYM(sl.lattice_weights((6, 6))), counts, family="poisson", fixed={"phi": 0.5})
    assert "fitting: 00:0" in screen.getvalue()
    assert screen.line() == ""


def test_the_outermost_call_has_the_clock_and_bars_go_under_it(screen):
    @working("inner")
    def inner():
        for _ in progress_bar("steps", 2, True, range(2)):
            screen.wait()

    with redirect_stderr(screen):
        working("outer")(inner)()
    assert "outer: 00:0" in screen.getvalue()
    assert "\n\rsteps" in screen.getvalue()
    assert "inner" not in screen.getvalue()


def test_the_clock_makes_way_for_a_warning_and_for_an_error(screen, monkeypatch):
    lines = []

    @working("waiting")
    def call():
        screen.wait()
        with _progress._clock._lock:  # or the next tick might come first
            warn(["A doubt."])
        screen.drawn.clear()
        screen.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr("warnings.warn", lambda *_, **__: lines.append(screen.line()))
    with redirect_stderr(screen), pytest.raises(KeyboardInterrupt):
        call()
    assert [*lines, screen.line()] == ["", ""]
    assert _progress._clock.call is None


def test_there_is_no_clock_if_refused_or_in_a_pipe_or_in_another_thread(screen):
    @working("waiting")
    def is_shown(progress=True):
        return bool((call := _progress._clock.call) and call.shown)

    with redirect_stderr(screen), ThreadPoolExecutor(1) as pool:
        assert is_shown()
        assert not is_shown(progress=False)
        assert not working("outer")(lambda progress: is_shown())(progress=False)
        assert not pool.submit(is_shown).result()
    for stream in io.StringIO(), None:
        with redirect_stderr(stream):
            assert not is_shown()


def test_a_quick_call_draws_nothing(screen, monkeypatch):
    monkeypatch.setattr(_progress, "_DELAY", 1000)
    with redirect_stderr(screen):
        sl.fit(sl.SAR(), sl.datasets.wheat()).conf_int(method="profile")
    assert screen.getvalue() == ""
