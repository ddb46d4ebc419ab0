"""Model files in TOML, the files that they link to, and diagrams."""
