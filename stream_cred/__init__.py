"""A streaming credibility engine. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stream_cred.errors import BrokerError, DataWarning, InputError, StoreError

if TYPE_CHECKING:
    from stream_cred.consumers.kafka.consumer import Consumer
    from stream_cred.engine.changes import Changes
    from stream_cred.engine.engine import Engine
    from stream_cred.engine.quote import Quote
    from stream_cred.fitting.backtest import backtest
    from stream_cred.fitting.fit import fit
    from stream_cred.models.base import Model
    from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
    from stream_cred.models.compound.model import Compound
    from stream_cred.models.dynamic.model import Dynamic
    from stream_cred.models.exact.model import Exact
    from stream_cred.models.hierarchical.model import Hierarchical
    from stream_cred.models.limited_fluctuation.model import LimitedFluctuation
    from stream_cred.models.live_simulation import simulate_live
    from stream_cred.models.registry import load_model
    from stream_cred.models.regression.model import Regression
    from stream_cred.models.robust.model import Robust
    from stream_cred.models.sequential.families import Family
    from stream_cred.models.sequential.model import Sequential
    from stream_cred.models.simulation import simulate
    from stream_cred.models.spline.model import Spline
    from stream_cred.tariff.loadings.premiums import load_premiums
    from stream_cred.tariff.tariff import Tariff, fit_tariff, load_tariff
    from stream_cred.warming import warm_up

# Names load on first use, so that `stream-cred --help` does not wait for numba.
_MODULES = {
    "BuhlmannStraub": "models.buhlmann_straub.model",
    "Changes": "engine.changes",
    "Compound": "models.compound.model",
    "Consumer": "consumers.kafka.consumer",
    "Dynamic": "models.dynamic.model",
    "Engine": "engine.engine",
    "Exact": "models.exact.model",
    "Family": "models.sequential.families",
    "Hierarchical": "models.hierarchical.model",
    "LimitedFluctuation": "models.limited_fluctuation.model",
    "Model": "models.base",
    "Quote": "engine.quote",
    "Regression": "models.regression.model",
    "Robust": "models.robust.model",
    "Sequential": "models.sequential.model",
    "Spline": "models.spline.model",
    "Tariff": "tariff.tariff",
    "backtest": "fitting.backtest",
    "fit": "fitting.fit",
    "fit_tariff": "tariff.tariff",
    "load_model": "models.registry",
    "load_premiums": "tariff.loadings.premiums",
    "load_tariff": "tariff.tariff",
    "simulate": "models.simulation",
    "simulate_live": "models.live_simulation",
    "warm_up": "warming",
}
__all__ = [
    "BrokerError",
    "BuhlmannStraub",
    "Changes",
    "Compound",
    "Consumer",
    "DataWarning",
    "Dynamic",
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
    "simulate_live",
    "warm_up",
]


def _load(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


if not TYPE_CHECKING:  # a type checker that saw it would accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
