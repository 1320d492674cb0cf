"""How much default standard errors on bighorn_6000 depend on the seed."""

from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from designs import parser, replicate

import statsmodels_spatialbinary as sb

FORMULA = "forest ~ I(elev / 1000) + slope + northness"


def one(seed, fit):
    return [fit.get_robustcov_results(rng=seed, n_jobs=1).bse[:4].to_dict()]


if __name__ == "__main__":
    arguments = parser(__doc__, 30)
    folder = Path(__file__).resolve().parents[3] / "shared" / "data"
    arguments.add_argument("--data", type=Path, default=folder)
    options = arguments.parse_args()
    data = pd.read_csv(options.data / "bighorn_6000.csv")
    for create in (sb.iee, sb.ibee, sb.nngee, sb.pairwise_probit, sb.cross_ratio):
        fit = create(FORMULA, data, ["x", "y"]).fit("none")
        errors = np.log(replicate(one, options, fit).to_numpy())
        gaps = np.expm1([np.abs(a - b).max() for a, b in combinations(errors, 2)])
        print(
            f"{create.__name__:16} SD {errors.std(axis=0, ddof=1).max():.3f}, "
            f"largest gap {gaps.max():.3f}, over 5% {np.mean(gaps > 0.05):.3f}"
        )
