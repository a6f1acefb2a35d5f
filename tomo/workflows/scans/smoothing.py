"""The default image's smoothing, from the spectra of the sample and of the noise.

On a complete scan, a penalty on differences of order n is a window on back-projection's ramp:
1 / (1 + strength · f · (2 sin πf)²ⁿ) at f cycles a bin. So each strength's error can be predicted
without a solve. The strongest that is considered blurs no more than the Hann window.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.ndimage import median_filter, uniform_filter

from tomo._checks import Array, Record
from tomo.direct.gaps import filled
from tomo.inversion.formulation import Formulation
from tomo.inversion.robust import Misfit, deviation
from tomo.inversion.weights.curve import rounded
from tomo.operators.data import Data
from tomo.records.scan import Scan
from tomo.workflows.scans.field_of_view import field_in_bins, is_cone, pixel_at_axis
from tomo.workflows.scans.noise import jitter

_LIGHTEST = 0.25  # less would show the cells' own mismatch with the sample
#: As sharp as the Hann window, and as a cell's mean. The second order then lets less noise through.
_AS_HANN, _AS_A_MEAN = 2.7, 1.1
DENSE = 0.65  # views for each cell across the field
_SPARSE, _SPARSE_POWER = 0.55, 1.65  # fewer views blur the image themselves; fitted to phantoms
_FINEST = 0.4  # cycles a bin, above which a sinogram holds mostly noise and aliasing
_BLURRED = 2.0  # with few views, the most that noise is taken to exceed that level elsewhere
_ALONG_AXIS = 0.3  # a cone's smoothing from slice to slice
_ROBUST = 0.3  # a robust fit also distrusts the rays along an edge, which smoothing would then blur
_STARVED = 3.0  # times the usual variance, beyond which a count is trusted less


class Smoothing(NamedTuple):
    weight: float
    order: int
    darkest: float  # the largest integral that has its full weight

    @classmethod
    def chosen(
        cls,
        scan: Scan,
        center: float,
        cell: float,
        sinograms: Sequence[Array],
        given: Formulation,
        sigma: Any,
        *,
        is_brief: bool,
    ) -> "Smoothing":
        """For the least error in the image, as predicted from some rows."""
        misfit = Misfit.checked(given.misfit, errors_known=sigma is not None)
        # A solve to the minimum takes far fewer iterations with first differences.
        orders = [1, 2] if is_brief and given.smooth_order == 1 else [given.smooth_order]
        sinograms = [_without_outliers(one) for one in sinograms] if misfit else sinograms
        power, noise = np.mean([_spectra(sinogram) for sinogram in sinograms], axis=0)
        # In a half acquisition, only half of the views see a cell.
        across, pixel = field_in_bins(scan, center), pixel_at_axis(scan)
        views = np.mean([one.size for one in sinograms]) / across
        finest = power[int(2 * _FINEST * len(power)) :].mean()
        if views < DENSE * across:  # the sample itself then changes much from view to view
            noise = noise.clip(max=_BLURRED * finest)
        stripes = float(np.mean([_stripe_variance(sinogram) for sinogram in sinograms]))
        aliasing = max(finest - stripes - noise.mean(), 0)
        are_counts = scan.detector.flat is not None and sigma is None and not misfit
        darkest, kept = _starvation(sinograms, aliasing) if are_counts else (np.inf, 1.0)
        signal, noise = (power - stripes - noise).clip(0), kept * noise + aliasing

        detail = max(cell, pixel)
        strength, order = _least_error(
            signal, noise, stripes, views / across, detail / pixel, orders
        )
        square = strength * views / (np.pi * pixel) * cell**2 * detail ** (2 * order + 1)
        square *= cell / pixel if is_cone(scan) else 1
        usual = 1.0 if sigma is None else usual_sigma(sigma)
        if misfit:
            square *= _ROBUST * misfit.stiffness(np.sqrt(noise.mean()) / usual or 1.0)
        return cls(rounded(np.sqrt(square) / usual), order, darkest)

    @classmethod
    def of(cls, record: Record) -> "Smoothing":
        return cls(float(record["weight"]), int(record["order"]), float(record["darkest"]))

    def added_to(self, given: Formulation, scan: Scan) -> Formulation:
        if is_cone(scan) and given.axis_weights is None:
            given = replace(given, axis_weights=[_ALONG_AXIS, 1, 1])
        return replace(given, smooth=self.weight, smooth_order=self.order)

    def weighted(self, data: Data, integrals: Array) -> Data:
        """By Poisson's law, where few photons came through. `integrals` are (view, row, bin)."""
        if not integrals.max() > self.darkest:
            return data
        # A count's own noise must not set its weight, or the image would be biased.
        expected = uniform_filter(filled(integrals, across_rows=False)[0], (1, 1, 5))
        return data.with_weights(np.exp((self.darkest - expected).clip(-20, 0) / 2).reshape(-1))


