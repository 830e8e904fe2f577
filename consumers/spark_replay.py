"""A job for spark-submit: replay a claim log under a model, and write the premiums as Parquet.

It exits with 0, with 2 for a wrong argument or a bad event, and with 1 if Spark fails, as it does
on a file that it cannot parse.
"""

import argparse
import sys

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

import stream_cred as sc
from stream_cred.consumers import spark

NUMBERS = ("amount", "ratio", "count", "exposure")
DATES = ("time", "until", "reported")
FIELDS = ("contract_id", *DATES, *NUMBERS, "event_id", "revision", "void", "group")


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
    for field in FIELDS:  # the flags of stream-cred replay, which its errors suggest
        flag = "--contract" if field == "contract_id" else "--" + field.replace("_", "-")
        add(flag, dest=field, action="append", metavar="COLUMN", help=f"the column of {field}")
    return parser.parse_args()


def read(session: SparkSession, paths: list[str], file_format: str | None) -> DataFrame:
    is_csv = file_format == "csv" if file_format else paths[0].endswith((".csv", ".csv.gz"))
    if not is_csv:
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
    columns = {field: names for field in FIELDS if (names := getattr(arguments, field))}

    def set_aside(rows: DataFrame) -> None:
        rows.write.parquet(arguments.rejects)
        print(f"Bad rows: {rows.count():,}, in {arguments.rejects}")

    with SparkSession.builder.getOrCreate() as session:
        for folder in filter(None, (arguments.out, arguments.rejects)):
            check_is_new(session, folder)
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


def main() -> int:
    try:
        replay(parse_arguments())
    except (sc.InputError, AnalysisException) as error:
        # stream-cred's errors name the keyword of spark.premiums.
        print(f"Error: {error}".replace("rejects=", "--rejects FOLDER"), file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
