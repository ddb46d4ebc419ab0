"""Compiled programs kept on disk, so that a second process neither traces nor compiles.

Whoever can write a file here can run code in the process that reads it. So the folder must be
the user's alone, and is otherwise left unused. Any trouble with it costs only a compile.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
from importlib import metadata
from pathlib import Path

import jax
from jax.stages import Compiled

from episim_jax.support.files import written_whole

_MOST_BYTES = 500_000_000
_SUFFIX = ".program"


def _folder() -> Path | None:
    chosen = os.environ.get("EPISIM_CACHE", "")
    if chosen.casefold() in ("off", "0", "false", "no"):
        return None
    import platformdirs

    folder = Path(chosen) if chosen else platformdirs.user_cache_path("episim-jax")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = folder.stat()
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else folder


@functools.cache
def _environment() -> str:
    """Everything beside its arguments that a program depends on: code, compiler and processor."""
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(path.read_bytes())
    libraries = ("jax", "jaxlib", "diffrax", "equinox", "optimistix", "optax")
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        processor[1] = next((x for x in lines if x.startswith(("flags", "Features"))), processor[1])
    settings = [os.environ.get(name) for name in ("XLA_FLAGS", "EQX_ON_ERROR")]
    versions = [platform.python_version(), *map(metadata.version, libraries)]
    return repr((sources.hexdigest(), versions, processor, settings))


def _path(description: str) -> Path | None:
    folder = _folder()
    name = hashlib.sha256((_environment() + description).encode(errors="replace")).hexdigest()
    return folder and folder / f"{name}{_SUFFIX}"


def fetch(description: str) -> Compiled | None:
    """The program stored under this description, or None."""
    try:
        if (path := _path(description)) is None:
            return None
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        if b"lapack_" in content:
            # JAX loads LAPACK when it lowers a call to it, and a stored program is never lowered.
            from jaxlib.cpu import _lapack

            _lapack.initialize()
        from jax.experimental.serialize_executable import deserialize_and_load

        program = deserialize_and_load(*pickle.loads(content[32:]))
        with contextlib.suppress(OSError):
            os.utime(path)
    except Exception:
        return None
    return program


def _default_layout() -> object:
    return getattr(jax.typeof(0.0), "layout", None)


@functools.cache
def _keep_layout_unique() -> None:
    """Unpickle JAX 0.12's default layout as the same object, since JAX compares it by identity.

    With a copy, a stored program's results would differ in type from every other array.
    """
    layout = _default_layout()
    if pickle.loads(pickle.dumps(layout)) != layout:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))


def store(description: str, program: Compiled) -> None:
    """Keep a program if it can be kept, and drop the least recently used past the size limit."""
    # A program that came out of JAX's own cache cannot be written a second time.
    if jax.config.values.get("jax_compilation_cache_dir"):
        return
    with contextlib.suppress(Exception):
        if (path := _path(description)) is None:
            return
        from jax.experimental.serialize_executable import serialize

        _keep_layout_unique()
        payload = pickle.dumps(serialize(program))
        # A callback is stored as an address, which means nothing to another process.
        if b"python_cpu_callback" in payload:
            return
        with written_whole(path) as scratch:
            scratch.write_bytes(hashlib.sha256(payload).digest() + payload)
        kept = 0
        files = [(file.stat(), file) for file in path.parent.glob(f"*{_SUFFIX}")]
        for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
            if (kept := kept + status.st_size) > _MOST_BYTES:
                file.unlink(missing_ok=True)
