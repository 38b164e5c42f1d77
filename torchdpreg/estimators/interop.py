"""What scikit-learn asks of a module that is handed to it. It is imported only once it asks."""

from typing import Any, NoReturn


class ScikitHooks:
    """Lets a module end a `Pipeline`, and refuses the tools that clone it before they fit."""

    _record: Any

    def __sklearn_is_fitted__(self) -> bool:
        return self._record is not None

    def __sklearn_tags__(self) -> Any:
        # A Pipeline first needs these to predict, when the budget is already spent.
        from sklearn.utils import Tags, TargetTags

        return Tags(estimator_type=None, target_tags=TargetTags(required=False))

    def __sklearn_clone__(self) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} is a torch module, which scikit-learn cannot clone. Use "
            "PrivateRegressor or PrivateClassifier from torchdpreg.sklearn."
        )
