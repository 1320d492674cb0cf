"""Covariances of estimates, and tests. Private."""
