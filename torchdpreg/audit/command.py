"""`torchdpreg audit`: run every check, and print what each found."""

from collections import Counter

from torchdpreg.audit import suite
from torchdpreg.audit.trial import Command, Evidence
from torchdpreg.estimators.report import printable

# One fault shows in every request of a fit, and the first few say enough.
_MOST_SHOWN = 5


def audit(command: Command) -> int:
    """The exit status: 1 if any check found a fault. `command` is the command line, to audit."""
    verdicts = Counter[str]()
    for outcome in suite.run(command, Evidence()):
        verdict = "skipped" if outcome.missing else "FAILED" if outcome.violations else "passed"
        reason = f": {outcome.missing} is not installed" if outcome.missing else ""
        print(f"{verdict:<8}{outcome.name}{reason}", flush=True)
        for violation in outcome.violations[:_MOST_SHOWN]:
            print(f"          {printable(violation)}")
        if len(outcome.violations) > _MOST_SHOWN:
            print(f"          and {len(outcome.violations) - _MOST_SHOWN} more")
        verdicts[verdict] += 1
    print(
        f"{verdicts['passed']} passed, {verdicts['FAILED']} failed, {verdicts['skipped']} skipped"
    )
    return int(verdicts["FAILED"] > 0)
