"""Pairwise composite likelihoods. Private."""
