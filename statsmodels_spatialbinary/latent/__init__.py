"""The latent Gaussian model: correlation, simulation and prediction. Private."""
