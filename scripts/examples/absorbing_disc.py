"""The exact absorption model removes the bias of its linearization on a strong absorber."""

import numpy as np
from matplotlib.figure import Figure

import tomo

grid = tomo.Grid((48, 48), 1 / 48)
scan = tomo.ParallelBeam(degrees=np.arange(0, 180, 2), bins=96, pitch=1 / 96)
disc, A = tomo.Phantom.ellipsoid((0, 0), 0.25, value=3), tomo.projector(grid, scan)
counts = np.random.default_rng(0).poisson(1e5 * np.exp(-disc.integrals(scan)))
drop = tomo.xray_data(counts, flat=1e5, observable="drop")

images = {
    "true": disc.sample(grid, oversample=4),
    "linearized": tomo.solve(A, drop, smooth=1e-3).model,
    "exact": tomo.gauss_newton(tomo.Absorption(A), drop, start=0, smooth=1e-3).model,
}
centers = {name: image[18:30, 18:30].mean() for name, image in images.items()}

figure = Figure((14, 3.4), layout="constrained")
*panels, profile = figure.subplots(1, 4)
for panel, (name, image) in zip(panels, images.items(), strict=True):
    print(f"{name}: attenuation {centers[name]:.2f} in the middle")
    shown = panel.imshow(image, vmin=0, vmax=3.2, extent=(-0.5, 0.5, -0.5, 0.5))
    panel.set(title=name, xlabel="X", ylabel="Y")
    profile.plot(grid.centers[1], image[24], label=name)
figure.colorbar(shown, label="attenuation")
profile.set(title="middle row", xlabel="X")
profile.legend()
figure.savefig("absorbing_disc.png")
