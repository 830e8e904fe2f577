"""What the commands that read logs have in common."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.cli.options import LogOptions, ModelOptions
from stream_cred.cli.terminal import progress
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.events.event import quoted
from stream_cred.events.layout import FIELDS, Naming
from stream_cred.events.log import Log
from stream_cred.events.times import read_time, to_moment
from stream_cred.files.tables import STANDARD_OUTPUT, check_destination, table_writer
from stream_cred.fitting import plan_fit
from stream_cred.intake import Intake
from stream_cred.models import MODELS, load_model
from stream_cred.models.base import Model

_REJECTS = pa.schema(
    [("file", pa.string()), ("line", pa.int64())]
    + [(name, pa.string()) for name in ("column", "reason", "row")]
)


def naming(options: LogOptions) -> Naming:
    columns = {name: held for name in FIELDS if (held := getattr(options, name, None))}
    return Naming(columns, options.ignore or (), options.time_format)


def cut(as_of: str | None, options: LogOptions) -> str | datetime | None:
    """The time of --as-of, which may be written as the log's times are."""
    if as_of is not None and options.time_format is not None:
        with suppress(ValueError):
            return to_moment(read_time(as_of, options.time_format)[1])
    return as_of


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Refuse to write over an input, or twice to one place."""
    taken = {path.resolve() for path in inputs if path}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(f"{path} is already used in this run. Write to another file.")
        taken.add(path.resolve())


def choose_model(options: ModelOptions, log: Log) -> Model:
    """The model in a file, or the plan of the one to fit."""
    name, settings = options.model or "buhlmann-straub", read_settings(options)
    if name in MODELS:
        return plan_fit(name, settings, log.fields)
    if not Path(name).exists():
        raise InputError(
            f"--model {name} is neither a file nor a model. The models are {', '.join(MODELS)}."
        )
    model = load_model(name)
    for key in differences(model, settings):
        raise InputError(
            f'{name} is used as it is, so its "{key}" cannot be changed here. '
            "Edit the file, or give --model a name to fit."
        )
    return model


def differences(model: Model, settings: dict[str, Any]) -> list[str]:
    """The settings that the model does not have."""
    own = json.loads(model._to_json())
    return [key for key, value in settings.items() if own.get(key) != value]


def read_settings(options: ModelOptions) -> dict[str, Any]:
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
        if rejects:
            check_destination(rejects)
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
