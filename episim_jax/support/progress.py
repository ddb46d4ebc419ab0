"""Shows how far long work has come, on standard error: a bar in a terminal, lines in a log."""

import contextlib
import datetime
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator

from episim_jax.support.errors import ModelError

Advance = Callable[[int], None]
# Told the name of the step under way, how much is done, and the total.
ShowStep = Callable[[str, int, int], None]
Progress = bool | Callable[[int, int], object] | None

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 15.0


@contextlib.contextmanager
def named_steps() -> Iterator[ShowStep]:
    """A function to call before each of a few named steps, such as the sections of a report."""
    if _is_watched():
        with _bar("{task.description}") as show:
            yield show
    else:
        yield lambda step, done, total: print(f"[{done + 1}/{total}] {step}", file=sys.stderr)


@contextlib.contextmanager
def reporting(progress: Progress, total: int, done: int = 0) -> Iterator[Advance | None]:
    """A function to call, from any thread, with each count of samples just finished.

    `progress` is the user's choice: None for a bar where someone is watching, True to have lines
    in a log as well, False for nothing, or a function of the samples done and their total.
    """
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ModelError(f"progress must be True, False or a function, not {progress!r:.60}.")
    if progress is False or (progress is None and not _is_watched()):
        yield None
        return
    lock, text = threading.Lock(), "{task.completed:,} of {task.total:,} samples"
    with contextlib.ExitStack() as stack:
        if callable(progress):
            tell = progress
        elif _is_watched():
            tell = functools.partial(stack.enter_context(_bar(text, done, total)), "")
        else:
            tell = _lines()

        def advance(finished: int) -> None:
            nonlocal done
            with lock:
                done += finished
                tell(done, total)

        yield advance


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _lines() -> Callable[[int, int], None]:
    """Lines for a log. The pace leaves out the first samples, which waited for a compile."""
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
def _bar(text: str, done: int = 0, total: int | None = None) -> Iterator[ShowStep]:
    """A bar that appears only once the work has lasted, so short work never imports Rich.

    It shows the time left if the total is known from the start, and otherwise the time taken.
    """
    latest: dict = {"description": "Starting", "completed": done, "total": total}
    redraws: list[Callable[[], None]] = []

    def appear() -> None:
        from rich import progress
        from rich.console import Console

        bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.BarColumn(),
            progress.TimeRemainingColumn() if total else progress.TimeElapsedColumn(),
            progress.TextColumn(text, markup=False),
            console=Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        task = bar.add_task(**latest)
        redraws.append(lambda: bar.update(task, **latest))
        stack.enter_context(bar)

    def show(step: str, done: int, total: int) -> None:
        latest.update(description=step, completed=done, total=total)
        for redraw in redraws:
            redraw()

    with contextlib.ExitStack() as stack:
        timer = threading.Timer(_QUIET_SECONDS, appear)
        timer.start()
        try:
            yield show
        finally:
            timer.cancel()
            timer.join()
