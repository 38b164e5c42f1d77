"""A fit of a table as it is: survey it, solve on the features that are worth it, and report."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchdpreg.algorithms.describe.caveats import Caveat
from torchdpreg.algorithms.locate.column import NOT_FOUND
from torchdpreg.algorithms.lookups import columns_to_look_up, most_levels, place_levels, rates_of
from torchdpreg.algorithms.problem import Problem
from torchdpreg.algorithms.protocol import Budget, Result, Steps, vector
from torchdpreg.algorithms.survey.count import SIGNIFICANT
from torchdpreg.algorithms.survey.findings import Findings, survey
from torchdpreg.algorithms.survey.kinds import NO_ORDER
from torchdpreg.algorithms.survey.weights import fit_weighted
from torchdpreg.data.columns.names import listed
from torchdpreg.data.design import Design, Features
from torchdpreg.data.public.rows import PublicRows
from torchdpreg.data.schema import Schema
from torchdpreg.privacy.gate import Released

Solver = Callable[[Budget, Problem], Steps[Result]]

# The tensors whose last axis runs over the features, and their value for one that is left out.
BY_FEATURE = {
    **dict.fromkeys(("coef_", "mean_", "scale_", "low_", "high_", "fill_", "unshrunk_"), 0.0),
    **{"cross_covariance_": 0.0, "stderr_": math.inf},
    **dict.fromkeys(("knots_", "knot_shares_", "curves_", "curve_errors_"), 0.0),
    "caveats_": float(Caveat.LEFT_OUT),
}
# Columns that the warning names before it just counts them.
_MOST_LEFT_OUT = 50


def fit_table(
    budget: Budget,
    schema: Schema,
    problem: Problem,
    missing: str,
    solve: Solver,
    public: PublicRows | None = None,
) -> Steps[Result]:
    """`solve` after a survey. The result's settings hold the settled schema, under "schema"."""
    steps = survey(budget, schema, missing, most_levels(problem), public)
    found = Findings.from_json((yield from budget.stage("survey", steps)))
    schema = found.schema
    looked_up = columns_to_look_up(budget, found) if problem.targets else ()
    spans, rates = schema.spans, [rates_of(found, j) for j in looked_up]
    apart = {i for j in looked_up for i in spans[j]}
    used = [j for j in range(schema.width) if j not in found.left_out and j not in apart]
    flagged = [j for j in found.missing if found.keep_missing and j not in found.left_out]
    flags = [j for j in flagged if j not in apart]
    design = Design(schema, _indices(used), _indices(flags), looked_up, found.keep_missing)
    transform = design if found.left_out or found.keep_missing or looked_up else Features(schema)
    problem = _problem(problem, found, used, flags, rates)
    if public is not None:
        problem = replace(problem, public=public.without(found.disputed).in_design(design))
    result = yield from fit_weighted(budget, transform, problem, solve)
    left_out = {used[j]: reason for j, reason in result.left_out.items() if j < len(used)}
    result.left_out = left_out | {j: why for j, why in found.left_out.items() if j not in apart}
    if isinstance(transform, Design):
        result.tensors = _widened(result.tensors, transform)
    if looked_up:
        _add_levels(result, [spans[j] for j in looked_up], rates)
        result.settings["looked_up"] = list(looked_up)
    gappy = found.counts[1] > max(SIGNIFICANT * found.noise, 0.5)
    result.settings |= {"schema": replace(schema, complete=not (gappy or found.keep_missing))}
    if not found.keep_missing and "coef_" in result.tensors:
        # A few gaps cannot be told from none, and the mean is a better guess for those than NaN.
        tensors = result.tensors
        tensors |= {"fill_": tensors["mean_"], "missing_coef_": torch.zeros_like(tensors["coef_"])}
    _explain(result, found, flagged, missing)
    _name_left_out(result, schema)
    _name_disputed(result, found, used, problem.features)
    if problem.classes and found.counts[2] > max(SIGNIFICANT * found.noise, 0.5):
        _withhold_perfect_scores(result.tensors)
    unusable = found.counts[2] > max(found.rows, SIGNIFICANT * found.noise)
    if unusable and not problem.classes and problem.power is None and not schema.weighted:
        result.warnings.append(
            "Most targets are not numbers. If they are text labels, fit "
            "PrivateLogisticRegression(classes=...), or on the command line pass --classes."
        )
    return result


def _indices(features: list[int]) -> Tensor:
    return torch.tensor(features, dtype=torch.int64, device="cpu")


def _problem(
    problem: Problem, found: Findings, used: list[int], flagged: list[int], rates: list[list[float]]
) -> Problem:
    """The problem as the solver sees it. Rows that lack a feature are not its concern."""
    usable, incomplete, no_target = found.counts
    known = {i: found.rates[j] for i, j in enumerate(used) if j in found.rates}
    known |= {len(used) + i: found.missing[j] / found.rows for i, j in enumerate(flagged)}
    indicators, spans = found.schema.indicators, found.schema.spans
    places = {j: i for i, j in enumerate(used)}
    sets = ([places[j] for j in span if j in places and j in indicators] for span in spans)
    owners = {i: levels[0] for levels in sets for i in levels}
    rows = found.rows if found.keep_missing and incomplete > 0 else usable
    return replace(
        problem,
        features=max(len(used) + len(flagged) + len(rates), 1),
        indicators=frozenset(i for i, j in enumerate(used) if j in indicators) | frozenset(known),
        rates=known,
        owners=owners,
        levels=dict(enumerate(rates, len(used) + len(flagged))),
        keep_missing=found.keep_missing,
        vectors=bool(found.schema.vectors),
        counts=Released(np.array([rows, 0.0, no_target]), found.noise),
    )


