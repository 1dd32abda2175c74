"""Models, fits and the states of streams in JSON files. docs/files.md gives the formats."""

from .files import load, save

__all__ = ["load", "save"]
