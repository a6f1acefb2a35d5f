"""The work of `invert`, and of solving a matrix's file: from an operator and data to a result."""

from dataclasses import replace
from pathlib import Path

from tomo._checks import Array
from tomo._errors import InputError
from tomo.appraisal.prior_samples import prior_samples
from tomo.inversion.fit import Fit
from tomo.inversion.formulation import Formulation
from tomo.inversion.iterated import is_preconditioned
from tomo.inversion.weights.curve import WeightCurve
from tomo.io.arrays import split_name
from tomo.io.reading import PathLike, as_path
from tomo.records.picks import Picks
from tomo.records.result import Result, meaning_of
from tomo.workflows.appraising.inputs import maps_for_report
from tomo.workflows.options import Request, StepOptions
from tomo.workflows.solving import formulation_of, hastened, settings_of, sigma_of
from tomo.workflows.sources import Source, load_matrix, load_picks
from tomo.workflows.summary import Summary
from tomo.workflows.surveys.advice import explain_misfit, name_outliers
from tomo.workflows.surveys.bent.need import report_bending
from tomo.workflows.surveys.bent.opening import report_depth
from tomo.workflows.surveys.bent.survey import BentSurvey
from tomo.workflows.surveys.description import describe_misfit, describe_model
from tomo.workflows.surveys.survey import Survey
from tomo.workflows.surveys.terms import SurveyTerms
from tomo.workflows.surveys.velocity_bounds import slowness_bounds
from tomo.workflows.workflow import Workflow, workflow


def invert_picks(given: PathLike | Picks, request: Request) -> Result:
    source = given if isinstance(given, Picks) else as_path(given, "a tomo.Picks")
    steps, named = request.stepping, request.solving.given().keys()
    if steps.draws and not named & {"prior_covariance", "prior_precision"}:
        raise InputError("--draws needs --prior-covariance or --prior-precision")
    if steps.truncates and (steps.strategy or named - {"sigma"}):
        raise InputError(
            "--prior and --rank regularize in place of --damp, --smooth, --strategy and the "
            "solver's other options"
        )
    if steps.truncates:
        request.terms.refuse("--prior and --rank")
    with workflow(source if isinstance(source, Path) else None, request) as flow:
        return _inverted(flow, load_picks(flow, source, inverts=True))


def solve_matrix(path: Path, side: Path | None, request: Request) -> Result:
    from tomo.io.matrices import read_side

    if side is None:
        side = split_name(path)[0]
        if side.suffix.lower() not in (".mat", ".npz"):
            raise InputError("give the DATA too; only a .mat or .npz can hold both")
    with workflow(path, request, "-solution") as flow:
        flow.outputs.protect([split_name(side)[0]])
        source, (values, name) = load_matrix(flow, path), read_side(side)
        if name:
            flow.summary.add("data", f"from the variable {name}")
        if len(values) != source.A.shape[0]:
            raise InputError(
                f"{path} has {source.A.shape[0]:,} rows, but {side} {len(values):,} values"
            )
        survey = Survey(source.A, values, sigma_of(request.solving, values))
        return _inverted(flow, replace(source, survey=survey))


