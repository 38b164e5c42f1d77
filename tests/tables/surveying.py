"""A survey by itself, with no solver after it."""

import math
from dataclasses import dataclass, replace

from torchdpreg import PrivateLinearRegression
from torchdpreg.algorithms.protocol import Result
from torchdpreg.algorithms.survey.findings import Findings, survey
from torchdpreg.data.declared import Declared
from torchdpreg.data.schema import MAX_LEVELS
from torchdpreg.estimators import driving
from torchdpreg.estimators.base import job_of
from torchdpreg.passes.ranks import Ranks


@dataclass
class Surveyed:
    found: Findings
    passes: int
    # The share and the delta of each release at the stage "levels", under its statistic's name.
    levels: list[tuple[str, float, float]]

    def shares(self, statistic=None):
        return [share for name, share, _ in self.levels if statistic in (None, name)]

    def names(self, column):
        return self.found.schema.levels_by_name.get(column, ())

    def rates(self, column):
        """The rate of each of a column's features, by its level."""
        names, start = self.found.schema.feature_names, f"{column}="
        own = (i for i, name in enumerate(names) if name.startswith(start))
        return {names[i].removeprefix(start): self.found.rates[i] for i in own}


def survey_job(looks_up=True, **arguments):
    """A regression's job that ends with its survey, by default at epsilon 1."""

    def algorithm(budget, schema, public):
        found = yield from survey(budget, schema, "auto", MAX_LEVELS * looks_up, public)
        return Result({}, settings={"found": found, "passes": budget.passes_used})

    model = PrivateLinearRegression(**{"epsilon": 1.0, "seed": 0} | arguments)
    return replace(job_of(model), algorithm=algorithm)


def feed_of(job, table, levels=None, categorical=None):
    declared = Declared.of(levels, categorical, None, None, None)
    x, y = table.drop(columns="y"), table["y"]
    return driving.open_feed(job, x, y, Ranks(local=True), "local", declared=declared)


def session_of(job, feed, **options):
    return driving.start(job, feed.schema, Ranks(local=True), exact=True, **options)


def outcome(session):
    entry, result = session.entry, session.result.settings
    releases = [
        (release.statistic, (release.cost.mu / entry.cost.mu) ** 2, release.cost.delta)
        for release in entry.releases
        if release.stage == "levels"
    ]
    return Surveyed(Findings.from_json(result["found"]), result["passes"], releases)


def surveyed(table, *, passes=math.inf, levels=None, categorical=None, **arguments):
    """The survey of a frame whose target is `y`."""
    job = survey_job(**arguments)
    feed = feed_of(job, table, levels, categorical)
    session = session_of(job, feed, passes=passes)
    session.run(feed)
    return outcome(session)
