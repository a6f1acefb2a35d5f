"""Every flag once: its type, its help, and the group under which --help shows it.

A flag is the keyword of the same name. Nothing here is slow to import.
"""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from typer import Option


class Flag(NamedTuple):
    kind: Any
    metavar: str
    help: str
    default: Any = None
    least: int | None = None
    short: str | None = None


Flags = dict[str, Flag]


def switch(text: str) -> Flag:
    return Flag(bool, " ", text, False)


def count(text: str, default: int | None = None) -> Flag:
    return Flag(int, "N", text, default, least=1)


def pick(flags: Flags, names: str) -> Flags:
    return {name: flags[name] for name in names.split()}


def with_flags(groups: Mapping[str, Flags]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """They reach the command as its **flags. Each stands in the first group that has it."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command).parameters.values()
        parameters = {one.name: one for one in own if one.kind != one.VAR_KEYWORD}
        for title, flags in groups.items():
            for name, flag in flags.items():
                parameters.setdefault(name, _parameter(name, flag, title))
        command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        command.__annotations__ = {name: one.annotation for name, one in parameters.items()}
        return command

    return decorate


def _parameter(name: str, flag: Flag, title: str) -> inspect.Parameter:
    spellings = [f"--{name.replace('_', '-')}"] * (flag.short != f"-{name}")
    spellings += [flag.short] if flag.short else []
    option = Option(
        *spellings,
        metavar=flag.metavar,
        help=flag.help,
        min=flag.least,
        show_default=False,
        rich_help_panel=title,
    )
    kind = flag.kind | None if flag.default is None else flag.kind
    annotation = Annotated[kind, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation
    )


CELLS = {
    "cell": Flag(
        float,
        "H",
        "The cell size, on a sphere in degrees. By default about a cell a ray, or a bin.",
    ),
}
SHAPE = {"shape": Flag(str, "N,M", "The grid of a matrix's columns, for smoothing.")}
TABLE = {
    "extent": Flag(
        str,
        "X0,X1,Z0,Z1",
        "Low and high for each axis, or W,E,S,N in degrees. By default the sensors'.",
    ),
    "columns": Flag(str, "NAMES", "The columns in order, in place of the header; - skips one."),
    "sensors": Flag(
        Path, "FILE", "The sensors' positions, for numbered picks or a matrix of times."
    ),
    "sheet": Flag(str, "NAME", "Which sheet of a workbook."),
    "z": Flag(Literal["up", "down"], "up|down", "Whether z is a height or a depth."),
    "section": switch("Invert sensors near one vertical plane in 2-D."),
}
SCAN = {
    "center": Flag(str, "C|auto", "The bin under the axis, from 0. By default it is found."),
    "tilt": Flag(str, "DEGREES|auto", "The axis's lean, positive if its bin grows with the row."),
    "size": count("Cells across a slice."),
    "rows": Flag(str, "A:B", "Detector rows A up to B, or one. A third number is a step."),
    "bin": count("Average N × N pixels of the detector."),
    "rings": switch("Fit the detector's stripes, and bridge dead and unsteady bins."),
    "air": switch("Fit the beam's level in each view."),
    "angles": Flag(str, "FILE|A:B", "A list in degrees, or even steps from A up to B."),
    "radians": Flag(str, "FILE|A:B", "The same in radians."),
    "flat": Flag(str, "FILE|LEVEL", "The open beam: frames, or one level."),
    "dark": Flag(str, "FILE|LEVEL", "The detector without a beam."),
    "values": Flag(
        Literal["counts", "transmission", "integrals"],
        "KIND",
        "counts, transmission or integrals. By default counts if there is a flat.",
    ),
    "axes": Flag(str, "A,B,C", "The order of angle, row and bin."),
    "pitch": Flag(float, "L", "The width of a bin on the detector."),
    "source_origin": Flag(float, "L", "From the source to the axis, for a fan or a cone."),
    "source_detector": Flag(float, "L", "From the source to the detector."),
    "filter": Flag(str, "NAME", "For --method fbp: ramp, shepp-logan, or by default hann."),
}
WEIGHTS = {
    "smooth": Flag(str, "W|auto", "The weight of roughness."),
    "damp": Flag(str, "W|auto", "The pull towards the reference model."),
    "sigma": Flag(
        str,
        "S|FILE",
        "The data's standard deviation, in place of the input's: 0.5, 3%, 0.5+1% or a list.",
    ),
    "smooth_order": Flag(int, "1|2", "First or second differences."),
    "rule": Flag(
        str, "NAME", "For auto: discrepancy, evidence, gcv, modified-gcv, lcurve or holdout."
    ),
}
OBJECTIVE = WEIGHTS | {
    "tv": Flag(str, "W|auto", "The weight of total variation, which keeps edges sharp."),
    "axis_weights": Flag(str, "A,B", "Factors on --smooth and --tv for each axis."),
    "nonnegative": switch("Keep the model at 0 or more."),
    "bounds": Flag(str, "LOW,HIGH", "On the model. Each is a number, a .npy, or left out."),
    "misfit": Flag(str, "huber|P", "Resist outliers: huber, or a power from 1 to 2."),
    "prior_covariance": Flag(
        str,
        "KIND,STD,L",
        "exponential or gaussian, with one length or one for each axis; or a file.",
    ),
    "prior_precision": Flag(Path, "FILE", "A Gaussian prior's matrix."),
    "data_covariance": Flag(Path, "FILE", "A matrix, in place of sigma."),
}
APPRAISED = {name: flag for name, flag in OBJECTIVE.items() if name != "tv"}
STEERING = {
    "relaxation": Flag(float, "W", "The factor on each step of SIRT, SART and the like."),
    "blocks": Flag(int, "N", "How many blocks SART and Kaczmarz take."),
    "normal_equations": Flag(
        Literal["yes", "no"], "yes|no", "Whether a method for square systems uses them."
    ),
}
SOLVER = {
    "method": Flag(
        str,
        "NAME",
        "lsqr, cgls, lsmr, fista, sirt, sart, kaczmarz, cg, pcg, steepest-descent, jacobi, "
        "gauss-seidel or sor. For a scan also fbp: filtered back-projection, or FDK.",
    ),
    "precondition": Flag(str, "NAME", "auto, none, columns or fourier."),
    "tol": Flag(float, "E", "The relative tolerance."),
    "iterations": count("The most iterations."),
} | STEERING
STEPS = {
    "strategy": Flag(
        Literal["jumping", "creeping"],
        "NAME",
        "Take Gauss-Newton steps: jumping weighs the model, and creeping each step.",
    ),
    "steps": count("The most such steps."),
    "prior": Flag(
        Literal["smooth", "uniform"],
        "NAME",
        "In place of weights, truncate the SVD and make the rest smooth or uniform.",
    ),
    "rank": Flag(int, "P", "The singular vectors kept. By default the fewest for χ² = 1."),
    "draws": count("Add so many draws from the Gaussian prior to the result."),
}
RACE = {
    "method": Flag(str, "A,B", "Methods. Every combination of the lists runs."),
    "storage": Flag(str, "A,B", "Of stored, matrix-free and auto."),
    "dtype": Flag(str, "A,B", "Of float32 and float64."),
    "precondition": Flag(str, "A,B", "Of none, auto, columns and fourier."),
    "threads": Flag(str, "A,B", "Thread counts."),
    "target": Flag(float, "E", "The relative error to reach; by default 0.01.", 0.01),
    "iterations": count("The most for each; by default 1000.", 1000),
}
OUTPUTS = {
    "output": Flag(
        list[Path],
        "FILE",
        "The ending picks the format: .npy, .png, .h5, .nc, .tif, .mrc, .csv, .vtk, .vtr, .vti; "
        "for bench .json or .png. May be repeated. By default the first two, named after the "
        "input, in the current folder.",
        short="-o",
    ),
    "report": Flag(Path, "FILE.html", "Gather the summary and the pictures on one page."),
    "json": switch("Print the summary as one JSON object."),
}
RAYS = {
    "rays": Flag(
        Literal["auto", "straight", "bent"],
        "auto|straight|bent",
        "By default they bend if the sensors stand on the surface.",
    )
}
TERMS = {
    "delay": switch("Fit a time that is added to every pick."),
    "statics": Flag(
        Literal["sources", "receivers", "both"],
        "NAME",
        "Fit a time for each of the sources, the receivers, or both.",
    ),
    "anisotropy": switch("Fit one ratio of horizontal to vertical velocity."),
}
VELOCITY = {
    "velocity_bounds": Flag(
        str, "LOW,HIGH", "In the picks' units, or as in 1500,2500m/s. Either may be left out."
    )
}
RESIDUALS = {
    "residuals": Flag(
        Path, "FILE.csv", "List each pick with its prediction, residual and outlier flag."
    )
}
SWEEP = {"center_sweep": Flag(str, "LOW:HIGH:STEP", "Draw one slice about each of these axes.")}
CURVE = {"curve": Flag(Path, "FILE.png", "Draw how a weight was chosen.")}
RESUMING = {
    "resume": switch("Go on from the checkpoint."),
    "checkpoint_every": Flag(
        float, "SECONDS", "By default as often as costs 5 % of the time.", least=0
    ),
}
RANKS = {
    "mpi": switch("Share the work between mpiexec's ranks."),
    "split": Flag(
        Literal["rays", "slabs"], "rays|slabs", "What they share. By default as memory allows."
    ),
}
