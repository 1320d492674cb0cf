"""Draw varying.png, from the simulated example of the page on varying effects."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import statsmodels_spatialbinary as sb

rng, xy = np.random.default_rng(0), ["x", "y"]
cells = sb.datasets.make_forest()[xy]
cells = cells.assign(shade=rng.normal(size=6000), soil=rng.normal(size=6000))
slope = 0.5 + 0.6 * np.sin(cells.x / 130) * np.cos(cells.y / 170)
cells["tree"] = slope * cells.shade + 0.3 * cells.soil + rng.normal(size=6000) > 0
res = sb.ibee("tree ~ shade + soil", cells, xy).fit()

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
maps = {"True": slope, "Estimated": res.local_effects("shade")["estimate"]}
for ax, (title, values) in zip(axes, maps.items()):
    res.plot_map(values.rename("Coefficient of shade"), ax)
    ax.images[0].set_clim(slope.min(), slope.max())
    ax.set_title(title)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
