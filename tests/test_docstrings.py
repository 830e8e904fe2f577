"""Each public name has a docstring that lists its parameters, and an example that runs.

An example starts with `sc` imported, in a scratch folder that has a copy of examples/. Those that
need a broker or a cluster are run beside the other tests that do.
"""

import inspect
import re

import pytest

import stream_cred as sc
from stream_cred.consumers import spark
from tests.docstrings import PUBLIC, members, run_examples

NEED_A_SERVICE = [sc.Consumer, spark.fit, spark.premiums]


def parameters(thing):
    if hasattr(thing, "model_fields"):  # those that all models share are listed once, in Model
        shared = () if thing is sc.Model else sc.Model.model_fields
        return {name for name in thing.model_fields if name not in shared}
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return set()
    return set(inspect.signature(thing).parameters) - {"self"}


def listed(thing):
    """The names in the docstring's sections of parameters and attributes, in numpy's style."""
    sections = re.split(r"^(\w[\w ]*)\n-+$", inspect.cleandoc(thing.__doc__), flags=re.M)
    text = "".join(
        body
        for title, body in zip(sections[1::2], sections[2::2], strict=True)
        if title in ("Parameters", "Attributes")
    )
    return set(re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", text, re.M))))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_lists_every_parameter(name):
    for own_name, each in [(name, PUBLIC[name]), *members(PUBLIC[name])]:
        assert each.__doc__, f"{own_name} has no docstring"
        assert parameters(each) <= listed(each), own_name


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name] not in NEED_A_SERVICE])
def test_the_examples_run(name, tmp_path, monkeypatch):
    run_examples(PUBLIC[name], tmp_path, monkeypatch)
