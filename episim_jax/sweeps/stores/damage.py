"""Finds the chunks of a Zarr store that are lost or damaged. It needs the `dask` extra.

Zarr reads an absent chunk as NaN without a word, and raises an error on a damaged one.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from episim_jax.solvers.backend import Status
from episim_jax.support.notices import notice
from episim_jax.sweeps.failures import NOT_RUN
from episim_jax.sweeps.layout import STATUS, Layout

# The attribute of an array whose chunks are written even if they hold nothing but NaN.
KEEPS_EMPTY_CHUNKS = "keeps_empty_chunks"
_CHECKSUM_BYTES = 4


class SoundChunks(LocalStore):
    """A folder in which the files named in `damaged` are absent until they are written again."""

    def __init__(self, root: Path, *, read_only: bool = False) -> None:
        super().__init__(root, read_only=read_only)
        self.damaged: set[str] = set()

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        return None if key in self.damaged else await super().get(key, prototype, byte_range)

    async def set(self, key: str, value: Buffer) -> None:
        await super().set(key, value)
        self.damaged.discard(key)


def sound_status(
    folder: SoundChunks, layout: Layout, arrays: dict[str, zarr.Array], checksums: bool
) -> np.ndarray:
    """The status of each sample, and "not run" for those with a lost or damaged chunk.

    Without `checksums`, only the status is read, and the other files are judged by their size.
    """
    faults = [key for key, _ in _faults(folder, arrays[STATUS], True) if key in folder.damaged]
    status = np.asarray(arrays[STATUS][...])
    for name in (*layout.varied, *layout.outputs):
        array = arrays[name]
        for key, index in _faults(folder, array, checksums):
            place = index[: status.ndim]
            # A varied value has no axis of scenarios, and belongs to the samples of them all.
            samples = status[..., index[0]] if name in layout.varied else status[place]
            # An array without the attribute has no file for a chunk that is all NaN.
            is_expected = key in folder.damaged or array.attrs.get(KEEPS_EMPTY_CHUNKS)
            is_expected = is_expected or ("time_below" not in name and (samples == Status.OK).any())
            if is_expected and (samples != NOT_RUN).any():
                faults.append(key)
                samples[...] = NOT_RUN
    if faults:
        more = f", and so are {len(faults) - 1:,} more" if faults[1:] else ""
        what = "damaged: its size or checksum is wrong" if faults[0] in folder.damaged else "lost"
        notice(f"{folder.root}: the chunk {faults[0]} is {what}{more}.")
    return status


def _faults(
    folder: SoundChunks, array: zarr.Array, checksums: bool
) -> Iterator[tuple[str, tuple[slice, ...]]]:
    """The file and the place of each chunk that is absent or damaged. It hides the damaged."""
    size = math.prod(array.chunks) * array.dtype.itemsize + _CHECKSUM_BYTES
    for cell in itertools.product(*map(range, array.cdata_shape)):
        key = f"{array.path}/{array.metadata.encode_chunk_key(cell)}"
        index = tuple(slice(k * n, (k + 1) * n) for k, n in zip(cell, array.chunks, strict=True))
        if (file := folder.root / key).exists():
            with contextlib.suppress(ValueError):
                if file.stat().st_size == size and (not checksums or np.size(array[index])):
                    continue
            folder.damaged.add(key)
        yield key, index
