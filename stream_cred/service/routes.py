"""The routes. openapi.py says what each takes and gives."""

import asyncio
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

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
from stream_cred.service.page import page
from stream_cred.service.requests import Query, body_of, events_in, object_in
from stream_cred.service.service import Service, warm

_Handler = Callable[[Request], Awaitable[Response]]


def app_of(service: Service) -> FastAPI:
    app, reader = FastAPI(openapi_url=None, redirect_slashes=False), service.reader
    app.add_middleware(service.gate)
    engine, document = reader.engine, openapi.document()
    html, page_headers = page(service.access.needs_token)

    def route(method: str, path: str) -> Callable[[_Handler], _Handler]:
        """A plain one, without FastAPI's arguments, which would cost a third of a look-up."""

        def add(handler: _Handler) -> _Handler:
            app.add_route(path, handler, [method])
            return handler

        return add

    def query_of(request: Request) -> Query:
        method = request.method.replace("HEAD", "GET")
        return Query(request, openapi.PARAMETERS[method, request.scope["path"]])

    @route("POST", "/v1/events")
    async def update(request: Request) -> Response:
        writer = service.writer
        events, is_list = await events_in(request)
        try:
            quotes = await writer.update(events)
        except InputError as error:
            raise RefusalError.of(error, error._item if is_list else None) from None  # noqa: SLF001
        return answer(quotes if is_list else quotes[0])

    @route("GET", "/v1/premium")
    async def premium(request: Request) -> Response:
        query = query_of(request)
        more: Any = {"group": query.all("group") or None, "factors": query.object("factors")}
        return answer(await reader.glance(partial(engine.premium, query.contract_id, **more)))

    @route("POST", "/v1/preview")
    async def preview(request: Request) -> Response:
        events, is_list = await events_in(request)
        if is_list:
            raise RefusalError(422, "A preview is of one event, and not of a list.")
        event_of(events[0], GREGORIAN)  # which words an unknown field for a sender
        return answer(await reader.ask(partial(engine.preview, **events[0])))

    @route("GET", "/v1/explain")
    async def explain(request: Request) -> Response:
        query = query_of(request)
        offset, limit = query.whole("offset", 0, 0, limits.OFFSET), _page_size(query)
        return answer(await reader.ask(reader.steps, query.contract_id, offset, limit))

    @route("GET", "/v1/premiums")
    async def premiums(request: Request) -> Response:
        query = query_of(request)
        past = {name: time for name in openapi.PASTS if (time := query.get(name)) is not None}
        if (form := query.get("format")) in (None, "json"):
            paging = query.get("search") or "", query.get("after"), _page_size(query)
            return answer(await reader.ask(reader.page, past, *paging))
        if form not in openapi.DOWNLOADS:
            words = f"format: {quoted(form)} is not json, {' or '.join(openapi.DOWNLOADS)}."
            raise RefusalError(422, words, "format")
        for name in filter(query.all, ("search", "after", "limit")):
            raise RefusalError(422, f"{name}: a download is the whole table. Leave it out.", name)
        service.open_stream(request.scope)
        file = await asyncio.to_thread(_written, await reader.ask(reader.table, past), form)
        headers = {"Content-Disposition": f'attachment; filename="premiums.{form}"'}
        return StreamingResponse(_pieces(file), 200, headers, openapi.DOWNLOADS[form])

    @route("GET", "/v1/changes")
    async def changes(request: Request) -> Response:
        since = request.headers.get("last-event-id") or query_of(request).get("since")
        service.open_stream(request.scope)
        first = await service.feed.since(await reader.ask(reader.now) if since == "now" else since)
        headers = {"X-Accel-Buffering": "no"}  # or nginx would hold the events back
        return StreamingResponse(service.feed.stream(first), 200, headers, "text/event-stream")

    @route("GET", "/v1/events")
    async def latest(request: Request) -> Response:
        limit = query_of(request).whole(
            "limit", limits.USUAL_LATEST_EVENTS, 1, limits.LATEST_EVENTS
        )
        return answer(await reader.ask(reader.latest, limit))

    @route("GET", "/v1/model")
    async def model(_: Request) -> Response:
        text = await reader.ask(lambda: engine.model._to_json())
        return Response(text, media_type="application/json")

    @route("PUT", "/v1/model")
    async def set_model(request: Request) -> Response:
        writer, keys = service.writer, object_in(await body_of(request), "The body")
        await warm(new := await asyncio.to_thread(build_model, keys))
        await writer.change(writer.engine.set_model, new)
        return await model(request)

    @route("DELETE", "/v1/contract")
    async def erase(request: Request) -> Response:
        writer = service.writer
        count = await writer.change(writer.engine.erase, query_of(request).contract_id)
        await reader.ask(reader.forget)
        return answer({"erased": count})

    @route("GET", "/")
    async def live_page(_: Request) -> Response:
        return Response(html, 200, page_headers, "text/html")

    @route("GET", "/health")
    async def health(_: Request) -> Response:
        status = "warming" if not service.is_warm else "failing" if service.fault else "ok"
        return answer({"status": status}, 200 if status == "ok" else 503)

    @route("GET", "/metrics")
    async def metrics(_: Request) -> Response:
        text = generate_latest(service.metrics.registry)
        return Response(text, media_type=CONTENT_TYPE_PLAIN_0_0_4)

    @route("GET", "/openapi.json")
    async def description(_: Request) -> Response:
        return answer(document)

    return app


def _page_size(query: Query) -> int:
    return query.whole("limit", limits.USUAL_PAGE_ROWS, 1, limits.PAGE_ROWS)


def _written(table: pa.Table, form: str) -> IO[bytes]:
    """On disk and without a name, so that a slow client holds no memory and leaves nothing."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        write_table(table, path := Path(folder, f"premiums.{form}"))
        return path.open("rb")


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(partial(file.read, 2**18), b"")
