"""Picks of one path, shot twice or both ways. How far they disagree is an estimate of sigma."""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo._errors import warn
from tomo.inversion.robust import MEDIAN
from tomo.workflows.options import Request
from tomo.workflows.summary import Summary
from tomo.workflows.surveys.layout import Layout

_FEWEST = 10  # differences, which give sigma to about a quarter
_MOST_COPIES = 0.75  # of the differences. Picks in whole samples often agree by chance


class Repeats(NamedTuple):
    #: The picks beyond the first of each path, and those of them that run against it.
    repeated: int
    reversed: int
    #: Of the difference between two picks of one path.
    rms: float
    #: The same for the bulk of them, by their median.
    typical: float
    are_copies: bool

    @classmethod
    def of(cls, values: Array, ends: Array) -> Self | None:
        """`ends` numbers each pick's two sensors."""
        used = ~np.ma.getmaskarray(values)
        times, own = np.ma.compressed(values), ends[:, used].astype(np.int64)
        sources, paths = own[0], _paths(own)
        order = np.argsort(paths, kind="stable")
        is_first = np.diff(paths[order], prepend=-1) != 0
        if is_first.all():
            return None
        # Helmert's contrasts: each pick against the mean of those before it. They are independent,
        # and their mean square is the pooled variance.
        firsts = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
        shifts = times[order] - times[order[firsts]]
        sums = np.cumsum(shifts) - shifts
        before = (np.arange(len(order)) - firsts)[~is_first]
        means = (sums - sums[firsts])[~is_first] / before
        sizes = abs(shifts[~is_first] - means) * np.sqrt(2 * before / (before + 1))
        is_copy = sizes <= 1e-9 * abs(times).max()
        rms = float(np.mean(sizes**2) ** 0.5)
        return cls(
            repeated=len(sizes),
            reversed=int(np.count_nonzero(sources[order] != sources[order[firsts]])),
            rms=rms,
            typical=rms if is_copy.mean() > 0.25 else float(np.median(sizes)) / MEDIAN,
            are_copies=bool(is_copy.mean() > _MOST_COPIES),
        )

    def sigma(self, *, robust: bool) -> float | None:
        """Least squares must allow for the wrong picks, and a robust misfit must not."""
        if self.are_copies or self.repeated < _FEWEST:
            return None
        return float(f"{(self.typical if robust else self.rms) / 2**0.5:.4g}")

    @property
    def has_outliers(self) -> bool:
        """Whether the bulk agrees better than chance lets it among Gaussian errors."""
        least = (0.8 - 2.5 / self.repeated**0.5) * self.rms
        return not self.are_copies and self.typical < least

    def in_words(self, unit: str) -> str:
        counts = {"reciprocal": self.reversed, "repeated": self.repeated - self.reversed}
        picks = " and ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
        picks += " picks" if self.repeated > 1 else " pick"
        if self.are_copies:
            return f"{picks}, taken for copies as the times agree"
        line = f"{picks}, off by {self.rms:.3g}{f' {unit}'.rstrip()} RMS"
        return line + f", but most by about {self.typical:.3g}" * self.has_outliers


def _without_statics(values: Array, ends: Array) -> Repeats | None:
    """Less what a sensor adds as a source and not as a receiver. None if no difference is left."""
    from scipy.sparse.csgraph import connected_components
    from scipy.sparse.linalg import lsqr

    used = np.flatnonzero(~np.ma.getmaskarray(values))
    count, own = int(ends.max()) + 1, ends[:, used].astype(np.int64)
    _, paths, sizes = np.unique(_paths(own), return_inverse=True, return_counts=True)
    rows, ones = np.arange(len(used)), np.ones(len(used))
    by_path = sparse.csr_array((ones, (rows, paths)))
    by_source = sparse.csr_array((ones, (rows, own[0])), (len(used), count))
    columns = by_source - by_path @ (sparse.diags_array(1 / sizes) @ (by_path.T @ by_source))
    statics = lsqr(columns, np.ma.compressed(values), atol=1e-12, btol=0)[0]
    # Sensors that reciprocal picks join are known only against each other.
    fitted = count - connected_components(abs(columns).T @ abs(columns), directed=False)[0]
    rest = Repeats.of(values - statics[ends[0]], ends)
    if not rest or (left := rest.repeated - fitted) <= 0:
        return None
    more = (rest.repeated / left) ** 0.5
    return rest._replace(repeated=left, rms=more * rest.rms, typical=more * rest.typical)


def _paths(ends: Array) -> Array:
    return ends.min(axis=0) * (ends.max() + 1) + ends.max(axis=0)


def sigma_with_repeats(summary: Summary, layout: Layout, given: Any, request: Request) -> Any:
    """The `given` sigma, or else the estimate. A weight that the user fixed keeps its meaning."""
    picks, options = layout.surveyed, request.solving
    if not (repeats := Repeats.of(picks.values, layout.ends)):
        return given
    facts = {"count": repeats.repeated, "reciprocal": repeats.reversed, "rms": repeats.rms}
    summary.add("repeats", repeats.in_words(picks.time_unit), repeats=facts)
    # A surface wave errs by how it strays from its great circle, which it does again each time.
    if given is not None or options.data_covariance is not None or layout.is_map:
        return given
    if request.terms.statics and repeats.reversed:  # they are no part of the noise then
        repeats = _without_statics(picks.values, layout.ends) or repeats
    is_robust = options.spelled().get("misfit", "2") != "2"
    if (estimate := repeats.sigma(robust=is_robust)) is None:
        return None
    size = f"{estimate:g} {picks.time_unit}".rstrip()
    if options.fixes_a_penalty:
        summary.add("sigma", f"none; the repeats suggest {size}, which --sigma {estimate:g} uses")
        return None
    summary.add("sigma", f"{size} (estimated from the repeats)", sigma=estimate)
    summary.settings["sigma"] = f"{estimate:g}"
    if repeats.has_outliers and not is_robust:
        warn(
            "a few repeated picks disagree far more than the rest, so some are wrong and sigma is "
            "large; --misfit huber resists them, and --residuals lists them"
        )
    return estimate
