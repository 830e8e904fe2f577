"""Each public name has a docstring that lists its parameters, and an example that runs.

An example starts with `sc` imported, in a scratch folder that has a copy of examples/. Those that
need a broker or a cluster are run beside the other tests that do.
"""

import doctest
import inspect
import re
import shutil
from functools import cached_property
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.consumers import spark
from stream_cred.tariff import unifed

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sc, spark, unifed)
    for name in module.__all__
}
NEED_A_SERVICE = [sc.Consumer, spark.fit, spark.premiums]


def members(kind):
    """The public methods and properties that a class defines itself."""
    for name, member in vars(kind).items() if inspect.isclass(kind) else ():
        if isinstance(member, property | cached_property | classmethod) or callable(member):
            own = getattr(member, "fget", None) or getattr(member, "func", getattr(kind, name))
            if not name.startswith("_") and own.__module__.startswith("stream_cred"):
                yield name, own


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


def run_examples(thing, folder, monkeypatch, **names):
    """Those of its docstring, and of its members'. `names` are given to each beside `sc`."""
    for name, each in [(thing.__name__, thing), *members(thing)]:
        shutil.copytree(ROOT / "examples", folder / name / "examples")
        monkeypatch.chdir(folder / name)
        test = doctest.DocTestParser().get_doctest(each.__doc__, {"sc": sc, **names}, name, "", 0)
        report = []
        result = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
        assert not result.failed, "".join(report)
        assert result.attempted or each is not thing, f"{name} has no example"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_lists_every_parameter(name):
    for own_name, each in [(name, PUBLIC[name]), *members(PUBLIC[name])]:
        assert each.__doc__, f"{own_name} has no docstring"
        assert parameters(each) <= listed(each), own_name


@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name] not in NEED_A_SERVICE])
def test_the_examples_run(name, tmp_path, monkeypatch):
    run_examples(PUBLIC[name], tmp_path, monkeypatch)
