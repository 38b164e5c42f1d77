"""`torchdpreg audit` passes, leaves nothing out, and fails when any statistic's noise is wrong."""

import importlib
import inspect
import itertools
import pkgutil
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import torchdpreg
from tests.audit.running import run_alone, run_command
from torchdpreg.audit import command, frames, suite
from torchdpreg.audit.subjects import LINEAR
from torchdpreg.audit.trial import Check, Evidence
from torchdpreg.data.shards import Shardable
from torchdpreg.data.transforms import Transform
from torchdpreg.estimators.base import Estimator
from torchdpreg.privacy import gate, noise
from torchdpreg.privacy.gate import Gate, Terms
from torchdpreg.statistics.base import Statistic
from torchdpreg.statistics.survey import LevelCounts
from torchdpreg.statistics.views import View

# Code under migration/ only finishes old checkpoints, so no new fit can reach it.
MODULES = [
    importlib.import_module(module.name)
    for module in pkgutil.walk_packages(torchdpreg.__path__, "torchdpreg.")
    if module.name.split(".")[1] not in ("__main__", "audit", "migration")
]
CLASSES = [
    cls
    for module in MODULES
    for cls in vars(module).values()
    if inspect.isclass(cls) and cls.__module__ == module.__name__ and not inspect.isabstract(cls)
]


def concrete(base):
    return [cls for cls in CLASSES if base in cls.__mro__]


def name(cls):
    return cls.__name__


STATISTICS = concrete(Statistic)
THRESHOLDS = [
    cls for cls in STATISTICS if cls.mechanism == "threshold" or hasattr(cls, "keys_per_row")
]
# Every source of batches, and every reader of a file format.
SOURCES = [
    cls
    for cls in CLASSES
    if (Shardable in cls.__mro__ or hasattr(cls, "tables")) and not getattr(cls, "_is_protocol", 0)
]


@pytest.fixture(scope="module")
def whole():
    """The whole audit, run once; with the sources that it opened and the arguments that it gave."""
    seen = SimpleNamespace(evidence=Evidence(), classes=set(), arguments=set())

    def spy(real):
        def spied(self, *arguments, **keywords):
            seen.classes.add(type(self))
            if isinstance(self, Estimator):
                seen.arguments.update(key for key, value in keywords.items() if value is not None)
            return real(self, *arguments, **keywords)

        return spied

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(command, "Evidence", lambda: seen.evidence)
        patch.setattr(Estimator, "fit", spy(Estimator.fit))
        for cls in (*SOURCES, *concrete(Estimator)):
            patch.setattr(cls, "__init__", spy(cls.__init__))
        seen.status, seen.text = run_command()
    return seen


def test_the_audit_passes_and_skips_nothing(whole):
    assert [line for line in whole.text.splitlines()[:-1] if not line.startswith("passed")] == []
    assert whole.status == 0 and whole.text.endswith("0 failed, 0 skipped\n")


def test_every_estimator_view_and_source_has_a_subject(whole):
    wanted = {*concrete(Estimator), *concrete(View), *concrete(Transform), *SOURCES}
    assert len(SOURCES) > 4 and wanted - whole.evidence.used - whole.classes == set()


def test_every_argument_has_a_subject(whole):
    takers = [Estimator.fit, *(cls.__init__ for cls in concrete(Estimator))]
    named = {
        key
        for taker in takers
        for key, parameter in inspect.signature(taker).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    assert named - whole.arguments == set()


@pytest.mark.parametrize("statistic", STATISTICS, ids=name)
def test_a_neighbour_moves_each_statistic_by_over_half_its_sensitivity(statistic, whole):
    """So one that stated half its true sensitivity, and so got half its noise, would be caught."""
    assert statistic in whole.evidence.examples, "No subject of the audit asks for this statistic."
    assert 0.5 < whole.evidence.reach[statistic] <= 1


@pytest.fixture
def audit_noise(whole, monkeypatch):
    """Runs the command on statistics as the whole audit recorded them, and gives its failures."""

    def run(*statistics, thresholds=False):
        examples = {cls: whole.evidence.examples[cls] for cls in statistics}
        sparse = {k: p for k, p in whole.evidence.sparse.items() if type(p.statistic) in statistics}
        sparse = sparse if thresholds else {}
        monkeypatch.setattr(suite, "CHECKS", ())
        monkeypatch.setattr(command, "Evidence", lambda: Evidence(examples, sparse=sparse))
        status, text = run_command()
        assert status == ("FAILED" in text)
        return text if status else ""

    return run


def only_for(statistic, patch, plant):
    """Have `plant` in force while the gate releases this one statistic."""
    real = Gate.release

    def release(self, stage, released, *rest):
        with pytest.MonkeyPatch.context() as inner:
            if type(released) is statistic:
                plant(inner)
            return real(self, stage, released, *rest)

    patch.setattr(Gate, "release", release)


def changed_noise(change, patch):
    def add_noise(values, scale, *rest):
        return values + change(noise.add_noise(np.zeros_like(values), scale, *rest))

    patch.setattr(gate, "add_noise", add_noise)


def half_is_drawn(patch):
    changed_noise(lambda drawn: drawn / 2, patch)


def half_is_stated(patch):
    real = Terms.noise_scale
    patch.setattr(Terms, "noise_scale", lambda *arguments: real(*arguments) / 2)


@pytest.mark.parametrize("plant", [half_is_drawn, half_is_stated])
@pytest.mark.parametrize("statistic", STATISTICS, ids=name)
def test_half_the_noise_in_one_statistic_fails(statistic, plant, audit_noise, monkeypatch):
    only_for(statistic, monkeypatch, plant)
    assert f"{statistic.__name__} got 0." in audit_noise(statistic)


@pytest.fixture
def small(whole):
    """The statistic with the fewest entries but more than one: the hardest to test."""
    examples = whole.evidence.examples
    return min(
        (c for c in examples if examples[c].statistic.size > 1),
        key=lambda c: examples[c].statistic.size,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda drawn: drawn * np.r_[0.5, np.full(len(drawn) - 1, 1.2)], "an entry of"),
        (lambda drawn: np.full_like(drawn, drawn[0]), "between entries"),
        (np.abs, "does not follow its law"),
    ],
)
def test_noise_of_the_right_size_overall_can_fail(change, message, small, audit_noise, monkeypatch):
    assert not audit_noise(small)
    changed_noise(change, monkeypatch)
    assert message in audit_noise(small)


