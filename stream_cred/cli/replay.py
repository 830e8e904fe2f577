"""stream-cred replay"""

from pathlib import Path

from stream_cred.cli.options import AsOf, LogOptions, ModelOptions, Out, with_groups
from stream_cred.cli.terminal import say


@with_groups
def replay(source: LogOptions, choice: ModelOptions, as_of: AsOf = None, out: Out = None) -> None:
    """Replay claim logs into a premium for each contract."""
    from stream_cred.cli import reading, summary
    from stream_cred.engine import Engine
    from stream_cred.files import open_log
    from stream_cred.files.tables import check_destination, write_table
    from stream_cred.fitting import check_target, fit_book
    from stream_cred.models.unfitted import Unfitted

    reading.check_outputs([out, source.rejects], [*source.logs, Path(choice.model or "")])
    if out:
        check_destination(out)
    cut = reading.cut(as_of, source)
    with open_log(source.logs, reading.naming(source)) as log:
        engine = Engine(model := reading.choose_model(choice, log))
        check_target(model.target, log.fields)
        with reading.reading(log, source.rejects) as intake:
            engine._take(intake, cut)
    if isinstance(model, Unfitted):
        engine._adopt(fit_book(engine._book, model, engine._cut(cut)))
    table, account = engine.premiums(cut), summary.describe_intake(intake, source.rejects)
    if out:
        write_table(table, out)
        say(account)
    else:
        print(
            summary.describe_model(engine.model), summary.describe_table(table), account, sep="\n\n"
        )
