"""Shows how far a long sweep has come, on standard error."""

import contextlib
import datetime
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from episim_jax.support.errors import ModelError

Advance = Callable[[int], None]

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 15.0


@contextlib.contextmanager
def reporting(progress: Any, total: int, done: int = 0) -> Iterator[Advance | None]:
    """A function to call, from any thread, with each count of samples just finished.

    `progress` is the user's choice: None for a bar where someone is watching, True to have lines
    in a log as well, False for nothing, or a function of the samples done and their total.
    """
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ModelError(f"progress must be True, False or a function, not {progress!r:.60}.")
    watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    if progress is False or (progress is None and not watched):
        yield None
        return
    lock, count = threading.Lock(), done
    with contextlib.ExitStack() as stack:
        if not callable(progress):
            progress = stack.enter_context(_bar(total, done)) if watched else _lines()

        def advance(finished: int) -> None:
            nonlocal count
            with lock:
                count += finished
                progress(count, total)

        yield advance


def _lines() -> Callable[[int, int], None]:
    """Lines for a log. The pace is measured from the first samples, which waited for a compile."""
    marks: list[tuple[float, int]] = []

    def show(done: int, total: int) -> None:
        now = time.monotonic()
        if not marks:
            marks.append((now, done))
        elif now - marks[-1][0] >= _SECONDS_BETWEEN_LINES and done < total:
            began, first = marks[0]
            left = datetime.timedelta(
                seconds=round((now - began) * (total - done) / (done - first))
            )
            print(f"{done:,} of {total:,} samples, {left} left", file=sys.stderr, flush=True)
            marks.append((now, done))

    return show


@contextlib.contextmanager
def _bar(total: int, first: int) -> Iterator[Callable[[int, int], None]]:
    """A bar that appears only once the work has lasted, so a short sweep pays nothing for it."""
    bars: list[Any] = []
    latest = first

    def appear() -> None:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.TextColumn("Sweeping"),
            progress.BarColumn(),
            progress.TextColumn("{task.completed:,} of {task.total:,}"),
            progress.TimeRemainingColumn(),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        bar.add_task("", total=total, completed=latest)
        bars.append(bar)
        bar.start()

    def show(done: int, _: int) -> None:
        nonlocal latest
        latest = done
        for bar in bars:
            bar.update(bar.task_ids[0], completed=done)

    timer = threading.Timer(_QUIET_SECONDS, appear)
    timer.start()
    try:
        yield show
    finally:
        timer.cancel()
        timer.join()
        for bar in bars:
            bar.stop()
