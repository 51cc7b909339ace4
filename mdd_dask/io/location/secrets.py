"""Keep the credentials in URLs and options out of all that is shown or stored."""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote, urlsplit

_SECRET_NAME = re.compile("secret|key|token|password|credential", re.IGNORECASE)
# What joins the URLs of an fsspec chain, such as simplecache::s3://bucket/line.sgy.
_LINK = re.compile(r"::(?=\w+://)")
# Shorter words would be struck out all over a message.
_SHORTEST = 4


def _apart(url: str) -> tuple[str, str]:
    """Return one URL without its user, password and query, and the password."""
    scheme, mark, rest = url.partition("://")
    if not mark:
        return url, ""
    try:
        parts = urlsplit(f"//{rest}", allow_fragments=False)
        # This raises where a bare / or ? in the password has ended the host too early.
        _ = parts.port
    except ValueError:
        login, _, rest = rest.rpartition("@")
        return f"{scheme}://{rest.partition('?')[0]}", login.partition(":")[2]
    # Except on the web, a ? may be part of a name or a pattern.
    query = "?" in rest and not (scheme.lower().startswith("http") or "=" in parts.query)
    shown = parts.netloc.rpartition("@")[2] + parts.path + f"?{parts.query}" * query
    return f"{scheme}://{shown}", parts.password or ""


def public(url: str) -> str:
    """Return a path or a URL without its user, password and query."""
    return "::".join(_apart(each)[0] for each in _LINK.split(url))


def redact(text: str, url: str = "", *options: Mapping[str, Any]) -> str:
    """Return a library's message without the secrets of `url`, of `options` or of any URL in it."""
    text = text.replace(url, public(url)) if url else text
    text = " ".join(map(public, text.split(" ")))
    passwords = [_apart(each)[1] for each in _LINK.split(url)]
    for secret in (*passwords, *map(unquote, passwords), *_secrets(dict(enumerate(options)))):
        text = text.replace(secret, "***") if len(secret) >= _SHORTEST else text
    return text


def _secrets(options: Mapping[Any, Any]) -> Iterator[str]:
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets(value)
        elif isinstance(value, str) and _SECRET_NAME.search(str(name)):
            yield value
