"""A race on an input's problem, or on the built-in one."""

import json
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tomo.inversion.supported import takes_smoothing
from tomo.records.result import Result
from tomo.workflows.options import Request
from tomo.workflows.racing.race import BUILT_IN, BUILT_IN_GRID, built_in_smooth, race
from tomo.workflows.solving import formulation_of, settings_of, sigma_of
from tomo.workflows.sources import load_any, settled
from tomo.workflows.workflow import workflow

_CELLS = 256  # across a scan, unless asked otherwise: a race is dozens of solves


@dataclass(frozen=True)
class RaceOptions:
    """The lists are words with commas between them."""

    method: str | None = None
    storage: str | None = None
    dtype: str | None = None
    precondition: str | None = None
    threads: str | None = None
    target: float = 0.01
    iterations: int = 1000


def race_on(path: Path | None, request: Request, options: RaceOptions) -> Result:
    """The result has no model. Its summary is the race's JSON."""
    methods, solving = _listed(options.method), request.solving
    steering = settings_of(solving)
    run = partial(
        race,
        methods=methods,
        storages=_listed(options.storage),
        dtypes=_listed(options.dtype),
        preconditioners=_listed(options.precondition),
        threads=_listed(options.threads),
        target=options.target,
        max_iter=options.iterations,
        relaxation=steering.relaxation,
        blocks=steering.blocks,
        normal_equations=steering.normal_equations,
    )
    with workflow(path, request, "-bench", (".json", ".png")) as flow:
        summary = flow.summary
        if path is None:
            request.allow_only("the built-in problem")
            summary.add("problem", BUILT_IN)
            given = formulation_of(solving, BUILT_IN_GRID)
            if solving.smooth is None:
                given = replace(given, smooth=built_in_smooth(methods, given))
            summary.add_weights(given, None)
            run = partial(run, sigma=sigma_of(solving))
        else:
            source = load_any(flow, path, _CELLS, bends=False)
            A, given = source.A, formulation_of(solving, source.A.grid)
            given = settled(flow, source, given, may_smooth=takes_smoothing(methods or []))
            if survey := source.survey:
                given = replace(given, reference=survey.uniform)
                run = partial(run, A, survey.values, sigma=source.sigma, mask=source.mask)
            else:
                summary.add("data", "from a random model, without noise")
                data = A @ np.random.default_rng(0).standard_normal(A.shape[1])
                run = partial(run, source.matrix, data, grid=A.grid, sigma=sigma_of(solving))
        outcome = run(**vars(given))
        doubt = "" if outcome.trusted else ", which has not converged"
        line = f"within {outcome.target:g} of the solution{doubt}"
        summary.add("target", line, **json.loads(outcome.to_json()))
        summary.add("", str(outcome))
        return flow.finish(Result(), race=lambda: outcome.figure(path.name if path else BUILT_IN))


def _listed(text: str | None) -> list[Any] | None:
    words = None if text is None else [word.strip() for word in text.split(",")]
    return words and [None if w == "none" else int(w) if w.isdecimal() else w for w in words]
