"""docs/privacy.md names real files, and every statistic that can be released."""

import re

from tests.audit.test_command import STATISTICS
from tests.helpers import ROOT

PAGE = (ROOT / "docs" / "privacy.md").read_text("utf-8")


def test_the_files_to_review_exist():
    paths = re.findall(r"`(\w+/[\w/.]*)`", PAGE)
    assert len(paths) > 10 and [p for p in paths if not (ROOT / "torchdpreg" / p).exists()] == []


def test_the_table_of_releases_lists_each_statistic_and_no_other():
    cells = re.findall(r"^\| [^|]* \| (`[A-Z][^|]*) \|", PAGE, re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(cells))) == {cls.__name__ for cls in STATISTICS}
