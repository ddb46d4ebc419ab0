"""Makes Ctrl-C end the command cleanly, from its first import to a solve under way."""

import contextlib
import os
import signal
import sys
from pathlib import Path

INTERRUPTED = 130


def end_at_once_while_importing() -> None:
    """Let Ctrl-C kill the command during its imports, where it would print a traceback."""
    as_module = sys.argv[:1] == ["-m"] and "episim_jax" in sys.orig_argv
    if as_module or Path("".join(sys.argv[:1])).stem == "episim":
        _swap(signal.default_int_handler, signal.SIG_DFL)


def raise_from_now_on() -> None:
    """Let Ctrl-C unwind the stack, which removes any half-written file."""
    _swap(signal.SIG_DFL, signal.default_int_handler)


def _swap(old: object, new: object) -> None:
    # Only the main thread may set a handler.
    with contextlib.suppress(ValueError):
        if signal.getsignal(signal.SIGINT) == old:
            signal.signal(signal.SIGINT, new)  # type: ignore[arg-type]


def leave() -> None:
    """Exit without shutting Python down, which would crash a solve still running in XLA."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(INTERRUPTED)
