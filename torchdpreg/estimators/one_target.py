"""What the regressions of one count, amount or quantile share."""

from abc import abstractmethod
from typing import Any, ClassVar

from torch import Tensor

from torchdpreg.data.schema import Schema
from torchdpreg.estimators.curves import curve_shapes
from torchdpreg.estimators.linear_model import OPTIONAL_BUFFERS, linear_shapes
from torchdpreg.estimators.regression import Regression
from torchdpreg.estimators.report import FitRecord


class OneTarget(Regression):
    """A regression whose buffers are shaped as a linear one's are for one target."""

    _BUFFERS: ClassVar[tuple[str, ...]] = (
        *("coef_", "intercept_", "unshrunk_", "stderr_", "caveats_", "rows_", "mean_", "scale_"),
        *OPTIONAL_BUFFERS,
    )

    @abstractmethod
    def _adopt(self, settings: dict[str, Any]) -> None:
        """Take from a fit's settings the arguments that say what its predictions are."""

    def _check_schema(self, schema: Schema) -> None:
        super()._check_schema(schema)
        if schema.targets > 1:
            raise ValueError(
                f"{type(self).__name__} fits one target, and y has {schema.targets} columns. Fit "
                "each one alone."
            )

    def _install(self, record: FitRecord, tensors: dict[str, Tensor]) -> None:
        super()._install(record, tensors)
        self._adopt(record.settings)

    def _shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        schema = record.schema
        outputs, table = () if schema.flat_target else (1,), (1, schema.width + 1)
        if record.settings.get("curves"):
            return linear_shapes(schema, outputs) | curve_shapes(record, outputs)
        return linear_shapes(schema, outputs) | {"unshrunk_": table, "stderr_": table}

    def _optional_shapes(self, record: FitRecord) -> dict[str, tuple[int, ...]]:
        bounds = (2, *self._shapes(record)["intercept_"])
        return super()._optional_shapes(record) | {"target_range_": bounds}
