import os
import socket
import sys
from collections import Counter

import distributed
import psutil
import pytest
import xarray as xr

import episim_jax as epi
from episim_jax.sweeps.execution import cluster
from tests.builders import sir
from tests.sweeps.outbreak import run


@pytest.mark.slow
def test_two_workers_compile_once_each_and_one_may_be_killed_midway(tmp_path):
    log = tmp_path / "traces"

    def population(S, I, R):
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        return S + I + R

    model = sir(derived={"N": population})
    log.write_text("")
    expected = run(16_000, model)
    traces_of_one_compile = len(log.read_text().split())
    with (
        cluster.local_cluster() as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        workers = list(client.run(os.getpid).values())
        assert len(set(workers)) == 2 and local.scheduler_address.startswith("tcp://127.0.0.1:")
        xr.testing.assert_identical(run(16_000, model, client=client), expected)
        traces = Counter(map(int, log.read_text().split()))
        assert all(0 < traces[worker] <= traces_of_one_compile for worker in workers)

        def kill_one(done, total):
            if done > total / 4 and len(workers) == 2:
                psutil.Process(workers.pop()).kill()

        address, path = local.scheduler_address, tmp_path / "sweep.zarr"
        found = run(16_000, model, client=address, out=path, progress=kill_one)
        assert len(workers) == 1 and client.status == "running"
    xr.testing.assert_identical(found, expected)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(epi.EpisimError, match=f'no Dask scheduler answers at "{address}"'):
            run(4, client=address)


def test_a_missing_extra_gives_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(epi.EpisimError, match=r'pip install "\.\[dask\]"'):
        run(4, client="local")
