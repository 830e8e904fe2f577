"""A streaming credibility engine. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream_cred.errors import BrokerError, DataWarning, InputError, StoreError

if TYPE_CHECKING:
    from stream_cred.choice.backtesting import backtest
    from stream_cred.choice.fit import fit
    from stream_cred.consumers.consumer import Consumer
    from stream_cred.engine import Engine
    from stream_cred.models import load_model
    from stream_cred.models.base import Model
    from stream_cred.models.buhlmann_straub import BuhlmannStraub
    from stream_cred.models.compound import Compound
    from stream_cred.models.exact import Exact
    from stream_cred.models.hierarchical import Hierarchical
    from stream_cred.models.limited_fluctuation import LimitedFluctuation
    from stream_cred.models.regression import Regression
    from stream_cred.models.robust import Robust
    from stream_cred.models.sequential import Family, Sequential
    from stream_cred.models.spline import Spline
    from stream_cred.quote import Quote
    from stream_cred.simulation import simulate
    from stream_cred.tariff.fit import fit_tariff
    from stream_cred.tariff.loading import load_premiums
    from stream_cred.tariff.tariff import Tariff, load_tariff

# Names load on first use, so that `stream-cred --help` does not wait for numba.
_HOMES = {
    "BuhlmannStraub": "models.buhlmann_straub",
    "Consumer": "consumers.consumer",
    "Engine": "engine",
    "Exact": "models.exact",
    "Family": "models.sequential",
    "Compound": "models.compound",
    "Hierarchical": "models.hierarchical",
    "Regression": "models.regression",
    "Robust": "models.robust",
    "Spline": "models.spline",
    "LimitedFluctuation": "models.limited_fluctuation",
    "Model": "models.base",
    "Quote": "quote",
    "Sequential": "models.sequential",
    "backtest": "choice.backtesting",
    "fit": "choice.fit",
    "load_model": "models",
    "fit_tariff": "tariff.fit",
    "load_tariff": "tariff.tariff",
    "load_premiums": "tariff.loading",
    "Tariff": "tariff.tariff",
    "simulate": "simulation",
}
__all__ = [
    "BrokerError",
    "BuhlmannStraub",
    "Compound",
    "Consumer",
    "DataWarning",
    "Engine",
    "Exact",
    "Family",
    "Hierarchical",
    "InputError",
    "LimitedFluctuation",
    "Model",
    "Quote",
    "Regression",
    "Robust",
    "Sequential",
    "Spline",
    "StoreError",
    "Tariff",
    "backtest",
    "fit",
    "fit_tariff",
    "load_model",
    "load_premiums",
    "load_tariff",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
