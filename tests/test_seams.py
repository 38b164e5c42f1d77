"""No folder reaches into another's underscored members. Overriding one in a subclass is allowed."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchdpreg"
# Calls whose second argument names a member.
BY_NAME = ("getattr", "setattr", "hasattr", "patch.object")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def is_own(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def defined(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and is_own(node.value) and type(node.ctx) is ast.Store:
            yield node.attr


def used(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and not is_own(node.value):
            yield node.attr
        elif isinstance(node, ast.ImportFrom):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in BY_NAME:
            owner, name = node.args[:2]
            if isinstance(name, ast.Constant) and not is_own(owner):
                yield name.value


def trespasses(sources):
    """Each use of an underscored name that only other folders define, as (file, name)."""
    trees = {path: ast.parse(text) for path, text in sources.items()}
    homes = defaultdict(set)
    for path, tree in trees.items():
        for name in filter(is_private, defined(tree)):
            homes[name].add(path.parent)
    return [
        (path.as_posix(), name)
        for path, tree in trees.items()
        for name in used(tree)
        if name in homes and path.parent not in homes[name]
    ]


def test_no_folder_uses_the_underscored_members_of_another():
    paths = (path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py"))
    live = [path for path in paths if path.parts[0] != "migration"]  # That code is frozen.
    assert live
    assert trespasses({path: (PACKAGE / path).read_text("utf-8") for path in live}) == []


@pytest.mark.parametrize(
    "line", ["x._secret()", "x._secret = 1", "from a.one import _secret", "getattr(x, '_secret')"]
)
def test_each_way_of_reaching_in_is_seen(line):
    sources = {Path("a/one.py"): "def _secret(): ...", Path("a/two.py"): line, Path("b/b.py"): line}
    assert trespasses(sources) == [("b/b.py", "_secret")]
