"""The release, as pyproject.toml declares it."""

VERSION = "0.1.0"
