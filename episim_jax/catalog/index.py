"""The names of the built-in models."""

from pathlib import Path

PUBLISHED = ("protection", "waning", "two-dose", "fractional", "booster")
BUILT_IN = ("sir", "seir", "flu-1978", *PUBLISHED)


def path_of(name: str) -> Path:
    """The file of a built-in model."""
    return Path(__file__).parent / "models" / f"{name}.toml"
