"""Spreads blocks of samples over every core, or every device that JAX sees."""

import contextlib
import os
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

Task = TypeVar("Task")

_CPU_BATCH_SAMPLES, _CPU_BATCH_VALUES = 512, 2**21


def workers() -> list[Any]:
    """A device for each thread: every accelerator once, or the CPU once for each core."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return devices
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("EPISIM_THREADS", "")
    count = int(asked) if asked.isdecimal() and int(asked) else max(cores or 1, len(devices))
    return [devices[k % len(devices)] for k in range(count)]


def batch_depth(width: int, values_saved: int, device: Any) -> int:
    """How many blocks one call solves: a power of two, with results of 16 MB at most."""
    samples = min(_CPU_BATCH_SAMPLES, _CPU_BATCH_VALUES // max(values_saved, 1))
    return _power_of_two(samples // width) if device.platform == "cpu" else 1


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


def in_background(work: Callable[[], object]) -> None:
    """Do work ahead of time, if there is a core to spare. Whoever needs it meets its errors."""

    def quietly() -> None:
        with contextlib.suppress(Exception):
            work()

    if len(devices := workers()) > 1 and devices[0].platform == "cpu":
        threading.Thread(target=quietly).start()


def spread(work: Callable[[Task], None], tasks: Sequence[Task], x64: bool) -> None:
    """Do every task, each on some worker's device. The first error, or Ctrl-C, stops them all."""
    waiting: queue.SimpleQueue[Task] = queue.SimpleQueue()
    devices, stopped = workers(), False

    def serve(device: Any) -> None:
        nonlocal stopped
        with jax.default_device(device), jax.enable_x64(x64):
            try:
                while not stopped:
                    work(waiting.get_nowait())
            except queue.Empty:
                return
            except BaseException:
                stopped = True
                raise

    for task in tasks:
        waiting.put(task)
    others = devices[1 : len(tasks)]
    with ThreadPoolExecutor(max(len(others), 1)) as pool:
        threads = [pool.submit(serve, device) for device in others]
        serve(devices[0])
    for thread in threads:
        thread.result()
