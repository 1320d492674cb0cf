"""The law of a weighted sum of squared standard normals."""

import numpy as np
from scipy import optimize, special

from .._typing import Array


def positive_chance(weights: Array) -> float:
    """
    Return the chance that such a sum is positive, for weights of both signs.

    This is the saddlepoint approximation, whose relative error stays small far into
    the tail. K(s) = -sum log(1 - 2 s w) / 2 is the cumulant generating function.
    """
    if weights.max() <= 0 or weights.min() >= 0:
        return float(weights.min() >= 0)
    weights = weights / np.abs(weights).max()
    ends = (1 - 1e-12) / (2 * weights.min()), (1 - 1e-12) / (2 * weights.max())
    saddle = optimize.brentq(lambda s: np.sum(weights / (1 - 2 * s * weights)), *ends)
    tilted = weights / (1 - 2 * saddle * weights)
    curvature = 2 * tilted @ tilted
    deviance = np.log1p(-2 * saddle * weights).sum()
    if deviance < 1e-8:  # at the mean, where only the skewness is left
        return float(special.ndtr(-8 * np.sum(tilted**3) / curvature**1.5 / 6))
    root = np.sign(saddle) * np.sqrt(deviance)
    return float(
        special.ndtr(-root - np.log(saddle * np.sqrt(curvature) / root) / root)
    )
