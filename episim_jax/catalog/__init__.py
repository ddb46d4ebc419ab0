"""The built-in model files and their published figures."""