def _widened(tensors: dict[str, Tensor], design: Design) -> dict[str, Tensor]:
    """The solver's tensors by the schema's features, and the flags' effects as `missing_coef_`."""
    width, used, flagged = design.schema.width, design.used, design.flagged

    def spread(values: Tensor, features: Tensor, blank: float) -> Tensor:
        wide = values.new_full((*values.shape[:-1], width), blank)
        wide[..., features] = values[..., : len(features)]
        return torch.cat([wide, values[..., design.width :]], dim=-1)  # An intercept stays last.

    widened = dict(tensors)
    for name in BY_FEATURE.keys() & tensors.keys():
        widened[name] = spread(tensors[name], used, BY_FEATURE[name])
    if "covariance_" in tensors:  # It leaves out the levels that were looked up.
        spans, written = design.schema.spans, torch.ones(width, dtype=torch.bool)
        for j in design.looked_up:
            written[spans[j].start : spans[j].stop] = False
        places, covariance = written.cumsum(dim=0)[used] - 1, tensors["covariance_"]
        widened["covariance_"] = covariance.new_zeros((int(written.sum()),) * 2)
        widened["covariance_"][places[:, None], places] = covariance[: len(used), : len(used)]
    if design.keep_missing:
        widened["missing_coef_"] = spread(tensors["coef_"][..., len(used) :], flagged, 0.0)
    return widened


def _add_levels(result: Result, spans: list[range], rates: list[list[float]]) -> None:
    """Move the looked-up levels into the result's tensors. With no target found, none is fitted."""
    if not result.levels["coef_"].numel():
        result.left_out |= {j: NOT_FOUND for span in spans for j in span}
        return
    parts = {name: each.split(list(map(len, rates)), -1) for name, each in result.levels.items()}
    for k, (span, own) in enumerate(zip(spans, rates, strict=True)):
        place_levels(result.tensors, {name: each[k] for name, each in parts.items()}, span, own)
    result.levels = {}


def _explain(result: Result, found: Findings, flagged: list[int], missing: str) -> None:
    """Add the warnings and notes on missing cells and dates."""
    schema, incomplete = found.schema, found.counts[1]
    gappy = schema.columns_of(sorted(found.missing, key=lambda j: -found.missing[j]))
    if not found.keep_missing and incomplete > max(SIGNIFICANT * found.noise, 0.5):
        result.warnings.insert(
            0,
            f"About {incomplete:,.0f} rows (a noisy count) were left out because a feature is "
            "missing, infinite, not a number or of no known level"
            + f", most of all in {listed(gappy)}" * bool(gappy)
            + "."
            + " To use them, pass missing='keep'." * ("coef_" in result.tensors),
        )
    if found.keep_missing:
        why = ", as over half the rows have some" * (missing == "auto")
        effects = f", and have an effect of their own in {listed(schema.columns_of(flagged))}"
        result.notes.append(
            f"Missing cells were kept{why}. They count as their column's centre"
            f"{effects * bool(flagged)}."
        )
    for reading in dict(schema.target_readings).values():
        result.notes += [f"A target is read as a number in {reading.unit!r}."] * bool(reading.unit)
    if unordered := schema.columns_of([j for j, why in found.left_out.items() if why == NO_ORDER]):
        result.warnings.append(
            f"The dates in {listed(unordered)} were left out, because their day and month could "
            "be swapped. Say which comes first, with day_first=True or day_first=False."
        )


def _name_left_out(result: Result, schema: Schema) -> None:
    """Warn of a table's columns of which no feature is used."""
    reasons = [{result.left_out.get(j) for j in span} for span in schema.spans]
    names = [
        name
        for name, why in zip(schema.names or (), reasons, strict=False)
        if not why & {None, NO_ORDER}
    ]
    if names:
        result.warnings.append(
            f"These columns were left out: {listed(names, _MOST_LEFT_OUT)}. The report gives the "
            "reasons. To go without them, pass exclude=."
        )


def _name_disputed(result: Result, found: Findings, used: list[int], features: int) -> None:
    """Warn of the columns that public rows were wrong about. The solver had so many `features`."""
    schema = found.schema
    names = [schema.column_names[j] for j in found.disputed if j < schema.inputs]
    names += schema.columns_of([used[j] for j in result.disputed if j < len(used)])
    target = max(found.disputed, default=-1) >= schema.inputs
    target |= max(result.disputed, default=-1) >= features
    if where := [listed(list(dict.fromkeys(names)))] * bool(names) + ["the target"] * target:
        result.warnings.append(
            f"The public rows seem unlike the private ones in {' and in '.join(where)}, and were "
            "not used there. Check their units and spelling, and whom they are from."
        )


def _withhold_perfect_scores(tensors: dict[str, Tensor]) -> None:
    """With labels left out, perhaps one class is all that remains, and no prediction can miss."""
    if (
        "accuracy_stderr_" in tensors
        and not tensors["accuracy_"] < 1 - SIGNIFICANT * tensors["accuracy_stderr_"]
    ):
        for name in ("accuracy_", "accuracy_stderr_", "log_loss_", "log_loss_stderr_"):
            tensors[name] = vector(math.nan)
