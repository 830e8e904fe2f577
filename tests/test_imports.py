"""The package's parts import only those that follow them in the table of docs/architecture.md."""

import ast
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
CELLS = re.findall(r"^\|(.*?)\|", PAGE.split("## Layout")[1].split("\n## ")[0], re.M)
ORDER = re.findall(r"`(\w+)(?:/|\.py)`", "".join(CELLS))
SOURCES = [path.relative_to(ROOT) for path in (ROOT / "stream_cred").rglob("*.py")]


def part_of(source):
    return source.parts[1].removesuffix(".py")


def imported_parts(source):
    """From every import statement, those in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse((ROOT / source).read_bytes())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name(
                "." * node.level + (node.module or ""), ".".join(source.parts[:-1])
            )
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            continue
        for package, part, *_ in (f"{name}.".split(".") for name in names):
            if package == "stream_cred":
                yield part if part in ORDER else "__init__"


def test_the_table_lists_every_part_once():
    assert sorted(ORDER) == sorted({*map(part_of, SOURCES)})


def test_imports_point_down_the_table():
    upward = [
        f"{source} imports {part}"
        for source in SOURCES
        for part in imported_parts(source)
        if ORDER.index(part) < ORDER.index(part_of(source))
    ]
    assert upward == []
