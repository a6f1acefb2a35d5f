"""Menke's gravity problem: four singular vectors fit the data, and a prior decides the rest."""

import numpy as np
from matplotlib.figure import Figure

import tomo

grid = tomo.Grid((20, 20), origin=(0, 5))
x, z = np.meshgrid(*grid.centers, indexing="ij")
stations = np.linspace(0, 20, 40)
pull = z.ravel() / np.hypot(stations[:, None] - x.ravel(), z.ravel()) ** 3  # downwards
A = tomo.as_operator(pull, grid)

# The prior: each cell of the top half is 1 more than twice its match in the bottom half.
H = np.kron(np.eye(20), np.hstack([np.eye(10), -2 * np.eye(10)]))
bottom = np.exp(-((x[:, :10] - 8) ** 2 + (z[:, :10] - 9) ** 2) / 18)
truth = np.hstack([1 + 2 * bottom, bottom])
readings = A.project(truth) + np.random.default_rng(0).normal(0, 0.03, 40)

fit = tomo.null_space_prior(A, readings, H, np.ones(200), rank=4, sigma=0.03, prior_sigma=0.1)
variance = fit.variance()
print(f"prior error {fit.prior_error_before:.3g} → {fit.prior_error:.3g}")
print(f"data χ² {fit.chi2_before:.3g} → {fit.chi2:.3g}")

maps = {
    "true density": truth,
    "natural solution": fit.natural,
    "with the prior": fit.model,
    "unseen part of the truth": tomo.split_model(A, truth, rank=4)[1],
    "deviation from the data": np.sqrt(variance.data),
    "deviation from the prior": np.sqrt(variance.prior),
}
figure = Figure((12, 6.5), layout="constrained")
for k, (panel, title) in enumerate(zip(figure.subplots(2, 3).flat, maps, strict=True)):
    limits = {"vmin": -0.5, "vmax": 3.5} if k < 3 else {}
    figure.colorbar(panel.imshow(maps[title].T, extent=(0, 20, 25, 5), **limits))
    panel.set(title=title, xlabel="x", ylabel="z")
figure.savefig("gravity.png")
