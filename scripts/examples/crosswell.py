"""A cross-well survey resolves layers, but not lateral change."""

import numpy as np
from matplotlib.figure import Figure

import tomo

grid, depths = tomo.Grid((20, 20), origin=0), np.linspace(0.4, 19.6, 25)
rays = tomo.Rays.crosswell(depths, depths, separation=20)
A, weights = tomo.projector(grid, rays), {"sigma": 0.02, "damp": 30}
random, maps, errors = np.random.default_rng(0), {}, {}

for name, low, high in ("layer", (0, 8), (20, 12)), ("dyke", (8, 0), (12, 20)):
    anomaly = tomo.Phantom.box(low, high, 0.2)
    delays = anomaly.integrals(rays) + random.normal(0, 0.02, len(rays))
    truth, found = anomaly.sample(grid), tomo.solve(A, delays, **weights).model
    maps[f"a {name}"], maps[f"the {name}, inverted"] = truth, found
    errors[name] = np.linalg.norm(found - truth) / np.linalg.norm(truth)
    print(f"the {name} comes back with an error of {errors[name]:.0%}")

quality = tomo.appraise(A, **weights)
maps["resolution"], maps["posterior deviation"] = quality.resolution, quality.posterior_std
maps["point spread"] = tomo.point_spread(A, (10, 10), **weights)
maps["checkerboard test"] = tomo.checkerboard_test(A, 4, **weights).recovered

figure = Figure((14, 6), layout="constrained")
for k, (panel, title) in enumerate(zip(figure.subplots(2, 4).flat, maps, strict=True)):
    limits = {"vmin": -0.02, "vmax": 0.22} if k < 4 else {}
    figure.colorbar(panel.imshow(maps[title].T, extent=(0, 20, 20, 0), **limits))
    panel.set(title=title, xlabel="x", ylabel="z")
figure.savefig("crosswell.png")
