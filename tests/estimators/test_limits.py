"""How many levels each estimator takes. A feed checks this before any spend."""

import pytest

from torchdpreg import PrivateGaussian, PrivateLinearRegression, PrivateLogisticRegression
from torchdpreg.data.schema import MAX_FEATURES, MAX_LEVELS, MAX_OUTPUTS, Schema
from torchdpreg.estimators.base import job_of
from torchdpreg.paper import LearnGaussianHD, PrivLearnLinear


def check(model, features, targets=1):
    job_of(model).check_schema(
        Schema(1, levels=((0, tuple(range(features + 1))),), targets=targets)
    )


@pytest.mark.parametrize(
    "model",
    [
        PrivateGaussian(epsilon=1.0),
        *(k(epsilon=1.0, kappa=2.0) for k in (LearnGaussianHD, PrivLearnLinear)),
    ],
    ids=repr,
)
def test_an_estimator_that_cannot_look_levels_up_refuses_many(model):
    check(model, MAX_FEATURES)
    with pytest.raises(ValueError, match=r"at most 8,192 features.* Declare fewer levels"):
        check(model, MAX_FEATURES + 1)


@pytest.mark.parametrize(("curves", "most"), [(False, 512), (True, 16)])
def test_levels_times_outputs_are_limited(curves, most):
    def classifier(classes):
        return PrivateLogisticRegression(epsilon=1.0, curves=curves, classes=range(classes))

    regression = PrivateLinearRegression(epsilon=1.0, curves=curves)
    check(classifier(MAX_OUTPUTS), MAX_FEATURES)
    check(classifier(most), MAX_LEVELS)
    check(regression, MAX_LEVELS, most)
    for model, targets in ((classifier(most + 1), 1), (regression, most + 1)):
        with pytest.raises(ValueError, match=f"{most + 1} classes or targets times 65,536"):
            check(model, MAX_LEVELS, targets)
