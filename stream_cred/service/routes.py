"""The routes. operations.py says what each takes and gives."""

import asyncio
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa
from fastapi import FastAPI, Request, Response
from fastapi.responses import StreamingResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from stream_cred.engine.shared_commit import event_of
from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import GREGORIAN
from stream_cred.files.output import write_table
from stream_cred.models.registry import build_model
from stream_cred.service import limits, openapi
from stream_cred.service.answers import RefusalError, answer
from stream_cred.service.operations import DOWNLOADS, OPERATIONS, PASTS
from stream_cred.service.page import page
from stream_cred.service.requests import Query, body_of, events_in, object_in
from stream_cred.service.service import Service, warm

_DOWNLOAD_PIECE_BYTES = 2**18  # all that a download holds in memory


def app_of(service: Service) -> FastAPI:
    routes = _Routes(service)
    handlers = {
        ("POST", "/v1/events"): routes.update,
        ("GET", "/v1/premium"): routes.premium,
        ("POST", "/v1/preview"): routes.preview,
        ("GET", "/v1/explain"): routes.explain,
        ("GET", "/v1/premiums"): routes.premiums,
        ("GET", "/v1/changes"): routes.changes,
        ("GET", "/v1/events"): routes.latest,
        ("GET", "/v1/model"): routes.model,
        ("PUT", "/v1/model"): routes.set_model,
        ("DELETE", "/v1/contract"): routes.erase,
        ("GET", "/"): routes.live_page,
        ("GET", "/health"): routes.health,
        ("GET", "/metrics"): routes.metrics,
        ("GET", "/openapi.json"): routes.document,
    }
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.add_middleware(service.gate)
    for (method, path), handler in handlers.items():
        # A plain route, without FastAPI's arguments, which would cost a third of a look-up.
        app.add_route(path, handler, [method])
    return app


class _Routes:
    """A handler for each route.

    One that changes the book takes the writer first. A read-only service so refuses the request
    before anything else is said of it.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._reader = service.reader
        self._engine = service.reader.engine
        self._document = openapi.document()
        self._html, self._page_headers = page(service.access.needs_token)

    async def update(self, request: Request) -> Response:
        writer = self._service.writer
        events, is_list = await events_in(request)
        try:
            quotes = await writer.update(events)
        except InputError as error:
            item = error._item if is_list else None  # noqa: SLF001
            raise RefusalError.of(error, item) from None
        return answer(quotes if is_list else quotes[0])

    async def premium(self, request: Request) -> Response:
        query = _query_of(request)
        group = query.all("group") or None
        factors = query.json_object("factors")
        question = partial(self._engine.premium, query.contract_id, group=group, factors=factors)
        return answer(await self._reader.glance(question))

    async def preview(self, request: Request) -> Response:
        events, is_list = await events_in(request)
        if is_list:
            raise RefusalError(422, "A preview is of one event, and not of a list.")
        [event] = events
        event_of(event, GREGORIAN)  # refuses an unknown field, where the call below would fail
        return answer(await self._reader.ask(partial(self._engine.preview, **event)))

    async def explain(self, request: Request) -> Response:
        query = _query_of(request)
        offset = query.whole_number("offset", default=0, least=0, most=limits.OFFSET)
        limit = _page_size(query)
        return answer(await self._reader.ask(self._reader.steps, query.contract_id, offset, limit))

    async def premiums(self, request: Request) -> Response:
        query = _query_of(request)
        past = _past_in(query)
        form = query.get("format")
        if form is not None and form != "json":
            _check_download(query, form)
            return await self._download(request, past, form)
        search = query.get("search") or ""
        after = query.get("after")
        limit = _page_size(query)
        return answer(await self._reader.ask(self._reader.page, past, search, after, limit))

    async def _download(self, request: Request, past: dict[str, str], form: str) -> Response:
        self._service.open_stream(request.scope)
        table = await self._reader.ask(self._reader.table, past)
        file = await asyncio.to_thread(_written, table, form)
        headers = {"Content-Disposition": f'attachment; filename="premiums.{form}"'}
        return StreamingResponse(_pieces(file), 200, headers, DOWNLOADS[form])

    async def changes(self, request: Request) -> Response:
        cursor = request.headers.get("last-event-id") or _query_of(request).get("since")
        self._service.open_stream(request.scope)
        if cursor == "now":
            cursor = await self._reader.ask(self._reader.now)
        # The first changes are asked for here, so that a bad cursor can still get its status.
        feed = self._service.feed
        first = await feed.since(cursor)
        headers = {"X-Accel-Buffering": "no"}  # or nginx would hold the events back
        return StreamingResponse(feed.stream(first), 200, headers, "text/event-stream")

    async def latest(self, request: Request) -> Response:
        limit = _query_of(request).whole_number(
            "limit", default=limits.USUAL_LATEST_EVENTS, least=1, most=limits.LATEST_EVENTS
        )
        return answer(await self._reader.ask(self._reader.latest, limit))

    async def model(self, _: Request) -> Response:
        text = await self._reader.ask(lambda: self._engine.model._to_json())
        return Response(text, media_type="application/json")

    async def set_model(self, request: Request) -> Response:
        writer = self._service.writer
        keys = object_in(await body_of(request), "The body")
        model = await asyncio.to_thread(build_model, keys)
        await warm(model)
        await writer.change(writer.engine.set_model, model)
        return await self.model(request)

    async def erase(self, request: Request) -> Response:
        writer = self._service.writer
        count = await writer.change(writer.engine.erase, _query_of(request).contract_id)
        await self._reader.ask(self._reader.forget)
        return answer({"erased": count})

    async def live_page(self, _: Request) -> Response:
        return Response(self._html, 200, self._page_headers, "text/html")

    async def health(self, _: Request) -> Response:
        if not self._service.is_warm:
            return answer({"status": "warming"}, 503)
        if self._service.fault:
            return answer({"status": "failing"}, 503)
        return answer({"status": "ok"})

    async def metrics(self, _: Request) -> Response:
        text = generate_latest(self._service.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    async def document(self, _: Request) -> Response:
        return answer(self._document)


def _query_of(request: Request) -> Query:
    method = "GET" if request.method == "HEAD" else request.method
    operation = OPERATIONS[method, request.scope["path"]]
    return Query(request, operation.parameters)


def _page_size(query: Query) -> int:
    return query.whole_number(
        "limit", default=limits.USUAL_PAGE_ROWS, least=1, most=limits.PAGE_ROWS
    )


def _past_in(query: Query) -> dict[str, str]:
    """The parameters that look back, as keywords of `Engine.premiums`."""
    past = {}
    for name in PASTS:
        time = query.get(name)
        if time is not None:
            past[name] = time
    return past


def _check_download(query: Query, form: str) -> None:
    if form not in DOWNLOADS:
        detail = f"format: {quoted(form)} is not json, {' or '.join(DOWNLOADS)}."
        raise RefusalError(422, detail, "format")
    for name in ("search", "after", "limit"):
        if query.all(name):
            raise RefusalError(422, f"{name}: a download is the whole table. Leave it out.", name)


def _written(table: pa.Table, form: str) -> IO[bytes]:
    """The table in a file without a name, so a slow client holds no memory and leaves nothing."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, f"premiums.{form}")
        write_table(table, path)
        return path.open("rb")


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        while piece := file.read(_DOWNLOAD_PIECE_BYTES):
            yield piece
