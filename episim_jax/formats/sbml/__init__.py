"""SBML, in and out, through libSBML."""

from episim_jax.formats.sbml.reader import read_sbml
from episim_jax.formats.sbml.writer import to_sbml, write_sbml

__all__ = ["read_sbml", "to_sbml", "write_sbml"]
