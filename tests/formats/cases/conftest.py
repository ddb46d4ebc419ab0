import pytest

import episim_jax as epi


@pytest.fixture
def read(tmp_path):
    def from_text(content, *columns, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return epi.read_cases(path, list(columns), **options)

    return from_text
