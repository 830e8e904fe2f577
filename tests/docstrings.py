"""The public names, and a way to run the examples in their docstrings."""

import doctest
import inspect
import shutil
from functools import cached_property
from pathlib import Path

import stream_cred as sc
from stream_cred.consumers import spark
from stream_cred.tariff import unifed

ROOT = Path(__file__).parents[1]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sc, spark, unifed)
    for name in module.__all__
}


def members(kind):
    """The public methods and properties that a class defines itself."""
    for name, member in vars(kind).items() if inspect.isclass(kind) else ():
        if isinstance(member, property | cached_property | classmethod) or callable(member):
            own = getattr(member, "fget", None) or getattr(member, "func", getattr(kind, name))
            if not name.startswith("_") and own.__module__.startswith("stream_cred"):
                yield name, own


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
