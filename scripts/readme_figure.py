"""Draw docs/figure.png from a fit to the paper's simulation.

usage: python scripts/readme_figure.py
"""

from pathlib import Path

from matplotlib.figure import Figure

import spqr
from spqr import plots
from spqr.explain.ale import ale

X, y = spqr.simulate(2000, random_state=0)
sampler = {"iterations": 1000, "warmup": 250, "thin": 5, "chains": 2}
model = spqr.SPQR("mcmc", y_range=(0, 1), random_state=0, **sampler).fit(X, y)

figure = Figure(figsize=(12.3, 3.5), layout="constrained")
fan, densities, interaction = figure.subplots(1, 3)
plots.fan(model, X, y, "x1", ax=fan)
for name, value in {"A": 0.2, "B": 0.5, "C": 0.7}.items():
    plots.pdf(model, [value, value, 0.5], label=f"Row {name}", ax=densities)
plots.ale(ale(model, X, ("x1", "x2"), 0.5), ax=interaction)
titles = "Quantiles along a feature", "A density for every row", "How two features interact"
for ax, title in zip((fan, densities, interaction), titles, strict=True):
    ax.set_title(title, loc="left", fontweight="bold", fontsize=11)

figure.savefig(Path(__file__).parents[1] / "docs" / "figure.png", dpi=125)
