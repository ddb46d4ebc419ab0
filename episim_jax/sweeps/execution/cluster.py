"""Runs the chunks of a sweep on Dask workers. It needs the `dask` extra."""

import contextlib
import functools
import itertools
import logging
import os
import pickle
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TypeAlias

import cloudpickle
import distributed

from episim_jax.support.errors import EpisimError, ModelError, SolveError
from episim_jax.support.notices import notice
from episim_jax.support.version import __version__
from episim_jax.sweeps.execution.engine import Chunk, Engine, Results

Cluster: TypeAlias = distributed.Client | distributed.deploy.Cluster | str

_CONNECT_SECONDS = 10
# An engine already uses every core of its machine, and two threads would each compile it.
_one_at_a_time = threading.Lock()


@contextlib.contextmanager
def connected(client: Cluster) -> Iterator[distributed.Client]:
    """A Dask client, from a client, a cluster, an address or `local`. Closes only what it opens."""
    if isinstance(client, distributed.Client):
        if client.status != "running":
            raise ModelError("the Dask client is closed. Connect a new one.")
        yield client
        return
    if not client or not (isinstance(client, str) or hasattr(client, "scheduler_address")):
        raise ModelError(
            f'client must be a Dask client, a scheduler\'s address or "local", not {client!r:.60}.'
        )
    with contextlib.ExitStack() as stack:
        if client == "local":
            client = stack.enter_context(local_cluster())
        try:
            opened = distributed.Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise EpisimError(
                f'no Dask scheduler answers at "{client}": {error}. Check the address, which '
                'has the form tcp://HOST:8786, or use "local".'
            ) from None
        yield stack.enter_context(opened)


def local_cluster() -> distributed.LocalCluster:
    """Two worker processes that listen on loopback only."""
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        silence_logs=logging.ERROR,
        # Each process would otherwise claim most of a GPU.
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": os.getenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")},
    )


def run_on(
    client: distributed.Client, engines: Sequence[Engine], chunks: Iterator[Chunk]
) -> Iterator[tuple[Chunk, Results]]:
    """Each chunk with its results, as they finish. Only a few chunks are under way at a time."""
    # Sent with every task, since scattered data is lost with the worker that holds it.
    payload = cloudpickle.dumps(tuple(engines))
    pending: dict[distributed.Future, Chunk] = {}
    finishing = distributed.as_completed(loop=client.loop)
    try:
        if not client.nthreads():
            notice("The Dask scheduler has no workers yet. Waiting for one.")
        while True:
            wanted = 2 * len(client.nthreads()) + 2 - len(pending)
            for chunk in itertools.islice(chunks, max(wanted, 0)):
                task = functools.partial(_solve, __version__, payload, chunk)
                finishing.add(future := client.submit(task, key=f"episim-{uuid.uuid4().hex}"))
                pending[future] = chunk
            if not pending:
                return
            results = (future := next(finishing)).result()
            yield pending.pop(future), results
    except distributed.KilledWorker:
        raise SolveError(
            "a chunk of samples ended every Dask worker that tried it. Look in the workers' logs, "
            "and check that they have episim-jax and enough memory."
        ) from None
    except (CancelledError, OSError, ImportError) as error:
        raise EpisimError(
            f"the Dask cluster failed: {type(error).__name__}: {error}. Check that it is running "
            "and has episim-jax installed. A sweep to a Zarr store resumes where it stopped."
        ) from None
    finally:
        for future in pending:
            future.release()


def _solve(version: str, payload: bytes, chunk: Chunk) -> Results:
    if version != __version__:
        raise EpisimError(
            f"a Dask worker has episim-jax {__version__}, but this sweep comes from "
            f"{version}. Install the same release on every machine."
        )
    with _one_at_a_time:
        return _engines(payload)[chunk.scenario].run(chunk.values)


@functools.lru_cache(maxsize=8)
def _engines(payload: bytes) -> tuple[Engine, ...]:
    """Unpickled once: each new copy of a Python rate would compile anew."""
    return pickle.loads(payload)
