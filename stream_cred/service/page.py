"""The live page, as one file that may load nothing from elsewhere."""

from importlib.resources import files

from stream_cred.report.markup import content_hash

_SCRIPTS = ("words.js", "chart.js", "page.js")  # joined into one, so each sees the others' names


def _text(*path: str) -> str:
    return files("stream_cred").joinpath(*path).read_text("utf-8")


def page(needs_token: bool) -> tuple[str, dict[str, str]]:
    """The page's HTML, and the headers to send with it."""
    style = _text("report", "page.css") + _text("service", "page.css")
    script = "".join(_text("service", name) for name in _SCRIPTS)
    html = _text("service", "page.html").format(
        style=style, script=script, token="needed" if needs_token else "none"
    )
    policy = (
        f"default-src 'none'; style-src {content_hash(style)}; script-src {content_hash(script)}; "
        "connect-src 'self'; img-src data:; form-action 'none'; base-uri 'none'; "
        "frame-ancestors 'none'"
    )
    return html, {"Content-Security-Policy": policy, "Referrer-Policy": "no-referrer"}
