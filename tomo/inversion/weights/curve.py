"""The trade-off along which a weight was chosen."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tomo._checks import Array, Record


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightCurve:
    """How a weight given as "auto" was chosen. `tomo.curve_figure` draws it.

    Attributes
    ----------
    name : str
        "damp", "smooth" or "tv".
    rule : str
        The rule that chose.
    chosen : float
        The weight, to four digits, so that giving it again repeats the result.
    found : bool
        False if the rule has no answer, so that `chosen` is only the closest.
    weights : ndarray
        Those that were looked at, ascending. The other arrays have a value for each.
    chi2 : ndarray
        The mean squared residual over sigma.
    penalty : ndarray
        ‖W δ‖, ‖D δ‖ or the total variation, without the weight.
    score : ndarray
        What the rule looks at: χ², the cross-validation's error, the L-curve's curvature, or
        −2 ln of the evidence.
    target_chi2 : float
        What the discrepancy principle aimed at: 1, or the noise's estimated variance over sigma²
        if χ² = 1 would fit noise.
    doubt : str
        Why the weight may fit noise or be far too heavy, as a warning has said. Usually empty.
    """

    name: str
    rule: str
    chosen: float
    found: bool
    weights: Array = field(repr=False)
    chi2: Array = field(repr=False)
    penalty: Array = field(repr=False)
    score: Array = field(repr=False)
    target_chi2: float = field(default=1.0, repr=False)
    doubt: str = field(default="", repr=False)


class Chosen(NamedTuple):
    """A curve, and the search's model at its choice if it has one. A solve may start there."""

    curve: WeightCurve
    model: Array | None = None

    def record(self) -> Record:
        return vars(self.curve) | ({} if self.model is None else {"model": self.model})

    @classmethod
    def of(cls, record: Record) -> "Chosen":
        fields = dict(record)
        model = fields.pop("model", None)
        return cls(curve_from(fields), model)


def chosen_chi2(curve: WeightCurve) -> float:
    return float(np.interp(curve.chosen, curve.weights, curve.chi2))


def curve_from(record: Record) -> WeightCurve:
    """From its own fields as arrays."""
    return WeightCurve(**{k: v if np.ndim(v) else np.asarray(v).item() for k, v in record.items()})


def rounded(weight: float) -> float:
    """To four digits, so that the printed weight repeats the result."""
    return float(f"{weight:.4g}")
