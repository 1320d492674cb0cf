"""
Do smoothed rates of a rare disease predict better than shrinkage towards the mean?

A random half of North Carolina's births of 1974 predicts the sudden infant deaths in
the other half. Scores are negative binomial log likelihoods, summed over the counties.
Arguments: the folder of the data, and the number of splits.
"""

import sys
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
from scipy import optimize, stats

import statsmodels_spatialbinary as sb


def beta_binomial(deaths, births):
    """Return the posterior means under a beta prior fitted by maximum likelihood."""

    def loss(x):
        return -stats.betabinom.logpmf(deaths, births, *np.exp(x)).sum()

    start = np.log([5, 5 * births.sum() / deaths.sum()])
    a, b = np.exp(optimize.minimize(loss, start, method="Nelder-Mead").x)
    return (a + deaths) / (a + b + births)


def one(counties, seed):
    rng = np.random.default_rng(seed)
    deaths, births = counties[["SID74", "BIR74"]].to_numpy(int).T
    k, alive = rng.binomial(deaths, 0.5), rng.binomial(births - deaths, 0.5)
    half = counties.assign(k=k, alive=alive)
    fit = sb.geocopula("k + alive ~ 1", half).fit("none", n_jobs=1)
    rates = {
        "kriging": fit.krige(half, n_jobs=1)["mean"],
        "beta-binomial": beta_binomial(k, k + alive),
        "one rate": k.sum() / (k + alive).sum(),
    }
    rest = deaths - k, births - k - alive
    return {name: -stats.binom.logpmf(*rest, p).sum() for name, p in rates.items()}


def main(folder, count):
    warnings.simplefilter("ignore")
    counties = geopandas.read_file(Path(folder) / "nc_sids.geojson")
    scores = pd.DataFrame([one(counties, seed) for seed in range(int(count))])
    gap = scores["kriging"] - scores["beta-binomial"]
    print(scores.mean().round(1).to_dict(), f"gap {gap.mean():.2f} +- {gap.sem():.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
