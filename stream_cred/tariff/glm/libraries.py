"""The libraries of the `tariff` extra, which are loaded only when a fit needs them."""

import warnings
from importlib import import_module
from typing import Any

from stream_cred.system.extras import require


def library(name: str) -> Any:
    require("tariff", "Fitting a tariff", "formulaic", "nutpie", "arviz", "pandas")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next release once a day
        return import_module(name)
