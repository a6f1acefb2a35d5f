"""tomo bench."""

from pathlib import Path
from typing import Any

import numpy as np

from tomo.cli.inputs import Layout, describe_weights, load_any
from tomo.cli.report import Report
from tomo.inversion.survey import Weights
from tomo.racing.race import BUILT_IN, built_in_smooth, race

_CELLS = 256  # across a scan, unless asked otherwise: a race is dozens of solves


def bench(
    path: Path | None,
    layout: Layout,
    weights: tuple[float | None, float | None],
    options: dict[str, Any],
    outputs: list[Path] | None,
    as_json: bool,
) -> None:
    report = Report(path, outputs, as_json, "-bench", endings=(".json", ".png"))
    damp, smooth = weights
    if path is None:
        layout.allow_only("the built-in problem")
        report.add("problem", BUILT_IN)
        chosen = Weights(
            damp or 0.0, built_in_smooth(options["methods"]) if smooth is None else smooth
        )
    else:
        source = load_any(report, path, layout, _CELLS)
        chosen, options = source.weights(damp, smooth), options | source.errors
        if survey := source.survey:
            options |= {"A": source.A, "data": survey.values, "reference": survey.uniform}
        else:
            report.add("data", "from a random model, without noise")
            model = np.random.default_rng(0).standard_normal(source.A.shape[1])
            options |= {"A": source.matrix, "data": source.A @ model}
    describe_weights(report, chosen)
    result = race(damp=chosen.damp, smooth=chosen.smooth, **options)
    doubt = "" if result.trusted else ", which has not converged"
    report.add("target", f"within {result.target:g} of the solution{doubt}", **result._facts())
    report.add("", str(result))
    report.finish(None, lambda: result.figure(path.name if path else BUILT_IN))
