"""The commands. Each imports its work late, so that --help is quick."""

import atexit
import gc
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import tomo
from tomo.cli.endings import guarded, parsing
from tomo.cli.options import (
    Beam,
    Cell,
    Keeping,
    Lists,
    Outputs,
    Ranks,
    Solver,
    Steps,
    Table,
    Terms,
    Weights,
    option,
    with_groups,
)

_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Input = Annotated[Path, Argument(metavar="INPUT", help="Picks, a scan or a matrix.")]
Shape = Annotated[str | None, option("N,M", "The grid of a matrix's columns, for smoothing.")]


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
@with_groups
@guarded
def demo(outputs: Outputs) -> None:
    """Reconstruct a simulated X-ray scan and draw the result."""
    from tomo.cli import scans

    scans.demo(outputs)


@app.command()
@with_groups
@guarded
def invert(
    picks: Annotated[Path, Argument(help="A table: text, GSLIB, .xlsx or the unified format.")],
    *,
    table: Table,
    cell: Cell = None,
    weights: Weights,
    terms: Terms,
    solver: Solver,
    steps: Steps,
    outputs: Outputs,
    keeping: Keeping,
    ranks: Ranks,
) -> None:
    """Invert travel times, or intensities along listed rays.

    With no weight given, the smoothing is chosen.
    """
    from tomo.cli import surveys
    from tomo.cli.keywords import Asked

    surveys.invert(
        picks, table, cell, Asked(weights, terms, solver), steps, outputs, keeping, ranks
    )


@app.command()
@with_groups
@guarded
def reconstruct(
    scan: Annotated[
        Path, Argument(help="Data Exchange, NeXus, TIFF (a file or a folder), .npy, .npz or .mat.")
    ],
    *,
    beam: Beam,
    cell: Cell = None,
    weights: Weights,
    terms: Terms,
    solver: Solver,
    outputs: Outputs,
    keeping: Keeping,
    ranks: Ranks,
) -> None:
    """Reconstruct the attenuation from an X-ray scan.

    With no weight and no limit given, the number of iterations is chosen.
    """
    from tomo.cli import scans
    from tomo.cli.keywords import Asked

    scans.reconstruct(scan, beam, cell, Asked(weights, terms, solver), outputs, keeping, ranks)


@app.command()
@with_groups
@guarded
def solve(
    matrix: Annotated[
        Path, Argument(help="Matrix Market, .npz, .npy or .mat; FILE:NAME picks a variable.")
    ],
    data: Annotated[
        Path | None, Argument(help="Likewise, or text. By default the matrix's own file.")
    ] = None,
    *,
    shape: Shape = None,
    weights: Weights,
    terms: Terms,
    solver: Solver,
    outputs: Outputs,
    keeping: Keeping,
) -> None:
    """Solve your own system, in the sense of least squares."""
    from tomo.cli import surveys
    from tomo.cli.keywords import Asked

    surveys.solve(matrix, data, shape, Asked(weights, terms, solver), outputs, keeping)


@app.command()
@with_groups
@guarded
def spectrum(
    source: Input,
    *,
    k: Annotated[
        int | None, Option("-k", metavar="K", help="How many values. By default up to 20.")
    ] = None,
    smallest: Annotated[bool, Option("--smallest", help="The smallest, not the largest.")] = False,
    table: Table,
    cell: Cell = None,
    beam: Beam,
    outputs: Outputs,
    ranks: Ranks,
) -> None:
    """Find singular values, and the shape of the whole spectrum."""
    from tomo.cli import analysis
    from tomo.cli.inputs import Layout

    analysis.spectrum(source, Layout(table, beam, cell), k, smallest, outputs, ranks)


@app.command()
@with_groups
@guarded
def appraise(
    source: Input,
    *,
    weights: Weights,
    probes: Annotated[int, Option(metavar="N", min=1, help="More are slower and surer.")] = 256,
    table: Table,
    cell: Cell = None,
    beam: Beam,
    shape: Shape = None,
    outputs: Outputs,
    ranks: Ranks,
) -> None:
    """Map the resolution and the uncertainty of the model."""
    from tomo.cli import analysis
    from tomo.cli.inputs import Layout

    analysis.appraise(source, Layout(table, beam, cell, shape), weights, probes, outputs, ranks)


@app.command()
@with_groups
@guarded
def bench(
    source: Annotated[
        Path | None,
        Argument(metavar="[INPUT]", help="Picks, a scan or a matrix. By default a built-in scan."),
    ] = None,
    *,
    lists: Lists,
    weights: Weights,
    terms: Terms,
    table: Table,
    cell: Cell = None,
    beam: Beam,
    shape: Shape = None,
    outputs: Outputs,
) -> None:
    """Race solver variants. With no list given, one setting changes at a time."""
    from tomo.cli import bench
    from tomo.cli.inputs import Layout
    from tomo.cli.keywords import Asked

    bench.bench(source, Layout(table, beam, cell, shape), Asked(weights, terms), lists, outputs)


def main() -> None:
    # The libraries' many objects live to the end. Searching them for garbage while they are
    # imported, and again at exit, takes a sixth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has χ
    with parsing():
        app(prog_name="tomo")
