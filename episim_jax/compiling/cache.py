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
import sys
from pathlib import Path

import jax
import jaxlib
from jax.extend.backend import get_compile_options
from jax.stages import Compiled

from episim_jax.compiling.sources import running_code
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
def _processor() -> str:
    name = platform.node()
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        name = next((line for line in lines if line.startswith(("flags", "Features"))), name)
    return f"{platform.machine()} {name}"


def _path(description: str) -> Path | None:
    """The file for a program, named by all that it depends on: code, compiler and processor."""
    if (folder := _folder()) is None or (code := running_code()) is None:
        return None
    # XLA reads XLA_FLAGS once, so the environment may hold flags that it never saw. Equinox does
    # the same with its setting.
    options = get_compile_options(num_replicas=1, num_partitions=1).SerializeAsString()
    on_error = getattr(sys.modules.get("equinox._config"), "EQX_ON_ERROR", None)
    versions = platform.python_version(), jax.__version__, jaxlib.__version__
    key = repr((code, versions, _processor(), options, on_error, description))
    return folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()}{_SUFFIX}"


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
