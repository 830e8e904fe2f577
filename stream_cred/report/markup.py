"""The pieces of HTML that the report is made of. Each escapes the text that it is given."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from html import escape

import pyarrow as pa

from stream_cred.display import cells


def content_hash(text: str) -> str:
    """How a Content-Security-Policy names an inline script or style."""
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def words(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


def image(svg: bytes, description: str) -> str:
    source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def figure(svg: bytes, caption: str) -> str:
    return f"<figure>{image(svg, caption)}<figcaption>{escape(caption)}</figcaption></figure>"


def grid(table: pa.Table) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in table.column_names)
    rows = zip(*(cells(column.to_pylist()) for column in table.columns), strict=True)
    body = "".join(
        f"<tr>{''.join(f'<td>{escape(cell)}</td>' for cell in row)}</tr>" for row in rows
    )
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'
