"""The options, in groups that commands share. Nothing here is slow to import."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from tomo._errors import InputError


def option(metavar: str, text: str, **more: Any) -> Any:
    return Option(metavar=metavar, help=text, show_default=False, **more)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """A parameter whose type is a group stands for an option for each of its fields."""
    parameters, groups = [], {}
    for name, parameter in inspect.signature(command).parameters.items():
        own = [parameter]
        if is_dataclass(kind := parameter.annotation) and isinstance(kind, type):
            groups[name], own = kind, list(inspect.signature(kind).parameters.values())
        parameters += [one.replace(kind=one.KEYWORD_ONLY) for one in own]

    @wraps(command)
    def gathered(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
        command(**given)

    gathered.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathered.__annotations__ = {one.name: one.annotation for one in parameters}
    return gathered


class Group:
    def given(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if v is not None and v is not False}

    def refuse(self, subject: str) -> None:
        for name in self.given():
            raise InputError(f"--{name.replace('_', '-')} does not apply to {subject}")


def number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} must be given in numbers, but got {text!r}") from None


def numbers(flag: str, text: str, separator: str = ",") -> list[float]:
    return [number(flag, part) for part in text.split(separator)]


def number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


Cell = Annotated[
    float | None, option("H", "The cell size. By default about a cell a ray, or a cell a bin.")
]


@dataclass(frozen=True)
class Table(Group):
    columns: Annotated[
        str | None, option("NAMES", "The columns in order, in place of the header; - skips one.")
    ] = None
    sensors: Annotated[
        Path | None, option("FILE", "The sensors' positions, if the picks only number them.")
    ] = None
    sheet: Annotated[str | None, option("NAME", "Which sheet of a workbook.")] = None
    extent: Annotated[
        str | None, option("X0,X1,Z0,Z1", "Low and high for each axis. By default the sensors'.")
    ] = None


@dataclass(frozen=True)
class Beam(Group):
    center: Annotated[
        str | None, option("C|auto", "The bin under the axis, from 0. By default it is found.")
    ] = None
    size: Annotated[int | None, option("N", "Cells across a slice.", min=1)] = None
    rows: Annotated[str | None, option("A:B", "Detector rows A up to B, or A:B:STEP, or one.")] = (
        None
    )
    bin: Annotated[int | None, option("N", "Average N × N pixels of the detector.", min=1)] = None
    angles: Annotated[
        str | None, option("FILE|A:B", "A list in degrees, or even steps from A up to B.")
    ] = None
    radians: Annotated[str | None, option("FILE|A:B", "Likewise, in radians.")] = None
    flat: Annotated[str | None, option("FILE|LEVEL", "The open beam: frames, or one level.")] = None
    dark: Annotated[str | None, option("FILE|LEVEL", "The detector without a beam.")] = None
    axes: Annotated[str | None, option("A,B,C", "The order of angle, row and bin.")] = None
    pitch: Annotated[float | None, option("L", "The width of a bin on the detector.")] = None
    source_origin: Annotated[
        float | None, option("L", "From the source to the axis, for a fan or a cone.")
    ] = None
    source_detector: Annotated[float | None, option("L", "From the source to the detector.")] = None

    def given(self) -> dict[str, Any]:
        return {k: v for k, v in super().given().items() if (k, v) != ("center", "auto")}


@dataclass(frozen=True)
class Weights(Group):
    damp: Annotated[str | None, option("W|auto", "The pull towards the reference model.")] = None
    smooth: Annotated[str | None, option("W|auto", "The weight of roughness.")] = None
    smooth_order: Annotated[int | None, option("1|2", "First or second differences.")] = None
    rule: Annotated[
        str | None, option("NAME", "For auto: discrepancy, gcv, modified-gcv, lcurve or holdout.")
    ] = None
    sigma: Annotated[
        str | None, option("S|FILE", "The data's standard deviation, in place of the input's.")
    ] = None


@dataclass(frozen=True)
class Terms(Group):
    tv: Annotated[str | None, option("W|auto", "The weight of total variation.")] = None
    axis_weights: Annotated[
        str | None, option("A,B", "Factors on --smooth and --tv for each axis.")
    ] = None
    nonnegative: Annotated[bool, Option("--nonnegative", help="Keep the model at 0 or more.")] = (
        False
    )
    bounds: Annotated[
        str | None, option("LOW,HIGH", "On the model. Each is a number, a .npy, or left out.")
    ] = None
    misfit: Annotated[str | None, option("huber|P", "A robust misfit, or a power from 1 to 2.")] = (
        None
    )
    prior_covariance: Annotated[
        str | None,
        option("KIND,STD,L|FILE", "exponential or gaussian, with a length or one for each axis."),
    ] = None
    prior_precision: Annotated[Path | None, option("FILE", "A Gaussian prior's matrix.")] = None
    data_covariance: Annotated[Path | None, option("FILE", "A matrix, in place of sigma.")] = None
    relaxation: Annotated[float | None, option("W", "The factor on a sweep's steps.")] = None
    blocks: Annotated[int | None, option("N", "How many blocks SART and Kaczmarz take.")] = None
    normal_equations: Annotated[
        Literal["yes", "no"] | None, Option(help="Whether a method for square systems uses them.")
    ] = None


@dataclass(frozen=True)
class Solver(Group):
    method: Annotated[
        str | None,
        option(
            "NAME",
            "lsqr, cgls, lsmr, fista, sirt, sart, kaczmarz, cg, pcg, steepest-descent, jacobi, "
            "gauss-seidel or sor.",
        ),
    ] = None
    precondition: Annotated[str | None, option("NAME", "columns or fourier.")] = None
    tol: Annotated[float | None, option("E", "The relative tolerance.")] = None
    iterations: Annotated[int | None, option("N", "The most iterations.", min=1)] = None


@dataclass(frozen=True)
class Steps(Group):
    strategy: Annotated[
        Literal["jumping", "creeping"] | None,
        Option(help="Take Gauss-Newton steps, with the weights on the model or on each step."),
    ] = None
    steps: Annotated[int | None, option("N", "The most such steps.", min=1)] = None
    prior: Annotated[
        Literal["smooth", "uniform"] | None,
        Option(help="In place of weights, truncate the SVD and fill its null space with this."),
    ] = None
    rank: Annotated[
        int | None, option("P", "The singular vectors kept. By default the fewest for χ² = 1.")
    ] = None
    draws: Annotated[
        int | None, option("N", "Add so many draws from the Gaussian prior to the result.", min=1)
    ] = None


@dataclass(frozen=True)
class Lists(Group):
    method: Annotated[str | None, option("A,B", "Methods. Every combination runs.")] = None
    storage: Annotated[str | None, option("A,B", "Of stored, matrix-free and auto.")] = None
    dtype: Annotated[str | None, option("A,B", "Of float32 and float64.")] = None
    precondition: Annotated[str | None, option("A,B", "Of none, columns and fourier.")] = None
    threads: Annotated[str | None, option("A,B", "Thread counts.")] = None
    target: Annotated[float, Option(metavar="E", help="The relative error to reach.")] = 0.01
    iterations: Annotated[int, Option(metavar="N", min=1, help="The most for each.")] = 1000


@dataclass(frozen=True)
class Ranks(Group):
    mpi: Annotated[bool, Option("--mpi", help="Share the work between mpiexec's ranks.")] = False
    split: Annotated[
        Literal["rays", "slabs"] | None,
        Option(help="What they share. By default as memory allows."),
    ] = None


@dataclass(frozen=True)
class Keeping(Group):
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint.")] = False
    checkpoint_every: Annotated[
        float | None, option("SECONDS", "By default as often as costs 5 % of the time.", min=0)
    ] = None
    curve: Annotated[Path | None, option("FILE.png", "Draw how a weight was chosen.")] = None


@dataclass(frozen=True)
class Outputs(Group):
    output: Annotated[
        list[Path] | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The ending picks the format: .npy, .png, .h5, .nc, .tif, .csv, .vtk, .vtr, .vti; "
            "for bench .json or .png. May be repeated. By default the first two, named after the "
            "input, in the current folder.",
        ),
    ] = None
    report: Annotated[Path | None, option("FILE.html", "Gather the pictures on one page.")] = None
    json: Annotated[bool, Option("--json", help="Print the summary as one JSON object.")] = False
