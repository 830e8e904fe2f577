"""Imports point down the table in the architecture page, and form no circle."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

from stream_cred.ledger.entries import Entries

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "internals" / "architecture.md").read_text(encoding="utf-8")
CELLS = re.findall(r"^\|(.*?)\|", PAGE.split("## Layout")[1].split("\n## ")[0], re.M)
LAYERS = [re.findall(r"`(\w+)(?:/|\.py)`", cell) for cell in CELLS]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "stream_cred").rglob("*.py")
}


def imported_names(path):
    """From every import statement, those in functions and under TYPE_CHECKING too."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


IMPORTS = {
    module: {
        name if name in SOURCES else name.rpartition(".")[0]
        for name in imported_names(path)
        if name.partition(".")[0] == "stream_cred"
    }
    for module, path in SOURCES.items()
}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_the_table_lists_every_part_once():
    assert sorted(part for layer in LAYERS for part in layer) == sorted({*map(part_of, SOURCES)})


def test_imports_point_down_the_table():
    wrong = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others
        if part_of(other) != part_of(module) and DEPTH[part_of(other)] <= DEPTH[part_of(module)]
    ]
    assert wrong == []


def test_modules_form_no_circle():
    assert {*TopologicalSorter(IMPORTS).static_order()} == {*SOURCES}  # or CycleError names it


def test_only_jit_touches_the_internals_of_numba():
    wrong = [
        f"{module} imports {name}"
        for module, path in SOURCES.items()
        for name in imported_names(path)
        if name.startswith(("numba.core", "numba.extending", "llvmlite"))
        and part_of(module) != "jit"
    ]
    assert wrong == []


def sees_the_arrays(path):
    """By importing their type, or by reaching for a ledger's `entries`, or into any `entries`."""
    if "stream_cred.ledger.entries.Entries" in imported_names(path):
        return True
    reach = re.compile(rf"(ledger\.(entries|counters)|\.entries\.({'|'.join(Entries._fields)}))$")
    attributes = (n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.Attribute))
    return any(reach.search(ast.unparse(attribute)) for attribute in attributes)


def test_only_a_few_modules_see_the_ledgers_arrays():
    seeing = {
        module.removeprefix("stream_cred.")
        for module, path in SOURCES.items()
        if part_of(module) != "ledger" and sees_the_arrays(path)
    }
    assert seeing == {
        "engine.fast.arrays",
        "engine.fast.describing",
        "engine.fast.entering",
        "engine.fast.folding",
        "engine.fast.valued",
        "projection.cursor",
        "projection.doubts",
        "projection.movements",
        "projection.source",
        "projection.states.amending",
        "projection.states.hierarchy",
        "projection.states.independent",
        "projection.valuation_date",
        "projection.valued",
        "store.segments",
    }


def test_the_book_never_asks_whether_there_is_a_valuation():
    tree = ast.parse(SOURCES["stream_cred.engine.book"].read_bytes())
    words = {getattr(node, "attr", None) or getattr(node, "id", None) for node in ast.walk(tree)}
    assert "commits_since" in words
    assert not words & {"valuation", "ValuedSource", "ages", "cuts_cover"}


def test_no_message_outside_the_commands_spells_a_flag():
    """A hint does that, since the same message may be read by a caller in Python."""
    wrong = [
        f"{module}: {text}"
        for module, path in SOURCES.items()
        if part_of(module) not in ("cli", "hints")
        for text in texts_in(path)
        if re.search(r"(?<![\w-])--[a-z]", text)
    ]
    assert wrong == []


def texts_in(path):
    """Its strings, but for docstrings."""
    nodes = [*ast.walk(ast.parse(path.read_bytes()))]
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    constants = (node for node in nodes if isinstance(node, ast.Constant))
    return [n.value for n in constants if isinstance(n.value, str) and n not in docstrings]
