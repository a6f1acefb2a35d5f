"""Why an iteration stopped."""

from enum import StrEnum


class Reason(StrEnum):
    """Each member equals its name in lower case."""

    #: The tolerance is met, to the rounding of the true residual.
    TOLERANCE = "tolerance"
    #: With tol=0: the answer is as good as the precision allows.
    PRECISION = "precision"
    #: χ² has fallen to its target.
    CHI2 = "chi2"
    #: The limit on iterations came first.
    MAX_ITER = "max_iter"
    #: The callback asked to stop.
    CALLBACK = "callback"
    #: No progress is possible, and the tolerance is not met.
    STALLED = "stalled"
    #: The residual grows without limit.
    DIVERGED = "diverged"


CONVERGED = frozenset({Reason.TOLERANCE, Reason.PRECISION, Reason.CHI2})
