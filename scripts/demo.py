"""Fits the paper's simulation, compares the fit with the truth, and writes a report."""

import numpy as np

import spqr

X, y = spqr.simulate(1000, random_state=0)
new_X, new_y = spqr.simulate(1000, random_state=1)
model = spqr.AdaptiveSPQR(random_state=0, save_path="outputs/demo").fit(X, y)
print(model.summary())

tau = np.arange(1, 10) / 10
fitted, true = model.predict_quantiles(new_X, tau), spqr.simulation_quantiles(new_X, tau)
print(f"\nDeciles of one new row\n  fitted {fitted[0].round(2)}\n  true   {true[0].round(2)}")
print(f"RMSE of the deciles over 1,000 new rows: {np.sqrt(np.mean((fitted - true) ** 2)):.3f}")

spqr.write_report(model, new_X, new_y, "outputs/demo/report.html", held_out=True)
print("\nOpen outputs/demo/report.html in a browser.")
