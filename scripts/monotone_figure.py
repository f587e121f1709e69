"""Draw docs/monotone.png from two fits to simulated house prices.

usage: python scripts/monotone_figure.py
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import expit

import spqr

rng = np.random.default_rng(0)
X = pd.DataFrame({"area": rng.lognormal(4.8, 0.4, 600), "age": rng.uniform(0, 80, 600)})


def median_price(houses):
    """It rises where there is room for another bedroom, and is level in between."""
    bedrooms = expit((houses["area"] - 85) / 5) + expit((houses["area"] - 150) / 5)
    return (160 + 100 * bedrooms) * np.exp(-houses["age"] / 300)


price = median_price(X) * rng.lognormal(0, 0.12, 600)
house = pd.DataFrame({"area": np.linspace(30, 400, 300), "age": 40})

figure = Figure(figsize=(9, 3.5), layout="constrained")
fits = {"Free": None, 'monotonic_cst={"area": 1, "age": -1}': {"area": 1, "age": -1}}
for ax, (title, directions) in zip(figure.subplots(1, 2, sharey=True), fits.items(), strict=True):
    model = spqr.AdaptiveSPQR(monotonic_cst=directions, random_state=0).fit(X, price)
    quantiles = model.predict_quantiles(house, [0.1, 0.5, 0.9])
    falling = np.where(np.gradient(quantiles, axis=0) < -1e-9, quantiles, np.nan)
    ax.scatter(X["area"], price, s=7, color="0.75", linewidths=0)
    ax.plot(house["area"], median_price(house), "k:", linewidth=1, label="true median")
    ax.plot(house["area"], quantiles, color="C0")[0].set_label("quantiles 0.1, 0.5 and 0.9")
    ax.plot(house["area"], falling, color="C3", linewidth=2.5)[0].set_label("where they fall")
    ax.set_title(title, loc="left", fontweight="bold", fontsize=11)
    ax.set_xlabel("area (m²)")
    ax.spines[["top", "right"]].set_visible(False)
figure.axes[0].set_ylabel("price at age 40 (thousands)")
figure.axes[0].legend(frameon=False, loc="lower right")

figure.savefig(Path(__file__).parents[1] / "docs" / "monotone.png", dpi=125)
