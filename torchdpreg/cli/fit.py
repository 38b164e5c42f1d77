"""`torchdpreg fit`."""

import json
from argparse import Namespace

import torch

from torchdpreg.cli.export import dump, encoding_of
from torchdpreg.cli.inputs import open_rows
from torchdpreg.cli.outputs import check_output
from torchdpreg.data.formats.files import list_files
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.report import printable
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.storage import write_atomically


def fit(arguments: Namespace) -> None:
    """Fit, print, and save."""
    inputs = [*list_files(arguments.files), arguments.ledger]
    output = None if arguments.output is None else check_output(arguments, inputs)
    options = {
        "epsilon": arguments.epsilon,
        "delta": arguments.delta,
        "ridge": arguments.ridge,
        "missing": arguments.missing,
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
        **encoding_of(model),
        "report": model.report().to_dict(),
    }
    # Each is tried whatever becomes of the other, so that neither a full disk nor a closed pipe
    # loses what was paid for.
    try:
        if arguments.json:
            layer = {"coef": model.coef_.tolist(), "intercept": model.intercept_.tolist()}
            print(json.dumps(layer | facts, indent=2))
        else:
            print(_table(model, arguments.classes), model.report(), sep="\n\n")
    finally:
        if output is not None:
            write_atomically(output, dump(model, facts))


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
