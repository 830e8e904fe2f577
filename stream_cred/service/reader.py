"""A second engine, which follows the store, so that no question waits for a write."""

import asyncio
from bisect import bisect_right
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.changes import Changes
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, StoreError
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError

_Result = TypeVar("_Result")
_MICROSECOND = timedelta(microseconds=1)


class Reader:
    """`ask` and `glance` are for the event loop. The other methods are what they are given."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.fault: str | None = None  # why the store could not be read, when last tried
        self._thread, self._waiting = ThreadPoolExecutor(1, "reader"), 0
        self._whole: Changes | None = None  # the table, when it was last asked for
        self._cursor: str | None = None
        self._moves: dict[tuple[str, datetime], dict[str, Any]] = {}

    async def ask(self, question: Callable[..., _Result], *arguments: Any) -> _Result:
        if self._waiting >= limits.WAITING_READS:
            words = f"The limit of {limits.WAITING_READS} questions are waiting. Ask again."
            raise RefusalError(503, words)
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(
                self._thread, question, *arguments
            )
        finally:
            self._waiting -= 1

    async def glance(self, question: Callable[[], _Result]) -> _Result:
        """For what takes less time than handing it to the thread would."""
        return await self.ask(question) if self._waiting else question()

    def catch_up(self) -> None:
        try:
            self.engine.valued_at  # noqa: B018
            self.fault = None
        except (InputError, StoreError) as error:
            self.fault = str(error)

    def forget(self) -> None:
        """After an erasure, nothing may hold the contract."""
        self._whole, self._moves = None, {}
        self.catch_up()

    def now(self) -> str:
        """The cursor of this moment."""
        self._cursor = self.engine.changes(self._cursor).cursor
        return self._cursor

    def table(self, past: dict[str, Any]) -> pa.Table:
        if past:
            return self.engine.premiums(**past)
        news = self.engine.changes(self._whole.cursor if self._whole else None)
        if news.is_whole or len(news.quotes):
            self._whole = news if news.is_whole else self.engine.changes()
        assert self._whole
        return self._whole.quotes

    def page(self, past: dict[str, Any], search: str, after: str | None, limit: int) -> Any:
        table = self.table(past)
        if search:
            table = table.filter(pc.match_substring(table["contract_id"], search, ignore_case=True))
        ids = table["contract_id"]
        start = 0 if after is None else bisect_right(ids, after, key=lambda id_: id_.as_py())
        rows = table[start : start + limit].to_pylist()
        following = rows[-1]["contract_id"] if start + limit < len(table) else None
        return {"premiums": rows, "total": len(table), "next": following}

    def steps(self, contract_id: str, offset: int, limit: int) -> Any:
        steps = self.engine.explain(contract_id, std_errors=True)
        following = offset + limit if offset + limit < len(steps) else None
        return {"steps": steps[offset:][:limit].to_pylist(), "total": len(steps), "next": following}

    def latest(self, limit: int) -> Any:
        """Each event with its contract's premium on either side of the commit that took it."""
        events, moves = self.engine.latest(limit).to_pylist(), dict[Any, dict[str, Any]]()
        for event in events:
            key = event["contract_id"], event["accepted_at"]
            moves[key] = moves.get(key) or self._moves.get(key) or self._move(*key)
            event |= moves[key]
        self._moves = moves
        return {"events": events, "valued_at": self.engine.valued_at}

    def _move(self, contract_id: str, moment: datetime) -> dict[str, Any]:
        sides = {"premium_before": moment - _MICROSECOND, "premium_after": moment}
        return {
            name: self.engine.premiums(known_at=at, contracts=[contract_id])["premium"][0].as_py()
            for name, at in sides.items()
        }

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
        self.engine.close()
