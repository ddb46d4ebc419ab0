"""Events, from SBML and to it."""
