"""Compile the kernels ahead of need, by putting a small book through all that an engine does."""

import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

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

_Row = dict[str, Any]  # an event's fields
_LARGE_BATCH = 5000  # events; enough to make the ledger's columns and its index of ids grow
_MESSAGES = 500  # the decoder parses a small batch one by one, without its kernel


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
        models = _every_model() if model is None else [check_model(model)]
        for served in models:
            _exercise(_stand_in(served))
        _decode_messages()


def _every_model() -> Iterator[Model]:
    """Each kind of model: plain, with a valuation, and with a tariff if it takes one."""
    log = _small_log()
    _fit_from_file(log)
    for name in MODELS:
        model = fit(log, name)
        yield model
        yield model._with(valuation={})
        if model._TAKES_TARIFF:
            yield model.with_tariff(_flat_tariff(model))


def _small_log() -> pa.Table:
    """Twelve contracts in three groups over four years, which every model can be fitted to."""
    years = np.repeat([2020, 2021, 2022, 2023], 60).tolist()
    size = len(years)
    contract = np.arange(size) % 12
    amounts = np.random.default_rng(0).gamma(4, 1 + contract)
    return pa.table(
        {
            "contract_id": contract,
            "time": [date(year, 1, 1) for year in years],
            "amount": amounts.round(2),
            "count": np.ones(size),
            "exposure": np.ones(size),
            "group": contract % 3,
        }
    )


def _fit_from_file(log: pa.Table) -> None:
    """Reading a file compiles most of what commands need. There may be nowhere to write one."""
    with suppress(OSError), TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        pyarrow.csv.write_csv(log, path)
        fit(path)


def _flat_tariff(model: Model) -> RateCard:
    return RateCard(target=model.target, link="log", levels={}, terms=(Term(name="Intercept"),))


def _stand_in(model: Model) -> Model:
    """A model that runs the same kernels, and takes dates and events without rating factors."""
    dated = model.model_copy(update={"time_kind": None})
    if model.tariff:
        return dated.with_tariff(_flat_tariff(model))
    return dated


class _Labels(NamedTuple):
    """A group and rating factors, as fields to add to an event."""

    full: _Row
    needed: _Row  # by a contract's first event: all of them in a hierarchy, and otherwise none

    @classmethod
    def for_levels(cls, levels: int) -> "_Labels":
        full = {"group": ["G"] * max(levels, 1), "factors": {"area": "town"}}
        return cls(full, needed=full if levels else {})


def _exercise(model: Model) -> None:
    """Make every kind of call that an engine takes."""
    levels = model._basis.levels
    labels = _Labels.for_levels(levels)
    engine = Engine(model)
    _update_singly(engine, labels)
    cursor = engine.changes().cursor
    _update_in_batches(engine, labels)
    if model.valuation:
        engine.revalue(2024)
    _read_contracts(engine, labels)
    _read_tables(engine, has_groups=levels > 0)
    engine.changes(cursor)
    engine.set_model(model)
    engine.erase("B")
    _use_store(model, labels)
    _use_without_history(model, labels)


def _rows(year: int, **fields: Any) -> list[_Row]:
    """A cover and a claim for each of two contracts."""
    rows = []
    for contract_id in ("A", "B"):
        common = {"contract_id": contract_id, "time": date(year, 1, 1)}
        rows.append(common | {"exposure": 1.0} | fields)
        rows.append(common | {"amount": 1.0} | fields)
    return rows


def _rows_with_ids(labels: _Labels) -> list[_Row]:
    rows = _rows(2019, **labels.full)
    return [row | {"event_id": number} for number, row in enumerate(rows)]


def _update_singly(engine: Engine, labels: _Labels) -> None:
    in_order = [*_rows(2021, **labels.needed), *_rows(2021), *_rows(2022)]
    late = _rows(2020, **labels.full)
    for row in in_order + late:
        engine.update(**row)
    engine.update(
        "A", event_id="cover", time="2022-01-01", until="2022-12-31", reported="2022-01-01"
    )
    engine.update("A", event_id="claim", time=2022, amount=1)
    engine.preview("A", event_id="claim", revision=1, amount=1)
    engine.update("A", event_id="claim", revision=1, amount=1)
    engine.update("A", event_id="claim", revision=1, void=True)


def _update_in_batches(engine: Engine, labels: _Labels) -> None:
    with_ids = _rows_with_ids(labels)
    duplicates = with_ids
    revised = [row | {"revision": 1, "time": None} for row in with_ids]
    as_text = [{field: str(value) for field, value in row.items()} for row in _rows(2023)]
    large = [
        {"contract_id": number, "time": 2023, "amount": 1, "event_id": number} | labels.needed
        for number in range(_LARGE_BATCH)
    ]
    late = _rows(2018)
    for batch in (_rows(2023), with_ids, duplicates, revised, as_text, large, late):
        engine.update_many(batch)

    # A batch that is refused is withdrawn by kernels of its own.
    with_empty_row = [*_rows(2023, contract_id="refused"), {}]
    with_conflict = [*large, with_ids[0] | {"revision": 1, "exposure": 2}]
    for batch in (with_empty_row, with_conflict):
        with suppress(InputError):
            engine.update_many(batch)


def _read_contracts(engine: Engine, labels: _Labels) -> None:
    for contract_id in ("A", "new"):
        engine.premium(contract_id)
        engine.premium(contract_id, **labels.full)
        engine.explain(contract_id)
        engine.latest(1)


def _read_tables(engine: Engine, has_groups: bool) -> None:
    pasts: list[dict[str, Any]] = [{}, {"as_of": 2021}, {"known_at": 2999}, {"valued_at": 2021}]
    for past in pasts:
        engine.premiums(**past)
        engine.premiums(**past, contracts=["A", "new"])
        if has_groups:
            engine.group_premiums(**past)


def _use_store(model: Model, labels: _Labels) -> None:
    rows = _rows_with_ids(labels)
    # There may be nowhere to write, and a model with a user's own Family cannot be stored.
    with suppress(OSError, InputError), TemporaryDirectory() as folder:
        path = Path(folder, "book.db")
        with Engine.open(path, model) as writer:
            writer.update(**rows[0])
            writer.update_many(rows)
        Engine.open(path, readonly=True).close()


def _use_without_history(model: Model, labels: _Labels) -> None:
    with suppress(InputError):  # some models need history
        engine = Engine(model, history=False)
        engine.update_many(_rows(2021, **labels.needed))
        engine.update(**_rows(2022)[0])


def _decode_messages() -> None:
    """Run what a Kafka consumer needs beside its engine."""
    messages = Messages()
    for offset in range(_MESSAGES):
        event = {"contract_id": "A", "time": "2022-01-01", "amount": 1.5, "event_id": str(offset)}
        messages.places.append(Place("T", 0))
        messages.offsets.append(offset)
        messages.keys.append(b"A")
        messages.values.append(json.dumps(event).encode())
        messages.timestamps.append(0)
    Decoder(Naming.of(None)).batch(messages, "contract_id", expect_dates=True)
    partitions_of(pa.array(["A"]), "murmur2", 2)
