"""The command `stream-cred report`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, BookOptions, ModelOptions, Per, Periods, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError
from stream_cred.system.atomic_file import replacing
from stream_cred.system.extras import require


@with_groups
def report(
    source: BookOptions,
    choice: ModelOptions,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file to write.")],
    periods: Periods = None,
    as_of: AsOf = None,
    per: Per = None,
) -> None:
    """Write one HTML file that shows the model, its backtest and every premium."""
    require("report", "A report", "matplotlib")
    from stream_cred.cli import log_options, replay_logs, report_contents, summary
    from stream_cred.report import page

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: end the report's name in .html.")
    log_options.check_outputs([source.rejects], [*source.logs, choice.tariff], [out])
    cut = log_options.cut(as_of, source)
    with replay_logs.replayed(source, choice, cut) as (journaled, intake):
        contents = report_contents.gather(
            journaled, intake, choice, rejects=source.rejects, as_of=cut, periods=periods, per=per
        )
        html = page.html(contents)
    with replacing(out) as draft:
        draft.write_text(html, encoding="utf-8")
    say(f"{summary.describe_intake(intake, source.rejects)}\nWrote {out}.")