def _inverted(flow: Workflow, source: Source) -> Result:
    survey, steps, summary = source.survey, flow.request.stepping, flow.summary
    assert survey
    if steps.steps and not (steps.strategy or isinstance(survey, BentSurvey)):
        raise InputError("--steps needs --strategy jumping or creeping")

    def so_far(models: list[Array]) -> Result | None:
        assert survey
        return replace(source.blank, model=survey.as_model(models[0])) if models else None

    given = formulation_of(flow.request.solving, source.A.grid)
    if (velocities := flow.request.solving.velocity_bounds) is not None:
        assert source.picks
        given = replace(given, bounds=slowness_bounds(velocities, source.picks, summary))
    terms = SurveyTerms(flow.request.terms, survey, source.layout)
    with flow.working(so_far):
        if steps.truncates:
            fit = _fit_with_prior(summary, survey, steps)
        else:
            fit, given = _fit(flow, source, terms, given)
    survey = terms.survey
    result = _result_of(fit, source, survey)
    has_errors = survey.sigma is not None or given.data_covariance is not None
    describe_misfit(summary, result, source.picks, has_errors=has_errors)
    # What the model lacks. Each has had a warning, and is a clause that may explain a high χ².
    faults = source.layout.faults if source.layout else []
    faults = [*faults, *terms.advise(fit, given)]
    if isinstance(survey, BentSurvey):
        report_depth(survey, result)
    elif source.layout and source.layout.may_bend and not flow.request.terms.anisotropy:
        # A missing term makes structure that would bend rays, but it seldom leaves χ² high.
        is_asked = not source.layout.faults and (survey.shortfall or not faults)
        if is_asked and report_bending(result) and faults:
            faults = ["bending can mimic a missing term, so try --rays bent first"]
    if survey.shortfall:
        explain_misfit(result, source.picks, faults, survey.shortfall)
    elif fit.curve and not (has_errors or faults):
        name_outliers(result, source.picks)
    terms.describe(summary, fit)
    describe_model(summary, result, survey.uniform if source.picks else None)
    if steps.draws:
        draws = prior_samples(
            steps.draws,
            covariance=given.prior_covariance,
            precision=given.prior_precision,
            reference=survey.uniform,
            grid=source.A.grid,
        )
        result = replace(result, maps={f"prior_draw_{k}": one for k, one in enumerate(draws, 1)})
    if flow.outputs.wants(".html"):
        A = survey.A if isinstance(survey, BentSurvey) else source.A
        result = replace(result, maps=result.maps | maps_for_report(summary, result, A))
    return flow.finish(result)


def _result_of(fit: Fit, source: Source, survey: Survey) -> Result:
    result = replace(survey.result_of(fit), **meaning_of(source.blank))
    if source.matrix is not None:
        result.terms["jacobian"] = source.matrix
    return source.layout.as_surveyed(result) if source.layout else result


def _fit(
    flow: Workflow, source: Source, terms: SurveyTerms, given: Formulation
) -> tuple[Fit, Formulation]:
    solving, steps, summary = flow.request.solving, flow.request.stepping, flow.summary
    settings = hastened(settings_of(solving), source.A)
    is_bent = isinstance(source.survey, BentSurvey)

    def settle(survey: Survey, given: Formulation) -> tuple[Formulation, WeightCurve | None]:
        return survey.settle(given, settings, may_smooth=not solving.names_a_penalty)

    def solve(survey: Survey, given: Formulation) -> Fit:
        if is_bent or not steps.strategy:
            return survey.solve(given, settings)
        absorption = not (source.picks and source.picks.are_times)
        return survey.solve_in_steps(
            given, settings, steps.strategy, steps.steps, absorption=absorption
        )

    fit, given = terms.fit(given, settle, solve)
    unit = f"{fit.method.upper()} iterations"
    if steps.strategy or is_bent:
        unit = f"{steps.strategy or 'jumping'} step{'s' * (fit.iterations != 1)}"
    summary.add_weights(given, fit.curve)
    summary.add_ending(fit.iterations, fit.reason, unit, preconditioned=is_preconditioned(fit))
    summary.settings["method"] = fit.method
    return fit, given


def _fit_with_prior(summary: Summary, survey: Survey, steps: StepOptions) -> Fit:
    fit = survey.solve_with_prior(kind := steps.prior or "uniform", steps.rank)
    names = "rank", "chi2_before", "prior_error_before", "prior_error"
    summary.add(
        "prior",
        f"{kind}, outside rank {fit.rank}{' (chosen: χ² = 1)' * (steps.rank is None)}: "
        f"prior error {fit.prior_error_before:.3g} → {fit.prior_error:.3g}, "
        f"χ² {fit.chi2_before:.3f} → {fit.chi2:.3f}",
        **{name: getattr(fit, name) for name in names},
    )
    summary.add_ending(fit.iterations, fit.reason, "LSQR iterations")
    return fit
