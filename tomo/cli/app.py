"""The commands. Each parses, calls a workflow and prints. Late imports keep --help quick."""

import atexit
import gc
import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import tomo
from tomo._keywords import gather
from tomo.cli import flags as f
from tomo.cli.endings import parsing, running
from tomo.cli.flags import pick, with_flags

_OBJECTS_BETWEEN_COLLECTIONS = 200_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["-h", "--help"]},
)

_COMMON, _OBJECTIVE, _SOLVER = "Common options", "Objective", "Solver"
_PICKS, _SCAN, _LONG = "Reading picks", "Reading a scan", "Long runs"
_ANY_INPUT = {_PICKS: f.TABLE, _SCAN: f.SCAN, "Reading a matrix": f.SHAPE}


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
    """Sparse tomography from travel times and X-ray scans.

    Example: tomo demo
    """


@app.command()
@with_flags({_COMMON: f.OUTPUTS})
def demo(**flags: Any) -> None:
    """Reconstruct a simulated X-ray scan and draw the result.

    Example: tomo demo --report demo.html
    """
    with running(flags) as command:
        from tomo.workflows.scans.demo import demo

        command.show(demo(command.request))


@app.command()
@with_flags(
    {
        _COMMON: f.CELLS
        | f.RAYS
        | pick(f.OBJECTIVE, "smooth sigma misfit")
        | f.OUTPUTS
        | f.RESIDUALS,
        _PICKS: f.TABLE,
        "Terms beside the model": f.TERMS,
        _OBJECTIVE: f.OBJECTIVE | f.VELOCITY | f.CURVE,
        _SOLVER: f.SOLVER,
        "Gauss-Newton steps and priors": f.STEPS,
        _LONG: f.RESUMING | f.RANKS,
    }
)
def invert(
    picks: Annotated[
        Path,
        Argument(help="Text, GSLIB, .xlsx or the unified format; a matrix may be .npy or .mat."),
    ],
    **flags: Any,
) -> None:
    """Invert travel times, or intensities along listed rays.

    With no weight given, the smoothing is chosen.

    Example: tomo invert picks.csv --cell 0.5 -o model.h5 --report model.html
    """
    with running(flags) as command:
        from tomo.workflows.surveys.inversion import invert_picks

        command.show(invert_picks(picks, command.request))


@app.command()
@with_flags(
    {
        _COMMON: pick(f.SCAN, "center rows bin size rings air")
        | pick(f.OBJECTIVE | f.SOLVER, "method iterations smooth tv nonnegative")
        | f.OUTPUTS,
        _SCAN: f.SCAN | f.SWEEP | f.CELLS,
        _OBJECTIVE: f.OBJECTIVE | f.CURVE,
        _SOLVER: f.SOLVER,
        _LONG: f.RESUMING | f.RANKS,
    }
)
def reconstruct(
    scan: Annotated[
        Path,
        Argument(help="Data Exchange, NeXus, TIFF (or a folder), .xtekct, MRC, .npy, .npz, .mat."),
    ],
    **flags: Any,
) -> None:
    """Reconstruct the attenuation from an X-ray scan.

    With no weight and no limit given, the smoothing or an early stop is chosen.

    Example: tomo reconstruct scan.h5 --rows 100:116 -o volume.tif
    """
    with running(flags) as command:
        from tomo.workflows.scans.reconstruction import reconstruct_scan

        command.show(reconstruct_scan(scan, command.request))


@app.command()
@with_flags(
    {
        _COMMON: f.SHAPE | pick(f.OBJECTIVE | f.SOLVER, "damp smooth sigma method") | f.OUTPUTS,
        _OBJECTIVE: f.OBJECTIVE | f.CURVE,
        _SOLVER: f.SOLVER,
        _LONG: f.RESUMING,
    }
)
def solve(
    matrix: Annotated[
        Path, Argument(help="Matrix Market, .npz, .npy or .mat; FILE:NAME picks a variable.")
    ],
    data: Annotated[
        Path | None, Argument(help="Likewise, or text. By default the matrix's own file.")
    ] = None,
    **flags: Any,
) -> None:
    """Solve your own system, in the sense of least squares.

    Example: tomo solve A.mtx b.mtx --damp auto
    """
    with running(flags) as command:
        from tomo.workflows.surveys.inversion import solve_matrix

        command.show(solve_matrix(matrix, data, command.request))


@app.command()
@with_flags(
    {
        _COMMON: {
            "k": f.Flag(int, "K", "How many values. By default up to 20.", short="-k"),
            "smallest": f.switch("The smallest, not the largest."),
        }
        | f.CELLS
        | f.OUTPUTS,
        _PICKS: f.TABLE | f.RAYS,
        _SCAN: f.SCAN,
        _LONG: f.RANKS,
    }
)
def spectrum(
    source: Annotated[Path, Argument(metavar="INPUT", help="Picks, a scan or a matrix.")],
    **flags: Any,
) -> None:
    """Find singular values, and the shape of the whole spectrum.

    Example: tomo spectrum picks.csv -k 50
    """
    with running(flags) as command:
        from tomo.workflows.spectra import spectrum_of

        command.show(spectrum_of(source, command.request, flags["k"], smallest=flags["smallest"]))


@app.command()
@with_flags(
    {
        _COMMON: {
            "probes": f.count("More are slower and surer; by default 256, or exact maps if cheap.")
        }
        | f.OUTPUTS,
        "For an input that is not a result": f.APPRAISED | f.CELLS | f.RAYS,
        **_ANY_INPUT,
        _LONG: f.RANKS,
    }
)
def appraise(
    source: Annotated[
        Path, Argument(metavar="INPUT", help="A result (.h5 or .nc), or picks, a scan or a matrix.")
    ],
    **flags: Any,
) -> None:
    """Map the resolution and the uncertainty of a model.

    A result brings its own grid, errors, weights, priors and bounds.

    Example: tomo appraise model.h5
    """
    with running(flags) as command:
        from tomo.workflows.appraising.inputs import appraise_file

        command.show(appraise_file(source, command.request, flags["probes"]))


@app.command()
@with_flags(
    {
        _COMMON: f.RACE | f.CELLS | f.OUTPUTS,
        _OBJECTIVE: f.OBJECTIVE,
        _SOLVER: f.STEERING,
        **_ANY_INPUT,
    }
)
def bench(
    source: Annotated[
        Path | None,
        Argument(metavar="[INPUT]", help="Picks, a scan or a matrix. By default a built-in scan."),
    ] = None,
    **flags: Any,
) -> None:
    """Race solver variants. With no list given, one setting changes at a time.

    Example: tomo bench picks.csv --method lsqr,cgls --precondition none,columns
    """
    with running({name: flags[name] for name in flags if name not in f.RACE}) as command:
        from tomo.workflows.racing.inputs import RaceOptions, race_on

        command.show(race_on(source, command.request, gather(RaceOptions, flags)))


def main() -> None:
    # The libraries' many objects live to the end. Searching them for garbage while they are
    # imported, and again at exit, takes a sixth of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has χ
    # On Windows, Typer would expand a quoted pattern into many arguments. Only ~ needs its help.
    arguments = [os.path.expanduser(one) if os.name == "nt" else one for one in sys.argv[1:]]
    with parsing():
        app(arguments, prog_name="tomo", windows_expand_args=False)
