"""SBML, in and out, through libSBML."""

from episim_jax.support.errors import require

require("libsbml", "sbml")  # Says how to install the extra, before a module fails to import it.

from episim_jax.formats.sbml.reader import read_sbml  # noqa: E402
from episim_jax.formats.sbml.writer import to_sbml  # noqa: E402

__all__ = ["read_sbml", "to_sbml"]
