import pytest

import episim_jax as epi


@pytest.fixture(scope="session")
def flu():
    """Fits of its two rates to `I`, on up to 31 rows, share one compiled program."""
    return epi.load("flu-1978")


@pytest.fixture(scope="session")
def flu_fit(flu):
    return epi.fit(flu)
