"""Draw the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import statsmodels_spatialbinary as sb

data = sb.datasets.make_forest()
res = sb.ibee("tree92 ~ tree64 + alt + ns_slope", data, coords=["x", "y"]).fit()
figure, axes = plt.subplots(1, 3, figsize=(12.5, 3.6), layout="constrained")
res.plot_map("observed", axes[0])
res.plot_map("fitted", axes[1])
res.plot_effect("ns_slope", axes[2], by="tree64")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=75)
