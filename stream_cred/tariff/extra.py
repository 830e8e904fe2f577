"""The libraries of the `tariff` extra, which are loaded only when a fit needs them."""

import warnings
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from stream_cred.errors import InputError


def check_installed() -> None:
    for name in ("formulaic", "nutpie", "arviz", "pandas"):
        if find_spec(name) is None:
            raise InputError(
                f"Fitting a tariff needs {name}, which is not installed. "
                'In the folder of stream-cred, run: pip install ".[tariff]"'
            )


def library(name: str) -> Any:
    check_installed()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next release once a day
        return import_module(name)
