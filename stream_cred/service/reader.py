"""A second engine, which follows the store, so that no question waits for a write."""

from bisect import bisect_right
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.changes import Changes
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, StoreError
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError
from stream_cred.service.threads import Result, run_on

_MICROSECOND = timedelta(microseconds=1)  # the least by which two commits' times differ


class _Move(NamedTuple):
    """A contract's premium on either side of a commit."""

    premium_before: float | None
    premium_after: float | None


class Reader:
    """The engine that answers questions, and the one thread on which it does.

    The event loop calls `ask` or `glance`, and gives it one of the other methods as the question.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.fault: str | None = None  # why the store could not be read, when last tried
        self._thread = ThreadPoolExecutor(1, "reader")
        self._waiting = 0
        self._whole: Changes | None = None  # the premium table, when it was last asked for
        self._cursor: str | None = None
        self._moves: dict[tuple[str, datetime], _Move] = {}  # by contract and time of commit

    async def ask(self, question: Callable[..., Result], *arguments: Any) -> Result:
        if self._waiting >= limits.WAITING_READS:
            detail = f"The limit of {limits.WAITING_READS} questions are waiting. Ask again."
            raise RefusalError(503, detail)
        self._waiting += 1
        try:
            return await run_on(self._thread, question, *arguments)
        finally:
            self._waiting -= 1

    async def glance(self, question: Callable[[], Result]) -> Result:
        """Ask what takes less time than handing it to the thread would."""
        if self._waiting:  # the thread has the engine, and the loop must not wait for it
            return await self.ask(question)
        return question()

    def catch_up(self) -> None:
        try:
            _ = self.engine.valued_at  # any question makes the engine read what is new
            self.fault = None
        except (InputError, StoreError) as error:
            self.fault = str(error)

    def forget(self) -> None:
        """Drop all that is cached. After an erasure, nothing may hold the contract."""
        self._whole = None
        self._moves = {}
        self.catch_up()

    def now(self) -> str:
        """The cursor of this moment."""
        self._cursor = self.engine.changes(self._cursor).cursor
        return self._cursor

    def table(self, past: dict[str, Any]) -> pa.Table:
        """The premium table. Today's is kept for as long as no quote changes."""
        if past:
            return self.engine.premiums(**past)
        if self._whole is None:
            self._whole = self.engine.changes()
            return self._whole.quotes
        changes = self.engine.changes(self._whole.cursor)
        if changes.is_whole:
            self._whole = changes
        elif len(changes.quotes):
            self._whole = self.engine.changes()
        return self._whole.quotes

    def page(
        self, past: dict[str, Any], search: str, after: str | None, limit: int
    ) -> dict[str, Any]:
        """A page of the premium table, from the first id beyond `after`."""
        table = self.table(past)
        if search:
            table = table.filter(pc.match_substring(table["contract_id"], search, ignore_case=True))
        start = 0
        if after is not None:
            start = bisect_right(table["contract_id"], after, key=lambda cell: cell.as_py())
        stop = start + limit
        rows = table[start:stop].to_pylist()
        next_after = rows[-1]["contract_id"] if stop < len(table) else None
        return {"premiums": rows, "total": len(table), "next": next_after}

    def steps(self, contract_id: str, offset: int, limit: int) -> dict[str, Any]:
        """A page of a contract's explanation."""
        steps = self.engine.explain(contract_id, std_errors=True)
        stop = offset + limit
        rows = steps[offset:][:limit].to_pylist()
        next_offset = stop if stop < len(steps) else None
        return {"steps": rows, "total": len(steps), "next": next_offset}

    def latest(self, limit: int) -> dict[str, Any]:
        """The last events, each with its contract's premium on either side of its commit."""
        events = self.engine.latest(limit).to_pylist()
        # The page asks again and again, so the moves of this answer are kept for the next.
        moves: dict[tuple[str, datetime], _Move] = {}
        for event in events:
            key = (event["contract_id"], event["accepted_at"])
            if key not in moves:
                moves[key] = self._moves.get(key) or self._move(*key)
            event.update(moves[key]._asdict())
        self._moves = moves
        return {"events": events, "valued_at": self.engine.valued_at}

    def _move(self, contract_id: str, accepted_at: datetime) -> _Move:
        return _Move(
            premium_before=self._premium_known_at(contract_id, accepted_at - _MICROSECOND),
            premium_after=self._premium_known_at(contract_id, accepted_at),
        )

    def _premium_known_at(self, contract_id: str, moment: datetime) -> float | None:
        table = self.engine.premiums(known_at=moment, contracts=[contract_id])
        return table["premium"][0].as_py()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self.engine.close()
