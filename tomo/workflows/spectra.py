"""The singular values of an input's operator."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tomo._checks import Array
from tomo._errors import InputError
from tomo.export.save import FORMATS
from tomo.inversion.formulation import Formulation
from tomo.inversion.settings import Settings
from tomo.io.arrays import split_name
from tomo.operators.data import Data
from tomo.records.result import Result
from tomo.spectrum.density import spectral_density
from tomo.spectrum.svd import svd
from tomo.workflows.options import Request
from tomo.workflows.sources import Source, load_any, settled
from tomo.workflows.summary import Summary
from tomo.workflows.surveys.bent.survey import BentSurvey
from tomo.workflows.workflow import workflow

_VALUES, _SHOWN = 20, 6
_WITHOUT_CELLS = [ending for ending in FORMATS if not ending.startswith((".vt", ".tif"))]


def spectrum_of(path: Path, request: Request, k: int | None, *, smallest: bool) -> Result:
    with workflow(path, request, "-spectrum", _WITHOUT_CELLS) as flow:
        source, summary = load_any(flow, path), flow.summary
        if isinstance(survey := source.survey, BentSurvey):  # whose rays depend on the model
            survey.solve(settled(flow, source, Formulation(), may_smooth=True), Settings())
            source = replace(source, A=survey.A)
        A, total = source.A, min(source.A.shape)
        count = min(_VALUES, total) if k is None else k
        which: Any = "smallest" if smallest else "largest"
        summary.settings |= {"k": count, "which": which}
        found = svd(A, count, which, sigma=source.sigma, mask=source.mask)
        words = [f"{value:.6g}" for value in found.values]
        if count > _SHOWN:
            words[_SHOWN - 2 : -1] = ["..."]
        weighted = ", over sigma" * (source.sigma is not None)
        line = f"the {count} {which} of {total:,}{weighted}: {', '.join(words)}"
        first, data = total - count + 1 if smallest else 1, _weighted_data(source, path, summary)
        summary.add("values", line, values=found.values.tolist(), first=first)
        picard = None if data is None else abs(data @ found.left)
        if picard is not None:
            summary.facts["picard"] = picard.tolist()
        how = f"{found.iterations} Lanczos steps" if found.iterations else "dense SVD"
        how += f", {'' if found.converged else 'not '}converged"
        summary.add(
            "solver",
            f"{how}; errors at most {found.errors.max():.2g}",
            iterations=found.iterations,
            converged=found.converged,
            errors=found.errors.tolist(),
        )
        if flow.outputs.wants(".png", ".html"):
            density = spectral_density(A, sigma=source.sigma, mask=source.mask)

        def draw(shares: Array | None = None) -> Any:
            from tomo.plot.analysis import spectrum_figure

            return spectrum_figure(found.values, first, density, path.name, shares)

        # A .png is the first drawing. A page has the Picard plot under a heading of its own.
        result = Result(singular_values=found.values, picard=picard)
        return flow.finish(result, overview=partial(draw, picard), spectrum=draw)


def _weighted_data(source: Source, path: Path, summary: Summary) -> Array | None:
    """A matrix has some if its own file holds them."""
    from tomo.io.matrices import read_side

    if source.survey:
        return source.survey.data.weigh(source.survey.data.values)
    if (file := split_name(path)[0]).suffix.lower() in (".mat", ".npz"):
        with suppress(InputError):
            side, name = read_side(file)
            data = Data(source.A.data_shape, side, None, None)
            summary.add("data", f"the variable {name}, for the Picard plot")
            return data.values
    return None