def _without_outliers(sinogram: Array) -> Array:
    typical = median_filter(sinogram, 3, mode="nearest")
    far = abs(sinogram - typical) > 5 * deviation(np.diff(sinogram))
    return np.where(far, typical, sinogram)


def usual_sigma(sigma: Any) -> float:
    """A sigma that is unusable is refused with the data, by name."""
    values: Array = np.ma.filled(np.ma.asarray(sigma, float), np.nan)
    values = values[(values > 0) & (values < np.inf)]
    return float(np.median(values)) if values.size else 1.0


def _least_error(
    signal: Array, noise: Array, stripes: float, views: float, width: float, orders: Sequence[int]
) -> tuple[float, int]:
    """The strength and the order, given a view's spectra and the `views` for each bin across.

    The finest detail is `width` bins wide, and sets the unit of frequency.
    """
    f = np.arange(len(signal)) / (2 * len(signal))
    noise = noise * np.pi**2 * f / (4 * views) + stripes  # more views do not average those out
    f = f[f * width < 0.5] * width
    signal, noise = signal[: len(f)], noise[: len(f)]

    def error(choice: tuple[float, int]) -> float:
        window = 1 / (1 + choice[0] * f * (2 * np.sin(np.pi * f)) ** (2 * choice[1]))
        return float(f @ ((1 - window) ** 2 * signal + window**2 * noise))

    # Back-projection blurs by its window, and by the mean over a cell that is wider than a bin.
    heaviest = _AS_A_MEAN + (_AS_HANN - _AS_A_MEAN) / width**4
    strengths = np.geomspace(min(_LIGHTEST * width, heaviest), heaviest, 12) / width**2
    strengths *= min(views * width / _SPARSE, 1) ** _SPARSE_POWER
    return min(product(strengths.tolist(), orders), key=error)


def _stripe_variance(sinogram: Array) -> float:
    """Of what each bin adds to all of its views. A round sample's few edges do not count."""
    if sinogram.shape[1] < 5:
        return 0.0
    rough = deviation(jitter(sinogram.mean(axis=0, dtype=float)))
    return max(rough**2 - np.mean(jitter(sinogram) ** 2) / len(sinogram), 0.0)


def _spectra(sinogram: Array) -> list[Array]:
    """Of the views, and of their noise, which a detector may blur."""
    both = sinogram, jitter(sinogram)
    return [np.mean(dct(views.astype(float), norm="ortho") ** 2, axis=0) for views in both]


def _starvation(sinograms: Sequence[Array], aliasing: float) -> tuple[float, float]:
    """The integral beyond which counts are starved, and the share of noise that weights leave."""
    noise = np.concatenate([jitter(one) for one in sinograms])
    depth = np.concatenate(
        [uniform_filter(one, 3)[2:-2] if len(one) > 4 else one for one in sinograms]
    ).clip(0, 30)
    growth = np.exp(depth, dtype=float)  # of a count's variance
    open_beam = deviation(noise / np.sqrt(growth)) ** 2
    if not open_beam:
        return np.inf, 1.0
    usual = np.median(growth[depth >= depth.mean() / 2])
    limit = _STARVED * (usual + aliasing / open_beam)
    return float(np.log(limit)), float(growth.clip(max=limit).mean() / growth.mean())
