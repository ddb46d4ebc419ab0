"""Which code this process runs, for the key of the cache.

Files may change under a running process, as in an upgrade. Its modules are then a mix of old and
new that no key describes. So the files are noted on import, and must be the same when asked again.
"""

import functools
import hashlib
import os
import sys
from pathlib import Path

_LIBRARIES = ("jax-", "jaxlib-", "diffrax-", "equinox-", "optimistix-", "optax-", "numpy-")


def _files() -> list[tuple[str, int, int, int]]:
    found = []
    for folder, inner, names in os.walk(Path(__file__).parents[1]):
        inner[:] = set(inner) - {"__pycache__"}
        for path in (f"{folder}{os.sep}{name}" for name in names if name.endswith(".py")):
            status = os.stat(path)  # noqa: PTH116  A Path for each would slow every import.
            found.append((path, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    return sorted(found)


def _releases(folders: list[str]) -> list[str]:
    """The installed releases of the libraries, by the names of their records, as `jax-0.10.2`."""
    names = (name for folder in folders if Path(folder).is_dir() for name in os.listdir(folder))  # noqa: PTH208
    return sorted(x for x in names if x.startswith(_LIBRARIES) and x.endswith("-info"))


def _state() -> tuple[list, list[str]] | None:
    try:
        return _files(), _releases(_SEARCHED)
    except OSError:
        return None


_SEARCHED = [folder for folder in sys.path if Path(folder).is_absolute()]
_ON_IMPORT = _state()


@functools.cache
def _digest() -> str:
    files, releases = _ON_IMPORT or ([], [])
    contents = b"".join(Path(path).read_bytes() for path, *_ in files)
    return repr((hashlib.sha256(contents).hexdigest(), releases))


def running_code() -> str | None:
    """A digest of the package's source and its libraries' releases; None if they have changed."""
    digest = _digest()
    return digest if _ON_IMPORT and _ON_IMPORT[0] and _state() == _ON_IMPORT else None
