"""Tables 1 and 2 of Heagerty and Lele (1998), with 10 x 10 windows."""

import numpy as np
import pandas as pd
from designs import exponential, lattice, parser, replicate
from scipy import special

import statsmodels_spatialbinary as sb

# For each (sill, rho): the published mean, SD and mean standard error.
PUBLISHED = {
    (0.8, 0.6): [
        [-0.511, 0.176, 0.132],
        [0.755, 0.110, 0.091],
        [0.855, 1.056, 1.228],
        [0.566, 0.443, 0.363],
    ],
    (0.6, 0.4): [
        [-0.487, 0.095, 0.082],
        [0.766, 0.106, 0.093],
        [0.688, 1.009, 1.061],
        [0.355, 0.594, 0.523],
    ],
}
NAMES = ["intercept", "slope", "sill", "rho"]


def one(seed, sill, rho):
    rng, coords = np.random.default_rng(seed), lattice(24, 24)
    exog = np.column_stack([np.ones(576), rng.uniform(-1, 1, 576)])
    y = sb.simulate(
        special.ndtr(exog @ [-0.5, 0.75]), coords, exponential(sill, rho), rng=rng
    )
    fit = sb.PairwiseProbit(y, exog, coords, max_dist=5).fit(
        window=10, calibrate=False, n_jobs=1
    )
    *beta, sill, scale = fit.params
    sigma, rho = np.sqrt(sill), np.exp(-1 / scale)
    # The paper gives SDs and errors of logit(sigma) and logit(rho).
    slopes = [1, 1, 1 / (2 * sill * (1 - sigma)), 1 / (scale**2 * (1 - rho))]
    columns = (
        NAMES,
        [*beta, sill, rho],
        [*beta, special.logit(sigma), special.logit(rho)],
        fit.bse * slopes,
    )
    return [
        dict(zip(["name", "estimate", "scaled", "error"], row)) for row in zip(*columns)
    ]


if __name__ == "__main__":
    options = parser(__doc__, 500).parse_args()
    for truth, published in PUBLISHED.items():
        groups = replicate(one, options, *truth).groupby("name", sort=False)
        ours = groups.agg(
            mean=("estimate", "mean"), sd=("scaled", "std"), se=("error", "mean")
        )
        theirs = pd.DataFrame(published, NAMES, ours.columns)
        print(f"\nsill, rho = {truth}")
        print(pd.concat({"ours": ours, "published": theirs}, axis=1).round(3))
