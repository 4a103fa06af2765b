"""Rules for the package's code that neither ruff nor import-linter can hold."""

import ast
from collections import Counter, defaultdict

from tests.sounds import ROOT

PACKAGE = ROOT / "melodyhmm"
TREES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
NAMED_TUPLE_METHODS = {"_asdict", "_fields", "_make", "_replace"}


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NAMED_TUPLE_METHODS


def is_self(node):
    return isinstance(node, ast.Name) and node.id in ("self", "cls")


def members_defined(tree):
    """Give the names of a module's methods, of its classes' fields, and of what it assigns to ``self``."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_self(node.value):
            yield node.attr
        elif isinstance(node, ast.ClassDef):
            yield from (member.name for member in node.body if isinstance(member, ast.FunctionDef))
            yield from (member.target.id for member in node.body if isinstance(member, ast.AnnAssign))


def reaches_across_packages(trees):
    """List each use of a private attribute that only other packages define. One that none does is a library's."""
    owners = defaultdict(set)
    for path, tree in trees.items():
        for name in members_defined(tree):
            owners[name].add(path.parts[0])
    for path, tree in trees.items():
        for node in ast.walk(tree):
            is_anothers = isinstance(node, ast.Attribute) and is_private(node.attr) and not is_self(node.value)
            if is_anothers and owners[node.attr] and path.parts[0] not in owners[node.attr]:
                yield f"{path.as_posix()}:{node.lineno} {node.attr}"


def test_no_package_reaches_for_anothers_private_attributes():
    assert list(reaches_across_packages(TREES)) == []


def test_such_a_reach_would_be_seen():
    intruder = PACKAGE.joinpath("cli/intruder.py").relative_to(PACKAGE)
    trees = TREES | {intruder: ast.parse("classifier._committee")}
    assert list(reaches_across_packages(trees)) == ["cli/intruder.py:1 _committee"]


def test_no_two_classes_have_one_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
