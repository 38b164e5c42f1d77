"""The README's and the manual's code runs, and their links lead somewhere."""

import inspect
import re
import shlex

import pytest

import torchdpreg
from tests.helpers import ROOT
from torchdpreg import lightning, paper, sklearn
from torchdpreg.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(page):
    return page.name


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=name)
def test_the_code_runs(page):
    namespace = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.splitlines():
            prompt, program, *arguments = shlex.split(line)
            assert (prompt, program, main(arguments)) == ("$", "torchdpreg", 0), line


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.is_file(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).replace(" ", "-").lower() for h in headings}


def public_words(thing):
    """The names of a function's arguments, or of a class's own members and their arguments."""
    if not inspect.isclass(thing):
        for parameter in inspect.signature(thing).parameters.values():
            if parameter.name not in ("self", "cls") and parameter.kind != parameter.VAR_KEYWORD:
                yield parameter.name
        return
    ours = [cls for cls in thing.__mro__ if cls.__module__.startswith("torchdpreg.")]
    # Hooks and request setters are torch's, Lightning's and scikit-learn's to document.
    hooks = {name for cls in thing.__mro__ if cls not in ours for name in vars(cls)}
    for name in {name for cls in ours for name in vars(cls)}:
        member = getattr(thing, name)
        if name not in hooks and not re.fullmatch(r"_.*|set_\w+_request", name):
            yield name
        elif name != "__init__":
            continue
        if inspect.isroutine(member):
            yield from public_words(member)


@pytest.mark.parametrize(
    "module", [torchdpreg, lightning, paper, sklearn], ids=lambda m: m.__name__
)
def test_every_public_name_and_argument_is_in_the_reference(module):
    pages = ["api.md", "sklearn.md"] if module is sklearn else ["api.md"]
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in pages)
    quoted = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))
    words = {word for name in module.__all__ for word in public_words(getattr(module, name))}
    assert {*module.__all__, *words} - quoted == set()


def test_the_files_to_review_exist_and_none_that_handles_rows_is_left_out():
    page, package = (ROOT / "docs" / "privacy.md").read_text("utf-8"), ROOT / "torchdpreg"
    section = page.partition("## What to review")[2].partition("\n## ")[0]
    named = {package / path for path in re.findall(r"`(\w+/[\w/.]*|rows\.py)`", section)}
    assert [path for path in named if not path.exists()] == []
    for path in package.rglob("*.py"):
        reads = package / "data" in path.parents and path.name != "__init__.py"
        if reads or "from torchdpreg.rows import" in path.read_text("utf-8"):
            assert {path, *path.parents} & named, path
