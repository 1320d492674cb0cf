"""How often the Wald, score and likelihood-ratio tests reject a true null at 5%."""

from designs import COORDS, DESIGNS, FORMULA, covariates, parser, replicate

import statsmodels_spatialbinary as sb

IDLE = ["idle_smooth", "idle_noise"]


def one(seed):
    design = DESIGNS["48 x 48"]
    idle = covariates(design.coords, seed=2)[["noise", "smooth"]].add_prefix("idle_")
    data, records = design.draw(seed).join(idle), []
    for model in ("iee", "ibee", "pairwise_probit"):
        create = getattr(sb, model)
        small = create(FORMULA, data, COORDS).fit("none", n_jobs=1)
        fit = create(" + ".join([FORMULA, *IDLE]), data, COORDS).fit(n_jobs=1)
        pvalues = {"Wald": fit.wald_test(", ".join(IDLE)).pvalue}
        pvalues |= {f"Wald, {name} alone": fit.pvalues[name] for name in IDLE}
        if model == "pairwise_probit":
            pvalues["ratio"] = fit.compare_lr_test(small).pvalue
        else:
            pvalues["score"] = fit.compare_score_test(small)["p-value"]
        records += [
            {"model": model, "test": k, "rejects": p < 0.05} for k, p in pvalues.items()
        ]
    return records


if __name__ == "__main__":
    results = replicate(one, parser(__doc__, 2000).parse_args())
    print(results.pivot_table("rejects", "test", "model").round(3))
