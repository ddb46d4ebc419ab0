import pytest

import episim_jax as epi


@pytest.fixture
def load(tmp_path):
    """Loads SBML text or bytes as a user would, from a file."""

    def loaded(content, **options):
        path = tmp_path / "model.xml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return epi.load(path, **options)

    return loaded
