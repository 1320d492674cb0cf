"""Rasters that are too large to load: reading, summing and mapping them by tiles."""
