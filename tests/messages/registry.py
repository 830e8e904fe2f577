"""A small server that follows the published interface of Confluent's schema registry."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import SerializationContext

from scripts.broker import HOST


@contextmanager
def serving(answer):
    """`answer(path, headers, body)` gives a status and an object. Yields the address."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, content = answer(urlsplit(self.path).path, self.headers, body)
            self.send_response(status)
            self.send_header("Content-Length", str(len(text := json.dumps(content).encode())))
            self.send_header("Content-Type", "application/json")
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(text)

        do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}"
        finally:
            server.shutdown()


class Registry:
    def __init__(self):
        self.schemas, self.subjects, self.asked = [], {}, []
        self.outage, self.login, self.address = None, None, None

    def add(self, schema, subject=None, **more):
        """Returns the frame of its messages."""
        self.schemas.append({"schema": json.dumps(schema), **more})
        self.subjects[subject] = self.schemas[-1]
        return b"\0" + len(self.schemas).to_bytes(4)

    def answer(self, path, headers, body):
        self.asked.append(path)
        if self.outage or headers.get("Authorization") != self.login:
            return self.outage or 401, {}
        if body:
            self.schemas.append(entry := json.loads(body))
            return 200, entry | {"id": len(self.schemas), "version": 1, "subject": path}
        if (found := re.fullmatch(r"/subjects/(.*)/versions/1", path)) and found[
            1
        ] in self.subjects:
            return 200, self.subjects[found[1]]
        if (found := re.fullmatch(r"/schemas/ids/(\d+)", path)) and 0 < int(found[1]) <= len(
            self.schemas
        ):
            return 200, self.schemas[int(found[1]) - 1]
        return 404, {"error_code": 40403, "message": "Schema not found"}

    def serializer(self, schema, part="value"):
        """confluent-kafka's own."""
        client = SchemaRegistryClient({"url": self.address})
        write = AvroSerializer(
            client, json.dumps(schema), conf={"subject.name.strategy.type": "TOPIC"}
        )
        return lambda record: write(record, SerializationContext("claims", part))


@contextmanager
def running_registry():
    registry = Registry()
    with serving(registry.answer) as registry.address:
        yield registry


def record(name="Claim", **fields):
    return {
        "type": "record",
        "name": name,
        "fields": [{"name": n, "type": t} for n, t in fields.items()],
    }
