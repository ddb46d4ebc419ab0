"""Gives a sweep's result the memory of an earlier result that nobody holds any more.

The system must find and clear each fresh page, which can take as long as the solve. An allocator
keeps small blocks for that reason, but hands large ones straight back.
"""

import collections
import contextlib
import ctypes
import math
import mmap
import weakref

import numpy as np

_SMALLEST, _LARGEST = 2**24, 2**30
_idle: collections.deque[mmap.mmap] = collections.deque(maxlen=1)


def empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`numpy.empty`, in the memory last given up if that is of about this size."""
    size = math.prod(shape) * dtype.itemsize
    if size < _SMALLEST or not hasattr(mmap, "MADV_FREE"):
        return np.empty(shape, dtype)
    pages = release()
    if size > _LARGEST:
        return np.empty(shape, dtype)
    if pages is None or not size <= len(pages) <= 2 * size:
        pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        if hasattr(mmap, "MADV_HUGEPAGE"):
            _advise(pages, mmap.MADV_HUGEPAGE)
    # Every view of the array keeps this owner alive, so it is finalised after the last of them.
    owner = (ctypes.c_uint8 * size).from_buffer(pages)
    weakref.finalize(owner, _keep, pages).atexit = False
    return np.ctypeslib.as_array(owner).view(dtype).reshape(shape)


def release() -> mmap.mmap | None:
    """Stop keeping the idle memory, and return it if there was any."""
    with contextlib.suppress(IndexError):
        return _idle.pop()
    return None


def _keep(pages: mmap.mmap) -> None:
    # The system may take these pages whenever it runs short, so keeping them starves nobody.
    if _advise(pages, mmap.MADV_FREE):
        _idle.append(pages)


def _advise(pages: mmap.mmap, advice: int) -> bool:
    with contextlib.suppress(OSError):
        pages.madvise(advice)
        return True
    return False
