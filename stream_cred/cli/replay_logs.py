"""Replay logs into a book, for the commands replay, fit and report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from stream_cred.cli import model_options
from stream_cred.cli.log_options import naming, reading
from stream_cred.cli.options import LogOptions, ModelOptions
from stream_cred.cli.terminal import share_done
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.events.log import Log
from stream_cred.events.times import Time
from stream_cred.files import open_log
from stream_cred.fitting.fit import fit_book, with_control_totals
from stream_cred.models.base import Model
from stream_cred.models.unfitted import Unfitted
from stream_cred.store import open_store
from stream_cred.store.known_files import Recogniser
from stream_cred.system.atomic_file import check_writable


@contextmanager
def replayed(
    source: LogOptions,
    choice: ModelOptions,
    as_of: Time | None,
    store: Path | None = None,
    append: bool = False,
    history: bool | None = True,
) -> Iterator[tuple[JournaledBook, Intake]]:
    """A book that has taken the logs, under a model that is fitted first if need be.

    With `history` None it keeps the events only if today's premiums can depend on that.
    """
    with ExitStack() as stack:
        is_new = store is None or open_store.is_vacant(store)
        if store and is_new:
            check_writable(store)
        if store and not is_new:
            journaled = stack.enter_context(JournaledBook.open(store))
            model_options.check_choice(store, journaled.book.model, choice)
        if is_new:
            card, valued = model_options.rate_card(choice), model_options.is_valued(choice)
            calendar = model_options.calendar(choice)
        else:
            card, valued = journaled.book.model.tariff, bool(journaled.book.model.valuation)
            calendar = journaled.book.model._calendar
        # With no store to keep the model as it is, --valued-at gives it a valuation from the start.
        lends_valuation = choice.valued_at is not None and not (valued or store)
        columns = naming(source).for_model(card, valued or lends_valuation, calendar)
        log = stack.enter_context(open_log(source.logs, columns))
        if is_new:
            model = model_options.new_model(choice, log)
            model = model._with(valuation={}) if lends_valuation else model
            history = _needs_history(model, log) if history is None else history
            journaled = stack.enter_context(JournaledBook.in_memory(model, history))
        with reading(log, source.rejects) as intake:
            intake.recogniser = Recogniser(journaled.positions, append) if store else None
            journaled.take(intake, as_of)
        if isinstance(plan := journaled.book.model, Unfitted):
            with share_done("Fitting") as advance:
                model = fit_book(journaled.book, plan, journaled.cut(as_of), advance)
            journaled.set_model(with_control_totals(model, intake))
        if store and is_new:  # made last, so that a run that fails leaves none behind
            journaled.keep_in(store)
        yield journaled, intake


def _needs_history(model: Model, log: Log) -> bool:
    """A model that only adds up events can do without them, if no id can revise one."""
    if isinstance(model, Unfitted) or model.tariff or model.valuation or "event_id" in log.fields:
        return True
    recursion = model._recursion()
    return recursion.order_matters or recursion.needs_history or bool(recursion.levels)
