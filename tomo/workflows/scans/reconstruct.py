"""The entry point for scans."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from tomo.io.reading import PathLike, Paths
from tomo.records.result import Result
from tomo.records.scan import Scan
from tomo.workflows.options import Request
from tomo.workflows.scans.reconstruction import reconstruct_scan


def reconstruct(
    scan: Scan | PathLike,
    *,
    center: float | str | None = None,
    tilt: float | str | None = None,
    center_sweep: Any = None,
    size: int | None = None,
    cell: float | None = None,
    rows: Any = None,
    bin: int | None = None,
    rings: bool = False,
    air: bool = False,
    angles: Any = None,
    radians: Any = None,
    flat: Any = None,
    dark: Any = None,
    values: str | None = None,
    axes: Any = None,
    pitch: float | None = None,
    source_origin: float | None = None,
    source_detector: float | None = None,
    damp: float | str | None = None,
    smooth: ArrayLike | None = None,
    tv: ArrayLike | None = None,
    smooth_order: int | None = None,
    axis_weights: ArrayLike | None = None,
    rule: str | None = None,
    sigma: ArrayLike | PathLike | None = None,
    nonnegative: bool = False,
    bounds: Any = None,
    misfit: str | float | None = None,
    prior_covariance: Any = None,
    prior_precision: Any = None,
    data_covariance: Any = None,
    method: str | None = None,
    filter: str | None = None,
    precondition: Any = None,
    tol: float | None = None,
    iterations: int | None = None,
    relaxation: float | None = None,
    blocks: int | None = None,
    normal_equations: bool | str | None = None,
    output: Paths | None = None,
    report: PathLike | None = None,
    curve: PathLike | None = None,
    json: bool = False,
    resume: bool = False,
    checkpoint_every: float | None = None,
    mpi: bool = False,
    split: str | None = None,
    comm: Any = None,
) -> Result:
    """Reconstruct the attenuation from an X-ray scan, choosing whatever is left open.

    This is the command ``tomo reconstruct``, and gives the same numbers. Each keyword is its flag
    of the same name, and takes a Python value or the flag's text. With no weight and no limit
    given, a few iterations refine a back-projection, with a smoothing that suits the noise.

    The work is in float32. Each row of a parallel beam becomes a slice, and 16 are solved at a
    time, so a stack need not fit in memory. A cone is one problem, and must fit.

    Parameters
    ----------
    scan : Scan or Path
        The data, or a file that `read_scan` reads.
    center : float or "auto", optional
        The bin under the axis, counted from 0 before binning. By default it is found.
    tilt : float or "auto", optional
        The axis's lean on the detector in degrees, positive if its bin grows with the row. The
        projections are turned upright, and `center` is then that of the detector's middle row.
    center_sweep : (low, high, step), optional
        In place of the volume, back-project one slice about each of these bins, `high` included.
        A .png `output` shows them side by side.
    size : int, optional
        Cells across a slice. By default one for each bin.
    cell : float, optional
        The cells' side. By default `size` cells span the detector.
    rows : int or slice, optional
        Which of the detector's rows to use.
    bin : int, optional
        Average that many bins, and as many rows.
    rings : bool
        Fit the detector's stripes with the image, and bridge its dead and unsteady bins.
    air : bool
        Fit the beam's level in each view with the image.
    angles, radians : array_like, slice or Path, optional
        The angles in degrees or in radians, in place of the scan's own.
    flat, dark, values, axes, pitch, source_origin, source_detector : optional
        As in `read_scan`, in place of the scan's own.
    damp, smooth, tv : float or "auto", optional
        The weights of the model's size, of roughness and of total variation. "auto" is chosen on
        a row that holds the sample, for all slices.
    sigma : float, array_like or Path, optional
        The standard deviation of the line integrals: one value, or one for each of a slice's.
    smooth_order, axis_weights, rule : optional
        First or second differences; factors on `smooth` and `tv` for each axis; and how "auto"
        chooses. They are as in `solve`.
    nonnegative : bool
        Keep the model at 0 or more.
    bounds : (lower, upper), optional
        On the attenuation. Each is None, a number, an array or a .npy file.
    misfit : "huber" or float, optional
        Resist outliers by Huber's misfit, or by a power from 1 to 2.
    prior_covariance : tuple, Covariance, matrix or Path, optional
        A Gaussian prior, such as ``("exponential", std, length)`` or ``("gaussian", std, length)``.
    prior_precision, data_covariance : matrix or Path, optional
        The inverse of a prior covariance; and correlated errors, in place of sigma.
    method : str, optional
        One of those of `solve`, or "fbp" for filtered back-projection, which for a cone is FDK. It
        takes none of a fit's options, and its result has no residuals, history or coverage.
    filter : {"hann", "shepp-logan", "ramp"}, optional
        For "fbp", from the least noisy, which is the default, to the sharpest.
    precondition, tol, relaxation, blocks, normal_equations : optional
        How it is solved, as in `solve`. By default a large scan with `damp` or `smooth` is
        preconditioned, and stops when its model has stopped changing.
    iterations : int, optional
        Exactly so many, unless `tol` is given too.
    output : Path or list of Path, optional
        Files to write, in the formats of `save`. A checkpoint is kept beside the first while the
        work goes on, and Ctrl-C leaves the unfinished model there. By default nothing is written.
    report, curve : Path, optional
        An .html page with the summary and the pictures; and a .png of how a weight was chosen.
    json : bool
        Print the summary as one JSON object.
    resume : bool
        Go on from the checkpoint of an earlier call with the same data and options.
    checkpoint_every : float, optional
        Seconds between checkpoints. By default as often as costs 5 % of the time.
    mpi : bool
        Share the work between mpiexec's ranks. Each makes the same call, and gets the result.
    split : {"rays", "slabs"}, optional
        What the ranks share of one problem. By default as memory allows.
    comm : mpi4py communicator, optional
        The ranks to use, in place of all that ``mpi=True`` takes.

    Returns
    -------
    Result
        With a ``model`` of shape (slice, row, column), in attenuation per unit of length. If it and
        the ``residuals`` would take over a quarter of the free memory, they are mapped from
        temporary files, beside the first output or else in ``TMPDIR``.

    Examples
    --------
    >>> import numpy as np
    >>> import tomo
    >>> beam = tomo.ParallelBeam(degrees=np.arange(0, 180, 2), bins=48, center=25)
    >>> sinogram = tomo.Phantom.shepp_logan(20).integrals(beam)
    >>> result = tomo.reconstruct(tomo.Scan(sinogram, degrees=beam.degrees), iterations=10)
    >>> result.model.shape, round(result.summary["center"])
    ((1, 48, 48), 25)
    """
    return reconstruct_scan(scan, Request.of(locals()))
