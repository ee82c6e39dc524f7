"""The rules for readable source that ruff cannot check."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def nodes():
    """Every assignment in the package and the experiments, with its place."""
    found = []
    for path in sorted([*(ROOT / "hivctl").rglob("*.py"), *(ROOT / "experiments").glob("*.py")]):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Assign):
                found.append((f"{path.relative_to(ROOT)}:{node.lineno}", node))
    return found


def is_packed(assignment):
    """Whether it is `a, b = x, y`, and would mean the same on two lines. A swap would not."""
    target = assignment.targets[0]
    if not isinstance(target, ast.Tuple) or not isinstance(assignment.value, ast.Tuple):
        return False
    assigned = {ast.unparse(each) for each in target.elts[:-1]}
    read_later = {ast.unparse(part) for each in assignment.value.elts[1:] for part in ast.walk(each)}
    return not assigned & read_later


def test_each_assignment_has_its_own_line(nodes):
    packed = [place for place, node in nodes if is_packed(node)]
    assert not packed, "\n".join(packed)
