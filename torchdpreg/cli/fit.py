"""`torchdpreg fit`."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchdpreg.cli.cluster import check_one_command
from torchdpreg.cli.export import dump, encoding_of, holds_model
from torchdpreg.cli.inputs import open_rows
from torchdpreg.cli.outputs import check_output, exists_error, replacing
from torchdpreg.data.columns.convert import holds
from torchdpreg.data.formats.files import list_files
from torchdpreg.estimators.checkpoint_file import is_finished
from torchdpreg.estimators.glm import PrivateGLM
from torchdpreg.estimators.linear import PrivateLinearRegression
from torchdpreg.estimators.logistic import PrivateLogisticRegression
from torchdpreg.estimators.plot import NEEDS_MATPLOTLIB, can_plot
from torchdpreg.estimators.quantile import PrivateQuantileRegression
from torchdpreg.estimators.regression import Regression, picture_of
from torchdpreg.estimators.released import record_of
from torchdpreg.estimators.report import printable
from torchdpreg.estimators.summary import Unshown
from torchdpreg.passes.ranks import Ranks
from torchdpreg.privacy.ledger import PrivacyLedger
from torchdpreg.storage import write_atomically

_PICTURES = (".png", ".svg", ".pdf")


def fit(arguments: Namespace) -> None:
    """Fit on all ranks. The first alone charges the ledger, prints and saves."""
    group = Ranks()
    check_one_command(arguments, group)
    output, plot, finished = group.from_leader(lambda: _check_outputs(arguments))
    with group.together():
        model = _unfitted(arguments, None if group.rank else arguments.ledger)
        rows = open_rows(arguments, cache=not arguments.no_cache)
        public = arguments.public and list_files(arguments.public)
        if holds(rows.files[0].empty()[arguments.target]) == "vectors":
            raise ValueError("--target must hold one value a row. Fit vectors from Python.")
    model.fit(rows, exposure=arguments.exposure, public=public, checkpoint=arguments.checkpoint)
    with group.together():
        if group.rank == 0:
            if finished and not arguments.overwrite:
                output, plot = _still_to_write(model, output, plot)
            _deliver(model, arguments, output, plot)


def _check_outputs(arguments: Namespace) -> tuple[Path | None, Path | None, bool]:
    """Where the model and the plot go, and whether an earlier run may have put them there."""
    checkpoint = arguments.checkpoint and Path(arguments.checkpoint).expanduser()
    finished = bool(checkpoint) and is_finished(checkpoint)
    public = list_files(arguments.public) if arguments.public else []
    taken = [*list_files(arguments.files), *public, arguments.ledger, checkpoint]
    output = plot = None
    if arguments.output is not None:
        output = check_output(arguments, taken, "output", finished)
    if arguments.plot is not None:
        if Path(arguments.plot).suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must name a file that ends in one of {', '.join(_PICTURES)}.")
        if not can_plot():
            raise ValueError(NEEDS_MATPLOTLIB)
        plot = check_output(arguments, [*taken, output], "plot", finished)
    return output, plot, finished


def _still_to_write(
    model: Regression, output: Path | None, plot: Path | None
) -> tuple[Path | None, Path | None]:
    """Those that the run which finished the fit did not come to."""
    if output is not None and output.exists():
        if not holds_model(output, model):
            raise exists_error(output, "output")
        output = None
    if plot is not None and plot.exists():
        warnings.warn(f"{plot} was left as it is. --overwrite draws it again.", stacklevel=1)
        plot = None
    return output, plot


def _deliver(
    model: Regression, arguments: Namespace, output: Path | None, plot: Path | None
) -> None:
    settings = record_of(model).settings
    facts = {
        "target": arguments.target,
        "classes": arguments.classes,
        **{key: settings.get(key) for key in ("family", "power", "quantile")},
        "exposure": arguments.exposure,
        "exposure_na_values": settings.get("exposure_na_values"),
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
            # A line for each number of many levels would be slow to write, and no easier to read.
            indent = None if record_of(model).schema.many_levelled else 2
            print(json.dumps(layer | facts, indent=indent))
        else:
            print(_table(model, arguments.classes), model.report(), sep="\n\n")
    finally:
        if output is not None:
            write_atomically(output, dump(model, facts))
        if plot is not None:
            picture = picture_of(model)
            with replacing(plot) as file:
                picture.draw().savefig(file, format=Path(arguments.plot).suffix[1:].lower())


def _unfitted(arguments: Namespace, ledger: str | None) -> Regression:
    kinds = [f"--{k}" for k in ("classes", "family", "quantile") if vars(arguments)[k] is not None]
    if len(kinds) > 1:
        raise ValueError(f"{' and '.join(kinds)} ask for different models. Keep one.")
    if arguments.exposure is not None and arguments.family is None:
        raise ValueError("--exposure needs a --family, such as poisson.")
    if arguments.power is not None and arguments.family != "tweedie":
        raise ValueError("--power needs --family tweedie.")
    options: dict[str, Any] = {
        "epsilon": arguments.epsilon,
        "delta": arguments.delta,
        "ridge": arguments.ridge,
        "missing": arguments.missing,
        "curves": arguments.curves,
        "fit_intercept": not arguments.no_intercept,
        "rows_per_person": arguments.rows_per_person,
        "ledger": ledger and PrivacyLedger(path=ledger),
        "seed": arguments.seed,
    }
    if arguments.classes:
        return PrivateLogisticRegression(classes=arguments.classes, **options)
    if arguments.family:
        return PrivateGLM(family=arguments.family, power=arguments.power, **options)
    if arguments.quantile is not None:
        return PrivateQuantileRegression(quantile=arguments.quantile, **options)
    return PrivateLinearRegression(**options)


def _curves(model: Regression) -> dict[str, list[object]]:
    names = () if model.knots_ is None else ("knots", "curves", "curve_errors")
    return {name: model.get_buffer(f"{name}_").tolist() for name in names}


def _table(model: Regression, classes: list[str] | None) -> str:
    if model.knots_ is None and (classes is None or len(classes) == 2):
        return str(model.summary())
    unshown = Unshown.of(record_of(model).schema, model.mean_)
    shown = {j: name for j, name in enumerate(model.feature_names_) if name not in unshown.names}
    if model.knots_ is not None:
        lines = _curve_table(model, model.knots_, shown)
    else:
        values = torch.cat([model.intercept_[None], model.coef_.T[list(shown)]])
        lines = _lines(classes or [], ["intercept", *shown.values()], values.tolist())
    more = f"{unshown.words} are in --json and --output."
    return "\n".join(lines + [more] * bool(unshown.names))


def _curve_table(model: Regression, knots: Tensor, shown: dict[int, str]) -> list[str]:
    """Each feature's knots and range, and the most that its curve moves an output."""
    curves = model.curves_.reshape(-1, *knots.shape)
    spans = (curves.amax(dim=1) - curves.amin(dim=1)).amax(dim=0)
    counts = (knots.diff(dim=0) > 0).sum(dim=0) + 1
    values = torch.stack([counts, knots[0], knots[-1], spans], dim=1)
    used = [j for j in shown if counts[j] > 1]
    return _lines(["knots", "from", "to", "swing"], [shown[j] for j in used], values[used].tolist())


def _lines(titles: list[str], names: list[str], values: list[list[float]]) -> list[str]:
    names = list(map(printable, names))
    pad = max(map(len, names), default=0)
    header = " " * pad + "".join(f" {printable(title):>12}" for title in titles)
    return [header] + [
        f"{name:<{pad}}" + "".join(f" {value:12.5g}" for value in row)
        for name, row in zip(names, values, strict=True)
    ]
