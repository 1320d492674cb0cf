"""
Write the saved results that later releases must still open.

Run this once for each new format version, and never overwrite an older file.
"""

import pickle
import sys
from pathlib import Path

import statsmodels.api as sm

sys.path.insert(0, str(Path(__file__).parents[1]))
from helpers import MODELS, XY, build, village_data

import statsmodels_spatialbinary as sb


def main():
    data = village_data(30, 4)
    right = "center(a) + C(kind) + np.exp(b)"
    fits = {name: build(name, data, right, offset="shift").fit() for name in MODELS}
    family, corr = sm.families.NegativeBinomial(alpha=1), sb.Matern()
    fits["counts"] = sb.geocopula(
        "burst ~ a", data, XY, family=family, corr=corr, groups="village"
    ).fit()
    data = data.assign(
        year=data.index % 4, field=data["village"] % 2, w=1 + data.index % 3
    )
    nested = sb.Nested(sb.Exponential(range=1), sb.Exponential(sill=0.2, range=8))
    fits["time"] = build("ibee", data, "a + year", time="year").fit()
    fits["replicates"] = build("pairwise_probit", data, "a", replicates="field").fit()
    fits["weights"] = build("nngee", data, "a", weights="w").fit()
    fits["nested"] = build("pairwise_probit", data, "a", corr=nested).fit()
    fits["trials"] = sb.ibee("I(w * event) + I(w + 1 - w * event) ~ a", data, XY).fit()
    fits["cluster"] = build("geocopula", data, "a", cluster_effect=True).fit()
    fits["curves"] = build("ibee", data, "s(a, k=5) + s(b, k=4)").fit()
    fits["stripped"] = build("ibee", data, right).fit()
    fits["stripped"].remove_data()
    records = {
        name: {
            "results": fit,
            "conf_int": fit.conf_int().to_numpy().tolist(),
            "dep_params": fit.dep_params.to_dict(),
            "predict": fit.predict(data[:5]).tolist(),
            "krige": None
            if name == "stripped"
            else fit.krige(data[:5])["mean"].tolist(),
            "upper": None
            if name == "stripped"
            else fit.krige(data[:5], interval=0.9)["upper"].tolist(),
        }
        for name, fit in fits.items()
    }
    path = Path(__file__).with_name(f"format_{sb.SpatialResults.format_version}.pickle")
    with path.open("xb") as file:
        pickle.dump(
            {"new": data[:5].to_dict("list"), "fits": records}, file, protocol=4
        )


if __name__ == "__main__":
    main()
