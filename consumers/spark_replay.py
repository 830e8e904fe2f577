"""A job for spark-submit: replay a claim log under a model, and write the premiums as Parquet.

It exits with 0, with 2 for a wrong argument or a bad event, and with 1 if Spark fails, as it does
on a file that it cannot parse.
"""

import argparse
import re
import shlex
import sys

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

import stream_cred as sc
from stream_cred.consumers import spark

NUMBERS = ("amount", "ratio", "count", "exposure")
DATES = ("time", "until", "reported")
FIELDS = ("contract_id", *DATES, *NUMBERS, "event_id", "revision", "void", "group")
# How stream-cred's errors name the keywords of spark.premiums. The value `...` stands for any.
VALUE = r'(?P<value>\.\.\.|"[^"]*"|\d+)'
COLUMN_KEYWORD = re.compile(rf'columns=\{{"(?P<name>\w+)": {VALUE}\}}')
TIME_KEYWORD = re.compile(rf"\b(?P<name>as_of|valued_at)={VALUE}")


def flag_of(name: str) -> str:
    """The same flag as in `stream-cred replay`."""
    if name == "contract_id":
        return "--contract"
    return "--" + name.replace("_", "-")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="files, folders or globs that Spark can read")
    add("--model", required=True, metavar="FILE", help="a model file, on the driver's disk")
    add("--out", required=True, metavar="FOLDER", help="a new folder for the premiums")
    add("--format", choices=("parquet", "csv"), help="by default csv for *.csv, else parquet")
    add("--as-of", metavar="TIME", help="use only events up to this date or period")
    add("--valued-at", metavar="DAY", help="value the book as it was known at the end of this day")
    add("--rejects", metavar="FOLDER", help="go on past bad rows; write them to this new folder")
    for field in FIELDS:
        flag = flag_of(field)
        add(flag, dest=field, action="append", metavar="COLUMN", help=f"the column of {field}")
    return parser.parse_args()


def read(session: SparkSession, paths: list[str], file_format: str | None) -> DataFrame:
    if file_format is None and paths[0].endswith((".csv", ".csv.gz")):
        file_format = "csv"
    if file_format != "csv":
        return session.read.parquet(*paths)
    # Every column is read as text, so that the id 007 does not become 7. Left to its defaults,
    # Spark would accept a row with too many cells, or a file with its columns in another order.
    session.conf.set("spark.sql.csv.parser.columnPruning.enabled", False)
    return session.read.csv(paths, header=True, escape='"', enforceSchema=False, mode="FAILFAST")


def check_is_new(session: SparkSession, folder: str) -> None:
    """Spark refuses to overwrite too, but only after the whole replay has run."""
    try:
        # Given twice, since Spark logs a long stack trace for a single path that is missing.
        session.read.format("binaryFile").load([folder, folder])
    except AnalysisException:  # there is no such path
        return
    raise sc.InputError(f"{folder} exists already. Delete it, or name a new folder.")


def replay(arguments: argparse.Namespace) -> None:
    model = sc.load_model(arguments.model)
    columns = {field: getattr(arguments, field) for field in FIELDS if getattr(arguments, field)}

    def set_aside(rows: DataFrame) -> None:
        rows.write.parquet(arguments.rejects)
        print(f"Bad rows: {rows.count():,}, in {arguments.rejects}")

    with SparkSession.builder.getOrCreate() as session:
        check_is_new(session, arguments.out)
        if arguments.rejects:
            check_is_new(session, arguments.rejects)
        premiums = spark.premiums(
            read(session, arguments.logs, arguments.format),
            model,
            as_of=arguments.as_of,
            valued_at=arguments.valued_at,
            columns=columns,
            rejects=set_aside if arguments.rejects else None,
        )
        premiums.write.parquet(arguments.out)
        print(f"Premiums: {premiums.count():,}, in {arguments.out}")


def with_flags(message: str) -> str:
    """Name this program's flags, where an error names the keywords of spark.premiums."""
    message = COLUMN_KEYWORD.sub(lambda found: as_flag(found, "COLUMN"), message)
    message = TIME_KEYWORD.sub(lambda found: as_flag(found, "TIME"), message)
    for name in ("as_of", "valued_at", "rejects"):
        message = message.replace(f"`{name}`", flag_of(name))
    return re.sub(r"`rejects=\.\.\.`|\brejects=", "--rejects FOLDER", message)


def as_flag(keyword: re.Match[str], placeholder: str) -> str:
    value = keyword["value"].strip('"')
    if value == "...":
        value = placeholder
    return f"{flag_of(keyword['name'])} {shlex.quote(value)}"


def main() -> int:
    try:
        replay(parse_arguments())
    except (sc.InputError, AnalysisException) as error:
        print(f"Error: {with_flags(str(error))}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
