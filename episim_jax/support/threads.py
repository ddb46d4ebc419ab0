"""The package's one thread pool. Threads suffice, since compiled code releases the GIL."""

import collections
import contextlib
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")


def workers() -> list[jax.Device]:
    """A device for each thread: every accelerator once, or the CPU once for each core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("EPISIM_THREADS", "")
    count = int(asked) if asked.isdecimal() and int(asked) else max(cores or 1, len(devices))
    return [devices[k % len(devices)] for k in range(count)]


def in_threads(
    work: Callable[[Item], Result], items: Iterable[Item], *, on_every_device: bool = False
) -> list[Result]:
    """`work` on each item, with the results in order. The first error, or Ctrl-C, stops the rest.

    The calling thread is one of the workers, and the others take on its floating-point precision.
    With `on_every_device`, each thread's JAX calls go to that worker's device.
    """
    waiting = collections.deque(enumerate(items))
    results: dict[int, Result] = {}
    devices, x64 = workers(), jax.enable_x64.value

    def serve(device: jax.Device) -> None:
        placed = jax.default_device(device) if on_every_device else contextlib.nullcontext()
        with placed, jax.enable_x64(x64):
            try:
                while (task := take()) is not None:
                    results[task[0]] = work(task[1])
            finally:
                waiting.clear()

    def take() -> tuple[int, Item] | None:
        with contextlib.suppress(IndexError):
            return waiting.popleft()
        return None

    others = devices[1 : len(waiting)]
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        threads = [pool.submit(serve, device) for device in others]
        serve(devices[0])
    for thread in threads:
        thread.result()
    return [results[k] for k in range(len(results))]


def in_background(work: Callable[[], object]) -> None:
    """Do work ahead of time, if there is a core to spare.

    Its errors are dropped: whoever repeats the work in earnest will meet them.
    """

    def quietly() -> None:
        with contextlib.suppress(Exception):
            work()

    if len(devices := workers()) > 1 and devices[0].platform == "cpu":
        threading.Thread(target=quietly).start()
