"""Flags, variables and a TOML file, read into one typed model."""
