import json
import os
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

from episim_jax.cli.app import run


def pytest_configure(config):
    """Keeps compiled programs out of the user's cache, in a folder that the workers share."""
    if "EPISIM_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="episim-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["EPISIM_CACHE"] = folder.name


@pytest.fixture(scope="session")
def data():
    """The folder of public data files, which are not part of the repository."""
    folder = os.environ.get("EPISIM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data files: set EPISIM_DATA to their folder")
    return Path(folder)


@pytest.fixture
def episim(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder; the result has code, out, err and json."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            code = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments and code == 0 else None
        return SimpleNamespace(code=code, out=out, err=err, json=parsed)

    return command
