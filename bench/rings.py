"""Rings and drift: the images' errors, and how often the warnings are right.

`errors` compares with Algotom's remove_all_stripe, if it is installed. `rates DRAWS` counts.
"""

import re
import sys
import warnings
from collections import Counter

import numpy as np

import tomo

disc = tomo.Phantom.ellipsoid


def stripes(random, views, bins):
    gain = 1 + 0.01 * random.standard_normal(bins)
    bad = random.choice(np.arange(bins // 6, 5 * bins // 6), max(bins // 40, 1), replace=False)
    gain[bad] += random.choice([-0.05, 0.05], len(bad))
    return gain


def one_bin(random, bins):
    return np.arange(bins) == random.integers(bins // 4, 3 * bins // 4)


#: What the flat field does not know of, and the flag that a warning should name.
FAULTS = {
    "none": (lambda random, views, bins: 1, None),
    "stripes of 1 %": (stripes, "--rings"),
    "one bin off by 10 %": (lambda r, views, bins: 1 + 0.1 * one_bin(r, bins), "--rings"),
    "one bin flickers by 20 %": (
        lambda r, views, bins: np.exp(0.2 * r.standard_normal((views, 1)) * one_bin(r, bins)),
        "--rings",
    ),
    "the beam fades by 10 %": (lambda r, views, _: np.linspace([1], [0.9], views), "--air"),
    "the beam flickers by 3 %": (lambda r, views, _: r.normal(1, 0.03, (views, 1)), "--air"),
}


def random_scan(seed, fault):
    """Parallel or fan, over 120° to 360°, with 10⁴ to 10⁶ photons or no noise."""
    random = np.random.default_rng(seed)
    bins, views = random.choice([32, 48, 64, 96]), random.choice([30, 60, 90, 180])
    radius = bins * random.choice([random.uniform(0.25, 0.44), 0.8], p=[0.85, 0.15])
    middle, density = random.normal(0, random.choice([0, 0.3, 1.5]), 2), 0.5 / radius
    density *= random.uniform(0.3, 2)
    sample = [
        disc(middle, radius, density),
        disc(middle, radius, density) + disc(middle, 0.85 * radius, -0.8 * density),
        disc(middle, [radius, 0.6 * radius], density, degrees=random.uniform(0, 180)),
        tomo.Phantom.box(middle - 0.65 * radius, middle + 0.65 * radius, density),
    ][random.integers(4)]
    for _ in range(random.integers(6)):
        place, size = random.uniform(-0.45, 0.45, 2) * radius, random.uniform(0.7, 0.2 * radius)
        sample += disc(place, size, density * random.uniform(-0.2, 2))
    degrees = np.arange(views) * random.choice([120, 180, 180, 360]) / views
    center, fan = (bins - 1) / 2 + random.uniform(-1, 1), {}
    if random.random() < 0.3:
        fan = {"source_origin": 3.0 * bins, "source_detector": 6.0 * bins, "pitch": 2.0}
    beam = (tomo.FanBeam if fan else tomo.ParallelBeam)(
        degrees=degrees, bins=bins, center=center, **fan
    )
    photons = random.choice([1e4, 1e5, 1e6, 1e15])
    mean = photons * FAULTS[fault][0](random, views, bins) * np.exp(-sample.integrals(beam))
    return tomo.Scan(random.poisson(mean), degrees=degrees, flat=photons, **fan), center


def rates(draws=100):
    flags, misfits = ("; --rings", "; --air", "axis is given|seems to", "times the noise"), 0
    print("| Fault | names `--rings` | names `--air` | doubts the axis or the angles |")
    print("|---|---|---|---|")
    for fault in FAULTS:
        heard, count = Counter(), int(draws) * (5 if fault == "none" else 1)
        for seed in range(count):
            scan, center = random_scan(seed, fault)
            # Only a fit has a misfit. The other warnings do not depend on the method.
            method = None if fault == "none" and seed % 5 == 0 else "fbp"
            said = tomo.reconstruct(scan, center=center, method=method).summary["warnings"]
            heard.update(flag for flag in flags if re.search(flag, "\n".join(said)))
        print(f"| {fault} |", *(f"{heard[flag]} of {count} |" for flag in flags[:3]))
        misfits += heard[flags[3]]
    print(f"\n{misfits} of {draws} fits of clean scans warn of their misfit.")


def errors(bins=256, views=360):
    """Of a centred cylinder with three inclusions, which absorbs a third of 10⁶ photons."""
    bins, views, random = int(bins), int(views), np.random.default_rng(0)
    unit, degrees = bins / 100, np.arange(views) * 180 / views
    sample = disc((0, 0), 40 * unit, 0.005 / unit)
    for y, x, radius, value in (-9, 14, 9, 2.5), (5, -17, 6, -2.5), (21, 3, 4, 5):
        sample += disc((y * unit, x * unit), radius * unit, value / 1000 / unit)
    fine = tomo.ParallelBeam(degrees=degrees, bins=4 * bins, pitch=0.25)
    lines = sample.integrals(fine).reshape(views, bins, 4).mean(axis=2)
    truth = sample.sample(tomo.Grid((4 * bins,) * 2, 0.25)).reshape(bins, 4, bins, 4).mean((1, 3))
    x = np.arange(bins) - (bins - 1) / 2
    seen = np.hypot(x, x[:, None]) < bins / 2 - 2

    def error(integrals, **options):
        scan = tomo.Scan(integrals, degrees=degrees)
        image = tomo.reconstruct(scan, center=(bins - 1) / 2, **options).model[0]
        return f"{np.linalg.norm((image - truth)[seen]) / np.linalg.norm(truth[seen]):.3f} |"

    print("| Fault | As it is | With the flag | And `--tv auto` | Algotom |\n|---|---|---|---|---|")
    for fault, (gain, flag) in FAULTS.items():
        data = -np.log(random.poisson(1e6 * gain(random, views, bins) * np.exp(-lines)) / 1e6)
        asked = {flag[2:]: True} if flag else {"rings": True, "air": True}
        row = error(data), error(data, **asked), error(data, tv="auto", **asked)
        peer = after_algotom(data) if "rings" in asked else None
        print(f"| {fault} |", *row, "|" if peer is None else error(peer, method="fbp"), flush=True)


def after_algotom(integrals):
    try:
        from algotom.prep.removal import remove_all_stripe
    except ImportError:
        return None
    return -np.log(remove_all_stripe(np.exp(-integrals).astype(np.float32)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tomo.TomoWarning)
    name, *arguments = sys.argv[1:] or ["errors"]
    {"errors": errors, "rates": rates}[name](*arguments)
