"""The release, in a file of its own so that no module has to import the package's top level."""

__version__ = "0.1.0"
