"""A vertical profile requires its slow zone only if the picks are good."""

import numpy as np
from matplotlib.figure import Figure

import tomo

grid, rays = tomo.Grid(40, origin=0), tomo.Rays.vertical_profile(np.linspace(1, 40, 78))
(depth,), (faces,) = grid.centers, grid.edges
background = 1 / (1 + 0.015 * depth)  # ms/m, of a velocity that grows with depth
slow_zone = tomo.Phantom.box(17, 24, 0.15)
times = tomo.travel_times(grid, rays, slowness=background) + slow_zone.integrals(rays)
noise = np.random.default_rng(0).standard_normal(len(rays))
noise *= 0.95 / noise.std()  # so that the true model fits at both levels

figure, reversals = Figure((9, 6), layout="constrained"), {}
for panel, sigma in zip(figure.subplots(1, 2, sharex=True), (0.3, 1.0), strict=True):
    solution = tomo.natural_solution(
        tomo.projector(grid, rays),
        times + sigma * noise,
        target_chi2=1,
        sigma=sigma,
        reference=background,
    )
    velocity, deviation = 1 / solution.model, np.sqrt(solution.variance) / solution.model**2
    reversals[sigma] = np.max(np.maximum.accumulate(velocity) - velocity)
    print(f"σ = {sigma} ms: rank {solution.rank}, velocity falls by {reversals[sigma]:.2f} km/s")

    true = 1 / (background + slow_zone.sample(grid))
    panel.stairs(true, faces, orientation="horizontal", baseline=None, color="k", label="true")
    panel.plot(velocity, depth, label=f"{solution.rank} singular vectors, ± noise")
    panel.fill_betweenx(depth, velocity - deviation, velocity + deviation, alpha=0.3)
    panel.set(title=f"σ = {sigma} ms", xlabel="velocity (km/s)", ylabel="depth (m)", ylim=(40, 0))
    panel.legend()
figure.savefig("vertical_profile.png")
