"""A setting of the XLA compiler that can only be made through the environment."""

import os

_FLAG = "--xla_backend_extra_options="
_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def compile_loops_whole() -> None:
    """Have XLA compile each CPU loop as one function, instead of dispatching every operation.

    On JAX 0.10 that makes a solve over ten times faster. The user's own flags stay, and an XLA
    that lacks the option ignores it. It must be set before JAX first computes anything.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if _OPTION in flags or (flags and not flags.lstrip().startswith("-")):
        return
    ours = f"{_FLAG}{_OPTION}=100000000"
    merged = flags.replace(_FLAG, f"{ours},") if _FLAG in flags else f"{flags} {ours}"
    os.environ["XLA_FLAGS"] = merged.strip()
