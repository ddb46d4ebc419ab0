import os
import subprocess
import sys
from pathlib import Path

import pytest


def command(arguments, **streams):
    line = [sys.executable, "-m", "episim_jax", *arguments.split()]
    return subprocess.run(line, **{"stderr": subprocess.PIPE, "text": True} | streams)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("arguments", ["models --json", "models", "--help", "--version"])
def test_output_into_a_full_file_is_a_message_and_exit_2(arguments):
    with Path("/dev/full").open("w") as full:
        done = command(arguments, stdout=full)
    assert done.returncode == 2
    assert done.stderr.startswith("error: standard output cannot be written: No space left")
    assert done.stderr.count("\n") == 1


@pytest.mark.parametrize("arguments", ["models --json", "models"])
def test_output_into_a_closed_pipe_exits_2_even_if_the_message_has_nowhere_to_go(arguments):
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "w") as pipe:
        assert command(arguments, stdout=pipe, stderr=pipe).returncode == 2
