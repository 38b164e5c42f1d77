"""`torchdpreg fit`."""

import json
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from torchdpreg.cli.export import dump, encoding_of
from torchdpreg.cli.inputs import open_rows
from torchdpreg.cli.outputs import check_output, replacing
from torchdpreg.data.columns.convert import holds
from torchdpreg.data.formats.files import list_files
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.plot import NEEDS_MATPLOTLIB, can_plot
from torchdpreg.estimators.regression import Regression, picture_of
from torchdpreg.estimators.released import record_of
from torchdpreg.estimators.report import printable
from torchdpreg.estimators.summary import unshown_entries
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.storage import write_atomically

_PICTURES = (".png", ".svg", ".pdf")


def fit(arguments: Namespace) -> None:
    """Fit, print, and save."""
    inputs = [*list_files(arguments.files), arguments.ledger]
    output = None if arguments.output is None else check_output(arguments, inputs)
    plot = None if arguments.plot is None else _check_plot(arguments, [*inputs, output])
    options = {
        "epsilon": arguments.epsilon,
        "delta": arguments.delta,
        "ridge": arguments.ridge,
        "missing": arguments.missing,
        "curves": arguments.curves,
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
    rows = open_rows(arguments, cache=not arguments.no_cache)
    if holds(rows.files[0].empty()[arguments.target]) == "vectors":
        raise ValueError("--target must hold one value a row. Fit a target of vectors from Python.")
    model.fit(rows)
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
            layer |= _curves(model)
            print(json.dumps(layer | facts, indent=2))
        else:
            print(_table(model, arguments.classes), model.report(), sep="\n\n")
    finally:
        if output is not None:
            write_atomically(output, dump(model, facts))
        if plot is not None:
            picture = picture_of(model)
            with replacing(plot) as file:
                picture.draw().savefig(file, format=Path(arguments.plot).suffix[1:].lower())


def _check_plot(arguments: Namespace, others: list[Path | None]) -> Path:
    if Path(arguments.plot).suffix.lower() not in _PICTURES:
        raise ValueError(f"--plot must name a file that ends in one of {', '.join(_PICTURES)}.")
    if not can_plot():
        raise ValueError(NEEDS_MATPLOTLIB)
    return check_output(arguments, others, "plot")


def _curves(model: Regression) -> dict[str, list[object]]:
    names = () if model.knots_ is None else ("knots", "curves", "curve_errors")
    return {name: model.get_buffer(f"{name}_").tolist() for name in names}


def _curve_table(model: Regression, knots: Tensor, unshown: set[str]) -> list[str]:
    """Each feature's knots and range, and the most that its curve moves an output."""
    curves = model.curves_.reshape(-1, *knots.shape)
    spans = (curves.amax(dim=1) - curves.amin(dim=1)).amax(dim=0)
    counts = (knots.diff(dim=0) > 0).sum(dim=0) + 1
    names = [printable(name) for name in model.feature_names_]
    pad, values = max(map(len, names)), torch.stack([counts, knots[0], knots[-1], spans], dim=1)
    lines = [" " * pad + "".join(f" {title:>12}" for title in ("knots", "from", "to", "swing"))]
    lines += [
        f"{name:<{pad}}" + "".join(f" {value:12.5g}" for value in row)
        for name, row in zip(names, values.tolist(), strict=True)
        if row[0] > 1 and name not in unshown
    ]
    return lines


def _table(model: Regression, classes: list[str] | None) -> str:
    unshown = set(map(printable, unshown_entries(record_of(model).schema)))
    if model.knots_ is not None:
        lines = _curve_table(model, model.knots_, unshown)
    elif classes is None or len(classes) == 2:
        return str(model.summary())
    else:
        lines = _class_table(model, classes, unshown)
    more = f"{len(unshown):,} more entries of vectors are in --json and --output."
    return "\n".join(lines + [more] * bool(unshown))


def _class_table(model: Regression, classes: list[str], unshown: set[str]) -> list[str]:
    names = [printable(name) for name in ("intercept", *model.feature_names_)]
    pad = max(map(len, names))
    values = torch.cat([model.intercept_[None], model.coef_.T]).tolist()
    lines = [" " * pad + "".join(f" {printable(label):>12}" for label in classes)]
    lines += [
        f"{n:<{pad}}" + "".join(f" {v:12.5g}" for v in row)
        for n, row in zip(names, values, strict=True)
        if n not in unshown
    ]
    return lines
