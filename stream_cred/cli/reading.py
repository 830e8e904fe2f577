"""What the commands that read logs have in common."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.atomic import check_writable
from stream_cred.choice.fit import fit_book
from stream_cred.cli.options import ColumnOptions, FitOptions, LogOptions, ModelOptions
from stream_cred.cli.terminal import progress, say, share_done
from stream_cred.engine import Engine, Time
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.events.event import quoted
from stream_cred.events.layout import FIELDS, Dialect, Naming
from stream_cred.events.log import Log
from stream_cred.events.times import read_time, to_moment
from stream_cred.files import open_log
from stream_cred.files.paths import files_behind
from stream_cred.files.tables import STANDARD_OUTPUT, check_destination, table_writer
from stream_cred.fitting import check_fields, plan_fit
from stream_cred.intake import Intake
from stream_cred.keeper import check_same
from stream_cred.models import MODELS, load_model
from stream_cred.models.base import Model
from stream_cred.models.rate_card import RateCard, load_rate_card
from stream_cred.models.unfitted import Unfitted
from stream_cred.store import database
from stream_cred.store.recognition import Recogniser

NAMES = (*MODELS, "best")
_REJECTS = pa.schema(
    [("file", pa.string()), ("line", pa.int64())]
    + [(name, pa.string()) for name in ("column", "reason", "row")]
)


def naming(options: ColumnOptions) -> Naming:
    columns = {name: held for name in FIELDS if (held := getattr(options, name, None))}
    dialect = Dialect(**{f.name: getattr(options, f.name, None) for f in fields(Dialect)})
    return Naming(
        columns,
        options.ignore or (),
        options.time_format,
        options.factor or (),
        dialect=dialect,
        payments=getattr(options, "payments", False),
    )


def cut(as_of: str | None, options: LogOptions) -> str | datetime | None:
    """The time of --as-of, which may be written as the log's times are."""
    if as_of is not None and options.time_format is not None:
        with suppress(ValueError):
            return to_moment(read_time(as_of, options.time_format)[1])
    return as_of


def check_outputs(
    tables: Sequence[Path | None], inputs: Sequence[Path | None], others: Sequence[Path | None] = ()
) -> None:
    """Refuse now to write over an input, twice to one place, or a table in no known format."""
    taken = files_behind(inputs)
    for path in filter(None, [*tables, *others]):
        if path.resolve() in taken:
            raise InputError(f"{path} is already used in this run. Write to another file.")
        taken.add(path.resolve())
    for path in filter(None, tables):
        check_destination(path)


@contextmanager
def replayed(
    source: LogOptions,
    choice: ModelOptions,
    as_of: Time | None,
    store: Path | None = None,
    append: bool = False,
    history: bool | None = True,
) -> Iterator[tuple[Engine, Intake]]:
    """An engine that has taken the logs, under a model that is fitted first if need be.

    With `history` None it keeps the events only if today's premiums can depend on that.
    """
    with ExitStack() as stack:
        is_new = store is None or database.is_vacant(store)
        if store and is_new:
            check_writable(store)
        if store and not is_new:
            engine = stack.enter_context(Engine.open(store))
            _check_choice(store, engine.model, choice)
        card = _card(choice) if is_new else engine.model.tariff
        log = stack.enter_context(open_log(source.logs, naming(source).with_factors(card)))
        if is_new:
            model = _new_model(choice, log, history)
            history = _needs_history(model, log) if history is None else history
            engine = stack.enter_context(Engine(model, history=history))
        with reading(log, source.rejects) as intake:
            intake.recogniser = Recogniser(engine._keeper.positions, append) if store else None
            engine._take(intake, as_of)
        if isinstance(plan := engine.model, Unfitted):
            with share_done("Fitting") as advance:
                engine.set_model(fit_book(engine._book, plan, engine._cut(as_of), advance))
        if store and is_new:  # made last, so that a run that fails leaves none behind
            engine._keeper.keep_in(store)
        yield engine, intake


def _needs_history(model: Model, log: Log) -> bool:
    """Not for sums of events that nothing can revise."""
    if isinstance(model, Unfitted) or model.tariff or "event_id" in log.fields:
        return True
    recursion = model._recursion()
    return recursion.order_matters or recursion.needs_history or bool(recursion.levels)


def _card(choice: ModelOptions) -> RateCard | None:
    """That of --tariff, else that of the model file."""
    if choice.model not in (None, *NAMES):
        return model_in_file(choice).tariff
    return load_rate_card(choice.tariff) if choice.tariff else None


