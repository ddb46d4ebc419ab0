"""The figures that the papers behind the built-in models print. docs/papers.md has the format."""

import tomllib
from pathlib import Path
from typing import Any

from episim_jax.catalog.index import PUBLISHED
from episim_jax.support.errors import ModelError, hint


def published_figures(name: str) -> list[dict[str, Any]]:
    """The entries for one built-in model. Values are text, which keeps the digits printed."""
    if name not in PUBLISHED:
        raise ModelError(f'"{name}" is no model with published figures. {hint(name, PUBLISHED)}')
    path = Path(__file__).with_name(f"{name}.toml")
    return tomllib.loads(path.read_text(encoding="utf-8"))["figures"]
