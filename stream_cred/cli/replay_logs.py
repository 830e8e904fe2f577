"""Replay logs into a book, for the commands replay, fit and report."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from stream_cred.cli import model_options
from stream_cred.cli.log_options import naming, reading
from stream_cred.cli.options import LogOptions, ModelOptions
from stream_cred.cli.terminal import share_done
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.events.calendar import Calendar, calendar_of
from stream_cred.events.log import Log
from stream_cred.events.times import Time
from stream_cred.files import open_log
from stream_cred.fitting.fit import fit_book, with_control_totals
from stream_cred.fitting.log_fields import check_fields
from stream_cred.fitting.settings import read_request, wants_valuation
from stream_cred.models.base import Model
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.rate_card.card import RateCard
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
        replay = _Replay(source, choice, as_of, store, append, stack)
        if store and not open_store.is_vacant(store):
            yield replay.into_store(store)
            return
        if store:
            check_writable(store)
        if model_options.names_a_file(choice):
            journaled, intake = replay.under_model_file(history)
        else:
            journaled, intake = replay.under_fitted_model()
        if store:  # made last, so that a run that fails leaves none behind
            journaled.keep_in(store)
        yield journaled, intake


@dataclass(frozen=True)
class _Replay:
    """The three ways to replay. `stack` closes the logs and the book that they open."""

    source: LogOptions
    choice: ModelOptions
    as_of: Time | None
    store: Path | None
    append: bool
    stack: ExitStack

    def into_store(self, store: Path) -> tuple[JournaledBook, Intake]:
        journaled = self.stack.enter_context(JournaledBook.open(store))
        model = journaled.book.model
        model_options.check_choice(store, model, self.choice)
        log = self._open_log(model.tariff, bool(model.valuation), model._calendar)
        return journaled, self._take(log, journaled)

    def under_model_file(self, history: bool | None) -> tuple[JournaledBook, Intake]:
        model = model_options.model_in_file(self.choice)
        # With no store to keep the model as it is, --valued-at gives it a valuation from the start.
        lends_valuation = self.choice.valued_at is not None and not (model.valuation or self.store)
        is_valued = bool(model.valuation) or lends_valuation
        log = self._open_log(model.tariff, is_valued, model._calendar)
        check_fields(model, log.fields)
        if lends_valuation:
            model = model._with(valuation={})
        if history is None:
            history = _needs_history(model, log)
        journaled = self.stack.enter_context(JournaledBook.in_memory(model, history))
        return journaled, self._take(log, journaled)

    def under_fitted_model(self) -> tuple[JournaledBook, Intake]:
        card = model_options.rate_card(self.choice)
        settings = model_options.fit_settings(self.choice)
        log = self._open_log(card, wants_valuation(settings), calendar_of(settings))
        request = read_request(self.choice.model or DEFAULT_MODEL, settings, log.fields, card)
        journaled = self.stack.enter_context(JournaledBook.for_fit(request.basis))
        intake = self._take(log, journaled)
        with share_done("Fitting") as advance:
            model = fit_book(journaled.book, request, journaled.cut(self.as_of), advance)
        journaled.set_model(with_control_totals(model, intake))
        return journaled, intake

    def _open_log(self, card: RateCard | None, is_valued: bool, calendar: Calendar) -> Log:
        columns = naming(self.source).for_model(card, is_valued, calendar)
        return self.stack.enter_context(open_log(self.source.logs, columns))

    def _take(self, log: Log, journaled: JournaledBook) -> Intake:
        with reading(log, self.source.rejects) as intake:
            if self.store:
                intake.recogniser = Recogniser(journaled.positions, self.append)
            journaled.take(intake, self.as_of)
        return intake


def _needs_history(model: Model, log: Log) -> bool:
    """A model that only adds up events can do without them, if no id can revise one."""
    if model.tariff or model.valuation or "event_id" in log.fields:
        return True
    recursion = model._recursion()
    return recursion.order_matters or recursion.needs_history or bool(recursion.levels)
