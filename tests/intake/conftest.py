from pathlib import Path

import pytest

from tests.intake.support import MODELS


@pytest.fixture
def replay(cli):
    """Write the files, given by name with _ for the dot, and replay them in that order."""

    def run(model, options="", **files):
        names = [".".join(name.rsplit("_", 1)) for name in files]
        for name, text in zip(names, files.values(), strict=True):
            Path(name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
        MODELS[model].save("model.json")
        return cli("replay", *names, "--model", "model.json", "--out", "-", *options.split())

    return run
