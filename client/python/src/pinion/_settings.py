"""A client's arguments, checked once."""

import os
import ssl
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import httpx

from ._errors import invalid

OnOutage = Literal["raise", "wait", "primary"]


@dataclass(frozen=True)
class Settings:
    urls: list[str]
    key: str = field(repr=False)
    on_outage: OnOutage
    timeout: float
    buffer: int
    tls: ssl.SSLContext

    def __post_init__(self) -> None:
        if not self.key or not (self.key.isascii() and self.key.isprintable()):
            raise invalid("key", "give an API key, or set PINION_KEY; a local server's is in pinion-data/admin.key")
        if self.on_outage not in get_args(OnOutage):
            raise invalid("on_outage", 'expected "raise", "wait" or "primary"')
        if not 0 < self.timeout < float("inf"):
            raise invalid("timeout", "expected a number of seconds above 0")
        if self.buffer < 1:
            raise invalid("buffer", "expected 1 or more")


def node_urls(given: str | Sequence[str] | None) -> list[str]:
    if given is None:
        given = os.environ.get("PINION_URL") or "http://127.0.0.1:7420"
    texts = [text.strip() for text in (given.split(",") if isinstance(given, str) else given)]
    urls = [(text if "://" in text else f"http://{text}").rstrip("/") for text in texts if text]
    if not urls or not all(map(_is_node_url, urls)):
        raise invalid("url", "expected one or more nodes' URLs, such as http://127.0.0.1:7420")
    return urls


def _is_node_url(text: str) -> bool:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        return False
    return url.scheme in ("http", "https") and bool(url.host) and not (url.query or url.fragment or url.userinfo)


def trust(urls: list[str], ca_cert: str | os.PathLike[str] | None) -> ssl.SSLContext:
    ca_cert = ca_cert or os.environ.get("PINION_CA_CERT") or None
    if ca_cert is None and all(url.startswith("http:") for url in urls):
        # It trusts nobody, and spares loading the system's roots.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        return ssl.create_default_context(cafile=ca_cert)
    except OSError as error:
        raise invalid("ca_cert", f"cannot read {ca_cert} as PEM: {error}") from None
