"""Estimating equations for the variogram. Private."""
