"""`torchdpreg fit`."""

import json
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from torchdpreg.cli.inputs import open_rows
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.report import printable
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.storage import VERSIONS, write_atomically


def fit(arguments: Namespace) -> None:
    """Fit, print, and save."""
    output = None if arguments.output is None else _check_output(arguments)
    options = {
        "epsilon": arguments.epsilon,
        "delta": arguments.delta,
        "ridge": arguments.ridge,
        "fit_intercept": not arguments.no_intercept,
        "rows_per_person": arguments.rows_per_person,
        "ledger": arguments.ledger and PrivacyLedger(path=arguments.ledger),
        "seed": arguments.seed,
    }
    model: Regression = (
        PrivateLogisticRegression(classes=arguments.classes, **options)
        if arguments.classes
        else PrivateLinearRegression(**options)
    )
    model.fit(open_rows(arguments, cache=not arguments.no_cache))
    facts = {
        "target": arguments.target,
        "classes": arguments.classes,
        "features": model.feature_names_,
        "levels": {name: values for name, *values in arguments.levels},
        "report": model.report().to_dict(),
    }
    # Printing comes first, so that a disk that is full cannot lose what was paid for.
    if arguments.json:
        print(
            json.dumps(
                {"coef": model.coef_.tolist(), "intercept": model.intercept_.tolist(), **facts},
                indent=2,
            )
        )
    else:
        print(_table(model, arguments.classes), model.report(), sep="\n\n")
    if output is not None:
        write_atomically(output, _export(model, facts))


def _table(model: Regression, classes: list[str] | None) -> str:
    if classes is None or len(classes) == 2:
        return str(model.summary())
    names = [printable(name) for name in ("intercept", *model.feature_names_)]
    pad = max(map(len, names))
    values = torch.cat([model.intercept_[None], model.coef_.T]).tolist()
    lines = [" " * pad + "".join(f" {printable(label):>12}" for label in classes)]
    lines += [
        f"{n:<{pad}}" + "".join(f" {v:12.5g}" for v in row)
        for n, row in zip(names, values, strict=True)
    ]
    return "\n".join(lines)


def _export(model: Regression, facts: dict[str, Any]) -> bytes:
    """`weight` and `bias` in float64. Each metadata value but the format's name is JSON."""
    report = facts["report"]
    guarantee = {
        key: report[key] for key in ("epsilon", "delta", "neighbours", "rows_per_person", "private")
    }
    metadata = {
        key: json.dumps(value)
        for key, value in {"version": VERSIONS["export"], **guarantee, **facts}.items()
    }
    layer = model.to_linear(dtype=torch.float64)
    return safetensors.torch.save(layer.state_dict(), {"format": "torchdpreg.export", **metadata})


def _check_output(arguments: Namespace) -> Path:
    output = Path(arguments.output).resolve()
    if output.is_dir() or not output.parent.is_dir() or not os.access(output.parent, os.W_OK):
        raise ValueError(f"--output must name a file in a folder that can be written to: {output}")
    if output in (Path(path).resolve() for path in (*arguments.files, arguments.ledger) if path):
        raise ValueError("--output names an input or the ledger. Choose another file.")
    if output.exists() and not arguments.overwrite:
        raise ValueError(f"{output} exists. Choose another --output, or add --overwrite.")
    return output
