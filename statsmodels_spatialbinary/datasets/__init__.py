"""Simulated data for examples and tests."""

from .forest import make_forest

__all__ = ["make_forest"]
