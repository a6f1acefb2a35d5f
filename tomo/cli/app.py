"""The commands and their arguments. Each imports its work late, so that --help is quick."""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer import Argument, Option

import tomo
from tomo._errors import InputError, TomoWarning

if TYPE_CHECKING:
    from tomo.cli.inputs import Layout

_OBJECTS_BETWEEN_COLLECTIONS = 200_000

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
        help="A .npy for the numbers or a .png for a picture; may be repeated. "
        "By default both, named after the input, in the current folder.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the summary as one JSON object.")]
Input = Annotated[
    Path,
    Argument(metavar="INPUT", help="Picks, a scan (.h5), or a matrix (.mtx, .mtx.gz or .npz)."),
]
Columns = Annotated[
    str | None,
    Option(metavar="NAMES", help="The columns in order, in place of the header; - skips one."),
]
Cell = Annotated[
    float | None, Option(metavar="H", help="The cell size. By default about a cell a ray.")
]
Extent = Annotated[
    str | None,
    Option(metavar="X0,X1,Z0,Z1", help="Low and high for each axis. By default the sensors'."),
]
Damp = Annotated[float | None, Option(metavar="W", help="The pull towards the best uniform model.")]
Smooth = Annotated[
    float | None,
    Option(metavar="W", help="The weight of roughness. Chosen if neither weight is given."),
]
Center = Annotated[
    str, Option(metavar="C|auto", help="The bin under a scan's rotation axis, counted from 0.")
]
Size = Annotated[
    int | None, Option(metavar="N", min=1, help="Cells across the width of a scan's detector.")
]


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
    columns: Columns = None,
    cell: Cell = None,
    extent: Extent = None,
    damp: Damp = None,
    smooth: Smooth = None,
    strategy: Annotated[
        Literal["jumping", "creeping"] | None,
        Option(help="Take Gauss-Newton steps, with the weights on the model or on each step."),
    ] = None,
    steps: Annotated[int | None, Option(metavar="N", min=1, help="The most such steps.")] = None,
    prior: Annotated[
        Literal["smooth", "uniform"] | None,
        Option(help="In place of weights, truncate the SVD and fill its null space with this."),
    ] = None,
    rank: Annotated[
        int | None,
        Option(metavar="P", help="The singular vectors kept. By default the fewest for χ² = 1."),
    ] = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Invert travel times, or intensities along listed rays."""
    from tomo.cli import surveys

    method = surveys.Method(damp, smooth, strategy, steps, prior, rank)
    surveys.invert(picks, _layout(columns, cell, extent), method, output, as_json)


@app.command()
def reconstruct(
    scan: Annotated[Path, Argument(help="A parallel-beam scan in Data Exchange HDF5.")],
    center: Center = "auto",
    iterations: Annotated[int, Option(metavar="N", min=1, help="LSQR iterations.")] = 20,
    size: Size = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Reconstruct the attenuation in each slice of an X-ray scan."""
    from tomo.cli import scans

    scans.reconstruct_file(scan, _axis(center), size, iterations, output, as_json)


@app.command()
def spectrum(
    source: Input,
    k: Annotated[
        int | None, Option("-k", metavar="K", help="How many values. By default up to 20.")
    ] = None,
    smallest: Annotated[bool, Option("--smallest", help="The smallest, not the largest.")] = False,
    columns: Columns = None,
    cell: Cell = None,
    extent: Extent = None,
    center: Center = "auto",
    size: Size = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Find singular values, and the shape of the whole spectrum."""
    from tomo.cli import analysis

    layout = _layout(columns, cell, extent, center, size)
    analysis.spectrum(source, layout, k, smallest, output, as_json)


@app.command()
def appraise(
    source: Input,
    damp: Damp = None,
    smooth: Smooth = None,
    probes: Annotated[int, Option(metavar="N", min=1, help="More are slower and surer.")] = 256,
    columns: Columns = None,
    cell: Cell = None,
    extent: Extent = None,
    center: Center = "auto",
    size: Size = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Map the resolution and the uncertainty of the model."""
    from tomo.cli import analysis

    layout = _layout(columns, cell, extent, center, size)
    analysis.appraise(source, layout, damp, smooth, probes, output, as_json)


def _choices(what: str) -> Any:
    return Option(metavar="A,B", help=f"{what}. Every combination of the given lists runs.")


@app.command()
def bench(
    source: Annotated[
        Path | None,
        Argument(metavar="[INPUT]", help="Picks, a scan or a matrix. By default a built-in scan."),
    ] = None,
    method: Annotated[str | None, _choices("Of lsqr and cgls")] = None,
    storage: Annotated[str | None, _choices("Of stored, matrix-free and auto")] = None,
    dtype: Annotated[str | None, _choices("Of float32 and float64")] = None,
    precondition: Annotated[str | None, _choices("Of none, columns and fourier")] = None,
    threads: Annotated[str | None, _choices("Thread counts")] = None,
    target: Annotated[float, Option(metavar="E", help="The relative error to reach.")] = 0.01,
    iterations: Annotated[int, Option(metavar="N", min=1, help="The most for each.")] = 1000,
    damp: Damp = None,
    smooth: Smooth = None,
    columns: Columns = None,
    cell: Cell = None,
    extent: Extent = None,
    center: Center = "auto",
    size: Size = None,
    output: Annotated[
        list[Path] | None,
        Option("--output", "-o", metavar="FILE", help="A .json or a .png; by default both."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Race solver variants. With no list given, one setting changes at a time."""
    from tomo.cli import bench

    def listed(text: str | None) -> list[Any] | None:
        words = None if text is None else [word.strip() for word in text.split(",")]
        return words and [None if w == "none" else int(w) if w.isdecimal() else w for w in words]

    names = "methods", "storages", "dtypes", "preconditioners", "threads"
    lists = dict(
        zip(names, map(listed, (method, storage, dtype, precondition, threads)), strict=True)
    )
    options = lists | {"target": target, "max_iter": iterations}
    layout = _layout(columns, cell, extent, center, size)
    bench.bench(source, layout, (damp, smooth), options, output, as_json)


def _layout(
    columns: str | None,
    cell: float | None,
    extent: str | None,
    center: str = "auto",
    size: int | None = None,
) -> "Layout":
    from tomo.cli.inputs import Layout

    names = None if columns is None else columns.split(",")
    limits = None if extent is None else [_number("--extent", part) for part in extent.split(",")]
    return Layout(names, cell, limits, _axis(center), size)


def _axis(center: str) -> float | None:
    return None if center == "auto" else _number("--center", center)


def _number(option: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{option} must be given in numbers, but got {text!r}") from None


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main() -> None:
    # The libraries' many objects live to the end. Searching them for garbage while they are
    # imported, and again at exit, takes a sixth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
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
