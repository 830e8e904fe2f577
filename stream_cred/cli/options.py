"""The options that commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

_MOST_PER = 1e18  # units of weight; it also keeps out infinity


# Each of these declares an option in one panel of --help.


def _column(flag: str, holds: str) -> Any:
    return typer.Option(flag, metavar="COLUMN", help=holds, rich_help_panel="Columns")


def _file(flag: str, metavar: str | None, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Files")


def _model(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, rich_help_panel="Model")


Names = list[str] | None  # of an option that may be repeated
Until = Annotated[Names, _column("--until", "The last day of a policy's cover.")]
UntilExclusive = Annotated[
    bool,
    typer.Option(
        "--until-exclusive",
        help="--until is the first day without cover.",
        rich_help_panel="Columns",
    ),
]
YearStart = Annotated[int | None, _model("--year-start", "MONTH", "7 for years from July.")]
Zone = Annotated[str | None, _model("--zone", "NAME", "Cut days here, as in Europe/Berlin.")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="FILE|-", help="A .csv, .parquet, .jsonl or .xlsx; - for CSV here."),
]
Store = Annotated[Path, typer.Option(metavar="FILE", help="The store.")]
Contract = Annotated[str, typer.Argument(metavar="CONTRACT", help="The contract's id.")]
Groups = Annotated[bool, typer.Option("--groups", help="Quote a hierarchy's groups instead.")]
TariffFile = Annotated[
    Path | None, _model("--tariff", "FILE", "Rate each contract relative to its class.")
]
Periods = Annotated[
    int | None, typer.Option(metavar="N", help="How many of the last periods to score (3).")
]


def _above_zero(per: float | None) -> float | None:
    if per is not None and not 0 < per <= _MOST_PER:
        raise typer.BadParameter("give a number of units above 0, such as 1000.")
    return per


Per = Annotated[
    float | None,
    typer.Option(metavar="N", callback=_above_zero, help="Show rates per N units; not in files."),
]
AsOf = Annotated[
    str | None, typer.Option(metavar="TIME", help="Use only events up to this date or period.")
]
ValuedAt = Annotated[
    str | None,
    typer.Option(metavar="DAY", help="Value the book as it was known at the end of this day."),
]


@dataclass
class ColumnOptions:
    """Which column, or which key of a message, holds each field of an event."""

    contract_id: Annotated[Names, _column("--contract", "The contract's id; A+B joins two.")] = None
    time: Annotated[Names, _column("--time", "A date, or a period number.")] = None
    amount: Annotated[Names, _column("--amount", "The loss; A+B adds two columns.")] = None
    ratio: Annotated[Names, _column("--ratio", "The loss per unit of exposure.")] = None
    count: Annotated[Names, _column("--count", "The number of claims.")] = None
    exposure: Annotated[Names, _column("--exposure", "The earned volume.")] = None
    event_id: Annotated[Names, _column("--event-id", "An id, unique in its contract.")] = None
    revision: Annotated[Names, _column("--revision", "A number or a valuation date.")] = None
    void: Annotated[Names, _column("--void", "True to remove the event.")] = None
    reported: Annotated[Names, _column("--reported", "The day on which it became known.")] = None
    group: Annotated[Names, _column("--group", "A level of the hierarchy, top first.")] = None
    factor: Annotated[Names, _column("--factor", "A rating factor to keep with events.")] = None
    ignore: Annotated[Names, _column("--ignore", "A column to leave unread, or FILE:COLUMN.")] = (
        None
    )
    time_format: Annotated[
        Names,
        typer.Option(
            metavar="PATTERN",
            help="Such as %d/%m/%Y, epoch-seconds, epoch-milliseconds, excel or sas.",
            rich_help_panel="Columns",
        ),
    ] = None


@dataclass(kw_only=True)
class LogOptions(ColumnOptions):
    """Log files, and how to read them."""

    logs: Annotated[
        list[Path],
        typer.Argument(
            default_factory=list,
            metavar="LOG",
            help="Files, folders or globs; - for standard input.",
        ),
    ]
    missing: Annotated[Names, _file("--missing", "TEXT", "A mark for no value.")] = None
    where: Annotated[Names, _file("--where", "COLUMN=VALUE", "Keep only such rows.")] = None
    sheet: Annotated[str | None, _file("--sheet", "NAME", "A workbook's sheet.")] = None
    encoding: Annotated[str | None, _file("--encoding", "NAME", "Such as cp1252.")] = None
    delimiter: Annotated[str | None, _file("--delimiter", "CHAR", "One of , ; | or tab.")] = None
    decimal: Annotated[str | None, _file("--decimal", ".|,", "The decimal mark.")] = None
    day_first: Annotated[
        bool | None, _file("--day-first/--month-first", None, "How to read 01/02/2026.")
    ] = None
    rejects: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Go on past bad rows; write them here with reasons."),
    ] = None


@dataclass(kw_only=True)
class BookOptions(LogOptions):
    """Logs that are read into a book, which can hold rows of other shapes than one event."""

    until: Until = None
    until_exclusive: UntilExclusive = False
    payments: Annotated[
        bool,
        typer.Option("--payments", help="Sum the rows of one claim.", rich_help_panel="Columns"),
    ] = False


@dataclass(kw_only=True)
class PublishOptions(LogOptions):
    """Logs that are sent to Kafka. No model says which calendar they keep, so the options do."""

    until: Until = None
    until_exclusive: UntilExclusive = False
    year_start: YearStart = None
    zone: Zone = None


@dataclass
class KafkaOptions:
    """The topics, and how to reach their brokers."""

    topic: Annotated[list[str], typer.Option(metavar="NAME", help="A topic of events.")]
    brokers: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="One or more, with commas.")
    ] = None
    partitioner: Annotated[
        str, typer.Option(metavar="NAME", help="How keys map to partitions: murmur2 or crc32.")
    ] = "murmur2"
    client: Annotated[
        str, typer.Option(metavar="NAME", help="kafka-python, or the faster confluent-kafka.")
    ] = "kafka-python"
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A client.properties, for TLS, SASL or Avro."),
    ] = None


@dataclass
class FitOptions:
    """What a fit is told, whichever model it fits."""

    target: Annotated[str | None, _model("--target", "NAME", "loss, frequency or severity.")] = None
    period: Annotated[str | None, _model("--period", "NAME", "year, quarter or month.")] = None
    year_start: YearStart = None
    zone: Zone = None
    tariff: TariffFile = None
    development: Annotated[
        str | None,
        _model("--development", "auto|SHARES", "For a live book: shares on the books, by age."),
    ] = None
    trend: Annotated[
        str | None, _model("--trend", "auto|RATE", "For a live book: the yearly change.")
    ] = None
    valued_at: ValuedAt = None
    settings: Annotated[Names, _model("--set", "KEY=VALUE", "Fix a parameter of the fit.")] = None


@dataclass
class ModelOptions(FitOptions):
    """One model: a name to fit, or a file to use as it is."""

    model: Annotated[
        str | None,
        _model("--model", "NAME|FILE", "A model to fit (buhlmann-straub), best, or a file."),
    ] = None


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of each dataclass argument as options of the command itself."""
    groups: dict[str, Any] = {}  # each such argument's dataclass
    flattened: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flattened += inspect.signature(groups[name]).parameters.values()
        else:
            flattened.append(parameter)

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            fields = {field: values.pop(field) for field in inspect.signature(group).parameters}
            values[name] = group(**fields)
        command(**values)

    # As keywords, those without a default may follow those with one.
    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flattened]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return run
