"""Estimating equations with Pearson working correlations. Private."""