def load_priced(model: Path | str, tariff: Path | None) -> Model:
    loaded = load_model(model)
    return loaded.with_tariff(load_rate_card(tariff)) if tariff else loaded


def _new_model(choice: ModelOptions, log: Log, history: bool | None) -> Model:
    """The model in a file, or the plan of the one to fit."""
    name = choice.model or "buhlmann-straub"
    if name not in NAMES:
        model = model_in_file(choice)
        check_fields(model, log.fields)
        return model
    if history is False:
        raise InputError(
            "A fit needs every event, and --no-history keeps none. "
            "Write a model file with stream-cred fit, and give that to --model."
        )
    return plan_fit(name, read_settings(choice), log.fields, _card(choice))


def model_in_file(choice: ModelOptions) -> Model:
    name = str(choice.model)
    if not Path(name).exists():
        raise InputError(
            f"--model {name} is neither a file nor a model. The models are {', '.join(MODELS)}."
        )
    model = load_priced(name, choice.tariff)
    for key in _differences(model, read_settings(choice)):
        raise InputError(
            f'{name} is used as it is, so its "{key}" cannot be changed here. '
            "Edit the file, or give --model a name to fit."
        )
    return model


def _check_choice(store: Path, stored: Model, choice: ModelOptions) -> None:
    """A store keeps its model. The options that made it may be repeated, but not changed."""
    if choice.model not in (None, *NAMES):
        check_same(store, stored, model_in_file(choice))
        return
    if choice.tariff:
        check_same(store, stored, stored.with_tariff(load_rate_card(choice.tariff)))
    chosen = choice.model == "best" and "chosen" in (stored.evidence or {})
    settings = {
        "model": stored.model if chosen else choice.model or stored.model,
        **read_settings(choice),
    }
    if stored.evidence:  # whatever a fit chose, "auto" could have asked for it
        settings = {key: value for key, value in settings.items() if value != "auto"}
    for key in _differences(stored, settings):
        raise InputError(
            f'The model in {store} does not have "{key}" {quoted(settings[key])}. Leave the option '
            "out to use that model, or change it with stream-cred fit --store and set-model."
        )
    if choice.model or choice.settings:
        say(f"{store} keeps its model, which is not fitted again.")


def _differences(model: Model, settings: dict[str, Any]) -> list[str]:
    """The settings that could not have given this model."""
    own = (model.evidence or {}) | json.loads(model._to_json())
    return [key for key, value in settings.items() if own.get(key) != value]


def read_settings(options: FitOptions) -> dict[str, Any]:
    given = (("target", options.target), ("period", options.period))
    settings: dict[str, Any] = {key: value for key, value in given if value is not None}
    for setting in options.settings or ():
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {quoted(setting)} must be KEY=VALUE, as in --set cap=auto.")
        key = key.replace("-", "_")
        if key in settings:
            raise InputError(f'"{key}" is set twice. Give it once.')
        settings[key] = _read_value(text)
    return settings


def _read_value(text: str) -> Any:
    for read in (json.loads, float, lambda text: [float(part) for part in text.split(",")]):
        try:
            return read(text)
        except (ValueError, RecursionError):
            continue
    return text


@contextmanager
def reading(log: Log, rejects: Path | None) -> Iterator[Intake]:
    """An intake that shows its progress, and writes bad rows to `rejects` if that is given."""
    with ExitStack() as stack:
        if rejects == STANDARD_OUTPUT:
            raise InputError("--rejects needs a file, such as rejects.csv.")
        write = rejects and stack.enter_context(table_writer(rejects, _REJECTS))
        advance = stack.enter_context(progress("Reading", sum(s.size for s in log.sources)))

        def watch(batch: ReadBatch) -> None:
            advance(batch.rows.progress)
            if write and batch.faults:
                write(_rejects_of(batch))

        remedy = "Fix them, or set them aside with --rejects FILE."
        intake = Intake(log, lenient=bool(rejects), remedy=remedy, watch=watch, whole_log=True)
        yield intake
    if intake.bad.count == sum(intake.rows):
        intake.bad.check(f"No row is good: {rejects} gives the reason for each.")


def _rejects_of(batch: ReadBatch) -> pa.Table:
    rows, columns, _, reasons = zip(*batch.refusals(), strict=True)
    places, source = np.array(rows), batch.rows
    found: list[Any] = [[source.source] * len(rows), source.numbers(places), columns, reasons]
    return pa.table([*map(list, found), source.texts(places)], _REJECTS)
