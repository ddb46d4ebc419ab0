"""Files to objects and back: model files, case tables and SBML."""
