"""The command `stream-cred schema`."""

from importlib.resources import files


def schema() -> None:
    """Print the JSON Schema of an event, for producers in other languages."""
    print(files("stream_cred").joinpath("event.schema.json").read_text(encoding="utf-8"), end="")
