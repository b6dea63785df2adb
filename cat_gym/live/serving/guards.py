"""What every request must meet before a route sees it, and the headers of every response."""

import asyncio
import ipaddress
from collections.abc import Collection, Mapping
from contextlib import suppress

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cat_gym.live.serving.handler import Refusal

MAX_BODY_BYTES = 8192
BODY_SECONDS = 10
_OWN_ONLY = b"default-src 'self'; img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
_FOR_DOCS = _OWN_ONLY + b"; script-src 'self' 'unsafe-inline'; style-src 'self' 'unsafe-inline'"  # Swagger UI's needs
_HEADERS = [
    (b"cache-control", b"no-store"),
    (b"referrer-policy", b"no-referrer"),
    (b"x-content-type-options", b"nosniff"),
]


def refusal_response(refusal: Refusal, headers: Mapping[str, str] | None = None) -> JSONResponse:
    if refusal.status == 401:
        headers = {"WWW-Authenticate": "Bearer", **(headers or {})}
    return JSONResponse({"cause": refusal.cause, "detail": refusal.detail}, refusal.status, headers)


class Guards:
    """`host_names` are those by which the server may be called, besides `localhost` and addresses; None admits any."""

    def __init__(self, app: ASGIApp, host_names: Collection[str] | None) -> None:
        self._app = app
        self._host_names = None if host_names is None else {"localhost", *map(str.lower, host_names)}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        policy = (b"content-security-policy", _FOR_DOCS if scope["path"] == "/docs" else _OWN_ONLY)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), policy, *_HEADERS]
            await send(message)

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        try:
            headers = Headers(scope=scope)
            self._check_origin(headers, scope["method"])
            unread = [await _whole_body(headers, receive)]
        except Refusal as refusal:
            return await refusal_response(refusal, {"Connection": "close"})(scope, receive, send_with_headers)
        if unread[0]["type"] == "http.request":  # else the client has gone
            await self._app(scope, receive_again, send_with_headers)

    def _check_origin(self, headers: Headers, method: str) -> None:
        """A page of another site, open in the same browser, could otherwise reach a server on loopback."""
        if method == "POST" and headers.get("sec-fetch-site") == "cross-site":
            raise Refusal(403, "cross_site", "pages of other sites may not send to this server")
        host = headers.get("host", "localhost").lower()
        name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
        if self._host_names is not None and name not in self._host_names:
            with suppress(ValueError):
                ipaddress.ip_address(name)
                return
            raise Refusal(400, "unknown_host", "this server does not go by that name; its owner can add --host-name")


async def _whole_body(headers: Headers, receive: Receive) -> Message:
    too_large = Refusal(413, "body_too_large", f"a body may have at most {MAX_BODY_BYTES:,} bytes")
    if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = b""
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while (message := await receive())["type"] == "http.request":
                if len(body := body + message.get("body", b"")) > MAX_BODY_BYTES:
                    raise too_large
                if not message.get("more_body"):
                    break
    except TimeoutError:
        raise Refusal(408, "body_too_slow", f"a body must arrive within {BODY_SECONDS} seconds") from None
    if body and headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        raise Refusal(415, "not_json", "send JSON, with the header Content-Type: application/json")
    return {**message, "body": body}
