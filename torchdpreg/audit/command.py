"""`torchdpreg audit`: run every check, and print what each found."""

from collections.abc import Callable, Sequence

from torchdpreg.audit import suite


def audit(command: Callable[[Sequence[str]], int]) -> int:
    """The exit status: 1 if any check found a fault. `command` is the command line, to audit."""
    faults = 0
    for name, tried, violations in suite.run():
        print(f"{name}: {tried} neighbours, {len(violations)} violations", flush=True)
        for violation in violations:
            print(f"  {violation}")
        faults += len(violations)
    return int(faults > 0)
