"""Refuses what cannot fit in memory, before any of it is made."""

import contextlib
from pathlib import Path

from episim_jax.support.errors import ModelError
from episim_jax.sweeps.execution import reuse

SMALL = 128_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_words(size: float) -> str:
    """A number of bytes, as a message gives it."""
    unit, scale = next((u, s) for u, s in (("TB", 1e12), ("GB", 1e9), ("MB", 0)) if size >= s)
    return f"{size / (scale or 1e6):,.1f} {unit}"


def available_memory() -> int:
    """The bytes that this process can still take. A container's limit is not the machine's."""
    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)


def check_memory(size: int, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes leaves no room to work."""
    if size <= SMALL or size <= 0.9 * available_memory():
        return
    reuse.release()
    if size > 0.9 * (free := available_memory()):
        raise ModelError(
            f"{what} needs {size_in_words(size)} of memory, and {size_in_words(free)} is free. "
            f"{remedy}"
        )
