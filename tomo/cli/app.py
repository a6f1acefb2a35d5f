"""The commands and their arguments. Each imports its work late, so that --help is quick."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import tomo
from tomo._errors import InputError, TomoWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Outputs = Annotated[
    list[Path] | None,
    Option(
        "--output",
        "-o",
        metavar="FILE",
        help="A .npy for the model or a .png for a picture; may be repeated. "
        "By default both, named after the input, in the current folder.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tomo {tomo.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Sparse tomography from travel times and X-ray scans."""


@app.command()
def demo(output: Outputs = None, as_json: Json = False) -> None:
    """Reconstruct a simulated X-ray scan and draw the result."""
    from tomo.cli import scans

    scans.demo(output, as_json)


@app.command()
def invert(
    picks: Annotated[
        Path, Argument(help="A CSV with a header like sx,sz,rx,rz,t,sigma, or a .sgt.")
    ],
    columns: Annotated[
        str | None,
        Option(metavar="NAMES", help="The columns in order, in place of the header; - skips one."),
    ] = None,
    cell: Annotated[
        float | None, Option(metavar="H", help="The cell size. By default about a cell a ray.")
    ] = None,
    extent: Annotated[
        str | None,
        Option(metavar="X0,X1,Z0,Z1", help="Low and high for each axis. By default the sensors'."),
    ] = None,
    damp: Annotated[
        float | None, Option(metavar="W", help="The pull towards the best uniform model.")
    ] = None,
    smooth: Annotated[
        float | None,
        Option(metavar="W", help="The weight of roughness. Chosen if neither weight is given."),
    ] = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Invert travel times, or intensities along listed rays."""
    from tomo.cli import surveys

    names = None if columns is None else columns.split(",")
    limits = None if extent is None else [_number("--extent", part) for part in extent.split(",")]
    surveys.invert(picks, names, cell, limits, damp, smooth, output, as_json)


@app.command()
def reconstruct(
    scan: Annotated[Path, Argument(help="A parallel-beam scan in Data Exchange HDF5.")],
    center: Annotated[
        str, Option(metavar="C|auto", help="The bin under the rotation axis, counted from 0.")
    ] = "auto",
    iterations: Annotated[int, Option(metavar="N", min=1, help="LSQR iterations.")] = 20,
    size: Annotated[
        int | None,
        Option(metavar="N", min=1, help="Cells across the detector's width. By default one a bin."),
    ] = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Reconstruct the attenuation in each slice of an X-ray scan."""
    from tomo.cli import scans

    axis = None if center == "auto" else _number("--center", center)
    scans.reconstruct_file(scan, axis, size, iterations, output, as_json)


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} must be given in numbers, but got {text!r}") from None


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has χ
    with warnings.catch_warnings():
        warnings.simplefilter("default", TomoWarning)
        warnings.showwarning = _show_warning
        try:
            app(prog_name="tomo")
        except (InputError, MemoryError) as error:
            print(f"error: {str(error) or 'out of memory'}", file=sys.stderr)
            sys.exit(2)
