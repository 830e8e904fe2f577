"""The programs in /consumers/ use only the public interface, so a copy outlives any refactoring."""

import ast
import re
import runpy
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.consumers import spark
from stream_cred.hints import COLUMN, FILE, Call, Column, Option, worded_for

FOLDER = Path(__file__).parents[2] / "consumers"
IMPORTS = {"import stream_cred as sc", "from stream_cred.consumers import spark"}
PUBLIC = {"sc": sc.__all__, "spark": spark.__all__}


@pytest.mark.parametrize("program", sorted(FOLDER.glob("*.py")), ids=lambda path: path.name)
def test_only_public_names_are_used(program):
    nodes = list(ast.walk(ast.parse(program.read_bytes())))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert set() < {line for line in imports if "stream_cred" in line} <= IMPORTS
    for node in nodes:
        if isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or ast.unparse(node) == "os._exit", ast.unparse(
                node
            )
            if (module := ast.unparse(node.value)) in PUBLIC:
                assert node.attr in PUBLIC[module], ast.unparse(node)


@pytest.mark.parametrize(
    "option",
    [
        Column("contract_id", COLUMN),
        Column("event_id", "Claim No"),
        Option("valued_at", "2025-06-30"),
        Option("as_of"),
    ],
    ids=str,
)
def test_the_spark_job_names_the_flags_of_replay(option):
    with_flags = runpy.run_path(FOLDER / "spark_replay.py")["with_flags"]
    with worded_for(Call()):
        message = f"Give {option}."
    assert with_flags(message) == f"Give {option}."


@pytest.mark.parametrize(
    ("option", "words"),
    [
        (Option("store", FILE), "STREAM_CRED_STORE FILE"),
        (Option("group_id"), "STREAM_CRED_GROUP_ID"),
        (Option("partitioner", "crc32"), "STREAM_CRED_PARTITIONER crc32"),
        (Option("take_over", True), "--take-over"),
        (Column("amount"), "amount in STREAM_CRED_COLUMNS"),
    ],
    ids=str,
)
def test_the_worker_names_its_variables_and_flags(option, words):
    with_variable_names = runpy.run_path(FOLDER / "kafka_worker.py")["with_variable_names"]
    with worded_for(Call()):
        message = f"Give {option}."
    assert with_variable_names(message) == f"Give {words}."


def test_the_sample_lists_every_setting_of_the_worker():
    sample = (FOLDER / "kafka_worker.env").read_text(encoding="utf-8")
    listed = re.findall(r"^#?STREAM_CRED_(?!KAFKA_)(\w+)=", sample, re.M)
    assert sorted(listed) == sorted(runpy.run_path(FOLDER / "kafka_worker.py")["SETTINGS"])
