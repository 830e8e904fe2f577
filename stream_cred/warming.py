"""Compile the kernels ahead of need, by putting a small book through all that an engine does."""

import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.engine.arguments import check_model
from stream_cred.engine.engine import Engine
from stream_cred.errors import DataWarning, InputError
from stream_cred.events.naming import Naming
from stream_cred.fitting.fit import fit
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.raw import Messages, Place
from stream_cred.models.base import Model
from stream_cred.models.registry import MODELS
from stream_cred.rate_card.card import RateCard, Term


def warm_up(model: Model | None = None) -> None:
    """Compile or load all that an engine will need, so that no later call stalls on it.

    Call it when a process starts, before other threads do, or once when an image is built. From an
    empty cache it takes under a minute for one model, and from a full one a second or two.

    Parameters
    ----------
    model
        The model that will be served. Without it, every model is, with and without a valuation.

    Examples
    --------
    >>> sc.warm_up(sc.BuhlmannStraub(collective=100, within=400, between=100))
    """
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for each in _every_model() if model is None else [check_model(model)]:
            _serve(_plain(each))
        _decode()


def _every_model() -> Iterator[Model]:
    """A file is read too if one can be written, which compiles most of what commands need."""
    rng, contract = np.random.default_rng(0), np.arange(240) % 12
    columns = {
        "contract_id": contract,
        "time": [date(2020 + n // 60, 1, 1) for n in range(240)],
        "amount": rng.gamma(4, 1 + contract).round(2),
        "count": np.ones(240),
        "exposure": np.ones(240),
        "group": contract % 3,
    }
    log = pa.table(columns)
    with suppress(OSError), TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(log, path := Path(folder, "log.csv"))
        fit(path)
    for name in MODELS:
        model = fit(log, name)
        yield from (model, model._with(valuation={}))
        if model._TAKES_TARIFF:
            yield model.with_tariff(_flat_tariff(model))


def _flat_tariff(model: Model) -> RateCard:
    return RateCard(target=model.target, link="log", levels={}, terms=(Term(name="Intercept"),))


def _plain(model: Model) -> Model:
    """One that runs the same kernels, and takes dates and events without rating factors."""
    dated = model.model_copy(update={"time_kind": None})
    return dated.with_tariff(_flat_tariff(model)) if model.tariff else dated


def _serve(model: Model) -> None:
    levels = model._recursion().levels
    marks: dict[str, Any] = {"group": ["G"] * max(levels, 1), "factors": {"area": "town"}}
    own = marks if levels else {}

    def rows(year: int, **more: Any) -> list[dict[str, Any]]:
        numbers: Any = ({"exposure": 1.0}, {"amount": 1.0})
        return [
            {"contract_id": c, "time": date(year, 1, 1)} | n | more for c in "AB" for n in numbers
        ]

    engine = Engine(model)
    for row in [*rows(2021, **own), *rows(2021), *rows(2022), *rows(2020, **marks)]:
        engine.update(**row)
    term: Any = {"time": "2022-01-01", "until": "2022-12-31", "reported": "2022-01-01"}
    engine.update("A", event_id="cover", **term)
    engine.update("A", event_id="claim", time=2022, amount=1)
    engine.preview("A", event_id="claim", revision=1, amount=1)
    engine.update("A", event_id="claim", revision=1, amount=1)
    engine.update("A", event_id="claim", revision=1, void=True)
    with_ids: Any = [row | {"event_id": n} for n, row in enumerate(rows(2019, **marks))]
    revised = [row | {"revision": 1, "time": None} for row in with_ids]
    as_text = [{key: str(value) for key, value in row.items()} for row in rows(2023)]
    many = [{"contract_id": n, "time": 2023, "amount": 1, "event_id": n} | own for n in range(5000)]
    cursor = engine.changes().cursor
    for batch in (rows(2023), with_ids, with_ids, revised, as_text, many, rows(2018)):
        engine.update_many(batch)
    for bad in (
        [*rows(2023, contract_id="refused"), {}],
        [*many, with_ids[0] | {"revision": 1, "exposure": 2}],
    ):
        with suppress(InputError):
            engine.update_many(bad)
    if model.valuation:
        engine.revalue(2024)
    _read(engine, cursor, marks, bool(levels))
    engine.set_model(model)
    engine.erase("B")
    with suppress(OSError, InputError), TemporaryDirectory() as folder:  # an own Family has no file
        with Engine.open(path := Path(folder, "book.db"), model) as writer:
            writer.update(**with_ids[0])
            writer.update_many(with_ids)
        Engine.open(path, readonly=True).close()
    with suppress(InputError):  # some models need history
        stateless = Engine(model, history=False)
        stateless.update_many(rows(2021, **own))
        stateless.update(**rows(2022)[0])


def _read(engine: Engine, cursor: str, marks: dict[str, Any], has_groups: bool) -> None:
    for contract in ("A", "new"):
        engine.premium(contract)
        engine.premium(contract, **marks)
        engine.explain(contract)
        engine.latest(1)
    pasts: Any = ({}, {"as_of": 2021}, {"known_at": 2999}, {"valued_at": 2021})
    for past in pasts:
        engine.premiums(**past)
        engine.premiums(**past, contracts=["A", "new"])
        if has_groups:
            engine.group_premiums(**past)
    engine.changes(cursor)


def _decode() -> None:
    """What a Kafka consumer needs beside its engine."""
    event = {"contract_id": "A", "time": "2022-01-01", "amount": 1.5}
    values: Any = [json.dumps(event | {"event_id": f"{n}"}).encode() for n in range(100)]
    messages = Messages([Place("T", 0)] * 100, [*range(100)], [b"A"] * 100, values, [0] * 100)
    Decoder(Naming.of(None)).batch(messages, "contract_id", True)
    partitions_of(pa.array(["A"]), "murmur2", 2)
