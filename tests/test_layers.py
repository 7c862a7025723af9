"""Each part of the package imports only from the parts below it."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def layers():
    """The parts, from the top down, as the table in the manual lists them."""
    page = (ROOT / "docs/architecture.md").read_text("utf-8")
    table = page.split("## Layers")[1].split("\n## ")[0]
    return re.findall(r"^\| `(\w+)(?:/|\.py)` \|", table, re.M)


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_only_lead_down():
    order, upward = layers(), []
    for path in (ROOT / "nlsfp_jax").rglob("*.py"):
        part = path.relative_to(ROOT / "nlsfp_jax").parts[0].removesuffix(".py")
        if part in ("__init__", "__main__", "examples"):  # These are users of the package.
            continue
        allowed = order[order.index(part) :]
        for name in imported(path):
            if name.startswith("nlsfp_jax") and name.partition(".")[2].split(".")[0] not in allowed:
                upward.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not upward


def test_only_public_jax_is_imported():
    names = [name for path in (ROOT / "nlsfp_jax").rglob("*.py") for name in imported(path)]
    assert names and not [name for name in names if name.startswith("jax._")]


def test_the_manual_names_files_that_exist():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    paths = re.findall(r"`(\w+/\w+\.py)`", text)
    assert paths
    assert not [p for p in paths if not (ROOT / "nlsfp_jax" / p).exists() | (ROOT / p).exists()]
