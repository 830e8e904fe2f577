"""stream-cred fit"""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.atomic import check_writable
from stream_cred.cli.options import AsOf, LogOptions, ModelOptions, with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError


@with_groups
def fit(
    source: LogOptions,
    choice: ModelOptions,
    as_of: AsOf = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE|-", help="Write the model file; - for here.")
    ] = None,
) -> None:
    """Estimate a model's structure parameters from claim logs, and show the evidence."""
    from stream_cred.cli import reading, summary
    from stream_cred.engine import Engine
    from stream_cred.files import open_log
    from stream_cred.fitting import fit_book
    from stream_cred.models.unfitted import Unfitted

    reading.check_outputs([out, source.rejects], [*source.logs])
    if out:
        check_writable(out)
    cut = reading.cut(as_of, source)
    with open_log(source.logs, reading.naming(source)) as log:
        plan = reading.choose_model(choice, log)
        if not isinstance(plan, Unfitted):
            raise InputError(f"{choice.model} is already fitted. Give --model a name to fit.")
        engine = Engine(plan)
        with reading.reading(log, source.rejects) as intake:
            engine._take(intake, cut)
    engine._adopt(model := fit_book(engine._book, plan, engine._cut(cut)))
    account = summary.describe_intake(intake, source.rejects)
    if out == Path("-"):
        print(model._to_json())
        say(account)
        return
    if out:
        model.save(out)
    print(summary.describe_model(model), summary.describe_evidence(model), account, sep="\n\n")
