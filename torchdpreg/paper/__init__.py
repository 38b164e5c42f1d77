"""The algorithms of "Differentially Private Regression with Unbounded Covariates".

By Milionis, Kalavasis, Fotakis and Ioannidis. docs/paper.md lists the constants and departures.
"""

from torchdpreg.paper.errors import NoEstimateError
from torchdpreg.paper.estimators import (
    LearnGaussianHD,
    LearnSubGaussianHD,
    PrivLearnBinary,
    PrivLearnLinear,
    PrivLearnLSE,
)

__all__ = [
    "LearnGaussianHD",
    "LearnSubGaussianHD",
    "NoEstimateError",
    "PrivLearnBinary",
    "PrivLearnLSE",
    "PrivLearnLinear",
]
