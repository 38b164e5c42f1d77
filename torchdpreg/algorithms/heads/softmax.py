"""A classifier on wide rows: a short descent on the softmax loss, and then the logits' scale."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchdpreg.algorithms.describe import quality
from torchdpreg.algorithms.describe.inference import affords_intervals, without_intervals
from torchdpreg.algorithms.heads.iterates import Iterates
from torchdpreg.algorithms.heads.schedule import is_quick, relative_radius, softmax_schedule
from torchdpreg.algorithms.heads.temperature import MOSTLY_NOISE, Temperatures
from torchdpreg.algorithms.locate.column import SPARSE
from torchdpreg.algorithms.prepare import Prepared
from torchdpreg.algorithms.protocol import REPLAYING, Budget, Result, Steps, vector
from torchdpreg.algorithms.public import head as public
from torchdpreg.algorithms.public.check import WRONG_LABELS
from torchdpreg.algorithms.shape.shape import WIDE
from torchdpreg.algorithms.solve.geometry import Geometry
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.exact_softmax import ExactGradient, ExactMistakes, ExactSlopes, Logits
from torchdpreg.statistics.gradients import PlainGradient, TemperatureSlopes
from torchdpreg.statistics.losses import SoftmaxLoss
from torchdpreg.statistics.quantised import TOP, Quantised
from torchdpreg.statistics.scores import Mistakes
from torchdpreg.statistics.views import View

# With a radius of this many row lengths, clipping is too rare to change the logits' scale.
UNCLIPPED = 1.5
# Up to this many classes a product waits for memory, so a second plane of bits costs little.
FEW_CLASSES = 32
# The largest coordinate of a dense row, in deviations of the widest one.
PEAK = 4.0


@dataclass(frozen=True)
class _Sums:
    """The rows and their statistics: in float64, or with `planes` in integers."""

    view: View
    planes: int = 0
    span: float = TOP

    @staticmethod
    def of(budget: Budget, prepared: Prepared) -> "_Sums":
        shape, source = prepared.shape, prepared.census.everything
        # Rounding to integers would magnify a backbone's own rounding, which its batch can sway.
        if shape.frame.width <= WIDE or (prepared.is_vector and not budget.exact):
            return _Sums(prepared.view(budget, shape.frame, everything=True))
        frame = prepared.view(budget, shape.frame, everything=True, reused=False)
        keep = source.length * frame.width <= budget.spare_bytes
        view = Quantised(parent=frame, keep=keep).named("quantised")
        sparse = any(c.rarity < SPARSE and not c.problem for c in prepared.features)
        # One plane's rounding costs about 3% of the budget.
        if sparse or prepared.problem.classes <= FEW_CLASSES or is_quick(prepared):
            return _Sums(view, planes=2)
        peak = max(PEAK * math.sqrt(shape.covariance.diagonal().max()), 1.0)
        return _Sums(view, planes=1, span=TOP * max(math.sqrt(shape.mean_square) / peak, 1.0))

    def gradient(self, weights: Tensor, radius: float) -> Statistic:
        if not self.planes:
            return PlainGradient(radius, SoftmaxLoss(weights))
        return ExactGradient(radius, Logits.of(weights, self.planes), self.span)

    def slopes(self, weights: Tensor, tried: Temperatures) -> Statistic:
        if not self.planes:
            return TemperatureSlopes(SoftmaxLoss(weights), tried.scales, tried.cap)
        return ExactSlopes(Logits.of(weights, self.planes), tried.scales, tried.cap)

    def like(self, statistic: Mistakes) -> Statistic:
        if not self.planes:
            return statistic
        return ExactMistakes(Logits.of(statistic.loss.weights, self.planes), statistic.cap)


def _scoring_share(budget: Budget, prepared: Prepared, sums: _Sums) -> float:
    """The share for the model's accuracy and log loss, or 0 if they would take a costly pass."""
    kept = any(view.keep for view in sums.view.chain())
    affordable = kept or (prepared.shape.frame.width <= WIDE and budget.passes == math.inf)
    return quality.quality_share(budget, prepared) * affordable


def is_head(budget: Budget, prepared: Prepared) -> bool:
    """Whether a classifier's rows are a vector, or too many and wide for the tables' solver.

    That solver reads them more often, in float64. Only it aims at true logits, as intervals need.
    """
    problem, shape = prepared.problem, prepared.shape
    if budget.recall(REPLAYING):
        return True
    looks_up = problem.curves or problem.levels
    if not problem.classes or problem.targets > 1 or looks_up or shape.frame.width <= WIDE:
        return False
    if shape.least < 0.5 and not prepared.view(budget, shape.frame, everything=True).keep:
        return True
    if problem.classes > 2:
        return prepared.is_vector or not is_quick(prepared)
    return prepared.is_vector and not affords_intervals(budget, prepared)


def solve_head(budget: Budget, prepared: Prepared) -> Steps[tuple[Result, bool]]:
    """The fit, and whether its logits were mostly noise."""
    prepared = public.with_strong_intercept(prepared)
    shape, rows, classes = prepared.shape, prepared.census.everything.rows, prepared.problem.classes
    sums, width = _Sums.of(budget, prepared), shape.frame.width
    scoring, temperatures = _scoring_share(budget, prepared, sums), Temperatures.of(prepared)
    guide = yield from _guide(budget, prepared, sums, temperatures)
    clipped = relative_radius(budget, prepared, classes) < UNCLIPPED
    scaling = (budget.left - scoring) * temperatures.share * clipped
    share = budget.left - scoring - scaling
    schedule = softmax_schedule(budget, prepared, sums.view, share)
    schedule = replace(schedule, step_size=schedule.step_size * guide.pace)

    iterates = Iterates(Geometry(prepared, shape.frame), schedule, guide.start)
    for step in range(schedule.steps):
        parts = [(sums.gradient(iterates.ahead, schedule.radius), share / schedule.steps)]
        if step == schedule.steps - 1 and scaling:  # One more step changes the best scale little.
            parts.append((sums.slopes(iterates.average, temperatures), scaling))
        released, *slopes = yield from budget.ask("solve", sums.view, *parts)
        gradient = guide.smoothed(vector(released.value).reshape(classes, width) / rows)
        # The true gradient sums to zero over the classes, so what is left there is noise.
        iterates.step(step, gradient - gradient.mean(dim=0), released.noise / rows)

    scale = temperatures.best(slopes[0]) if slopes else 1.0
    weights = iterates.average * scale
    raw = iterates.geometry.coefficients(weights)
    tensors = without_intervals(prepared, raw[1:] - raw[:1] if classes == 2 else raw)
    if scoring:
        statistic = quality.mistakes(budget, prepared, SoftmaxLoss(weights), scoring)
        released = yield from budget.one("describe", sums.view, sums.like(statistic), scoring)
        tensors |= quality.accuracy_and_loss(prepared.census, rows, statistic, released)
    return Result(tensors, warnings=[WRONG_LABELS] * guide.refuted), scale < MOSTLY_NOISE


def _guide(
    budget: Budget, prepared: Prepared, sums: _Sums, temperatures: Temperatures
) -> Steps[public.Guide]:
    """What public labels give, as far as one release shows them to be right."""
    if (weights := public.public_classifier(prepared)) is None:
        return public.Guide()
    statistic, share = sums.slopes(weights, temperatures), public.check_share(budget, prepared)
    released = yield from budget.one("public", sums.view, statistic, share)
    return public.guide_by(budget, prepared, weights, released)
