"""The pieces of HTML that the report is made of. Each escapes the text that it is given."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import sha256
from html import escape

import pyarrow as pa

from stream_cred.display import cells


def content_hash(text: str) -> str:
    """How a Content-Security-Policy names an inline script or style."""
    digest = sha256(text.encode()).digest()
    return f"'sha256-{b64encode(digest).decode()}'"


def heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{_elements('li', items)}</ul>"


def image(svg: bytes, description: str) -> str:
    source = f"data:image/svg+xml;base64,{b64encode(svg).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def figure(svg: bytes, caption: str) -> str:
    return f"<figure>{image(svg, caption)}<figcaption>{escape(caption)}</figcaption></figure>"


def grid(table: pa.Table) -> str:
    columns = [cells(column.to_pylist()) for column in table.columns]
    rows = [_elements("th", table.column_names)]
    rows += [_elements("td", row) for row in zip(*columns, strict=True)]
    content = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table>{content}</table></div>'


def side_by_side(pictures: Iterable[str]) -> str:
    """A row of images or figures. These are HTML already, and so are not escaped again."""
    return f'<div class="charts">{"".join(pictures)}</div>'


def _elements(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)
