"""Case counts from CSV, TSV and xlsx files, however they were saved."""

from episim_jax.formats.cases.reading import read_cases, select_cases

__all__ = ["read_cases", "select_cases"]