def one_stream_for_all(patch):
    patch.setattr(gate, "random_bits", lambda seed, stream: noise.random_bits(0, ""))


def one_stream_a_fit(patch):
    fits, real = itertools.count(), Gate.__init__

    def start(self, *arguments):
        real(self, *arguments)
        patch.setattr(gate, "random_bits", lambda *_, n=next(fits): noise.random_bits(n, ""))  # noqa: B008

    patch.setattr(Gate, "__init__", start)


def the_same_streams_in_each_fit(patch):
    patch.setattr(gate, "random_bits", lambda seed, stream: noise.random_bits(0, stream))


@pytest.mark.parametrize(
    "plant", [one_stream_for_all, one_stream_a_fit, the_same_streams_in_each_fit]
)
def test_a_reused_stream_fails(plant, small, audit_noise, monkeypatch):
    plant(monkeypatch)
    assert "not independent between releases" in audit_noise(small)


def test_a_stream_that_two_releases_of_a_fit_share_fails(monkeypatch):
    streams = {f"release {n}": "release 2" for n in range(2, 7)}
    monkeypatch.setattr(
        gate, "random_bits", lambda seed, name: noise.random_bits(seed, streams.get(name, name))
    )
    status, text = run_alone(suite.CHECKS[0])
    assert status == 1 and "two releases got the same noise" in text


@pytest.mark.parametrize("statistic", THRESHOLDS, ids=name)
def test_a_threshold_that_is_too_low_fails(statistic, audit_noise, monkeypatch):
    def lowered(real, record, *rest):
        return (
            real(record, *rest) - (1 if record.mechanism == "gaussian" else 9) * record.noise_scale
        )

    for rule in ("threshold_for", "level_threshold"):
        monkeypatch.setattr(gate, rule, partial(lowered, getattr(gate, rule)))
    assert "past its delta" in audit_noise(statistic, thresholds=True)


@pytest.mark.parametrize(
    "forget",
    [
        lambda statistic, terms: (replace(statistic, floor=1), terms),
        lambda statistic, terms: (statistic, replace(terms, rows_per_person=1)),
    ],
    ids=["the floor", "rows_per_person"],
)
def test_a_threshold_on_levels_that_forgets_a_term_fails(forget, audit_noise, monkeypatch):
    real = gate.level_threshold
    monkeypatch.setattr(gate, "level_threshold", lambda record, *rest: real(record, *forget(*rest)))
    assert "past its delta" in audit_noise(LevelCounts, thresholds=True)


def test_an_understated_sensitivity_fails(monkeypatch):
    real = Statistic.sensitivity
    monkeypatch.setattr(Statistic, "sensitivity", lambda *arguments: real(*arguments) / 2)
    status, text = run_alone(suite.CHECKS[0])
    assert status == 1 and "past its sensitivity" in text


def compare(fit, trial, **options):
    x, y = LINEAR.data()
    trial.neighbours(fit, (x, y), (x[1:], y[1:]), **options)


def refuse(data):
    raise ValueError("Pass names=.")


@pytest.mark.parametrize(
    ("check", "status", "line"),
    [
        (Check("it", lambda trial: None, ("no_such_library",)), 0, "skipped it: no_such_library"),
        (Check("it", lambda trial: 1 / 0), 1, "the check broke"),
        (Check("it", partial(compare, refuse)), 1, "the fit failed"),
        (Check("it", partial(compare, refuse, refusal="levels=")), 1, "the fit failed"),
        (Check("it", partial(compare, refuse, refusal="names=")), 0, "passed  it"),
        (Check("it", partial(compare, lambda data: None)), 1, "no release"),
        (Check("it", partial(compare, lambda _: frames.new().fit(*LINEAR.data()))), 1, "no neighb"),
    ],
)
def test_only_a_check_that_shows_something_passes(check, status, line):
    found, text = run_alone(check)
    assert found == status and line in text
