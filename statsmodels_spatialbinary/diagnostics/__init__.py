"""Empirical dependence curves and forecast scores. Private."""
