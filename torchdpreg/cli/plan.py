"""`torchdpreg plan`."""

import json
from argparse import Namespace
from dataclasses import asdict

from torchdpreg import planning


def plan(arguments: Namespace) -> None:
    """Print what to expect of a fit."""
    result = planning.plan(
        arguments.rows,
        arguments.features,
        arguments.epsilon,
        delta=arguments.delta,
        r2=arguments.r2,
        rate=arguments.rate,
    )
    print(json.dumps(asdict(result), indent=2) if arguments.json else result)
