"""The socket, and uvicorn on it."""

import gc
import ipaddress
import os
import signal
import socket
from contextlib import suppress

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_CONNECTIONS = 4096
MAX_REQUEST_BYTES = 512 << 10


class _BoundedRequests(HttpToolsProtocol):
    """uvicorn's fast parser would keep headers of any length."""

    _received = 0

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > MAX_REQUEST_BYTES:
            self.transport.close()
        else:
            super().data_received(data)

    def on_message_complete(self) -> None:
        self._received = 0
        super().on_message_complete()


def listen(host: str, port: int) -> socket.socket:
    listener = None
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        # asyncio turns off Nagle's delay, 40 ms a response, only on a socket that names its protocol.
        listener = socket.socket(family, kind, protocol)
        if os.name != "nt":  # where it would let two servers share the port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(MAX_CONNECTIONS)
    except OSError as error:
        if listener is not None:
            listener.close()
        raise OSError(f"cannot listen on {host}, port {port}: {error.strerror}") from None
    return listener


def is_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def address_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def make_server(app: FastAPI) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        http=_BoundedRequests,
        ws="none",
        log_config=None,
        access_log=False,  # the paths hold the tests' ids
        server_header=False,
        proxy_headers=False,
        backlog=MAX_CONNECTIONS,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=5,
    )
    return uvicorn.Server(config)


def run(app: FastAPI, listener: socket.socket) -> None:
    """Until Ctrl-C or SIGTERM, after either of which the caller still closes its files."""
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    gc.freeze()  # a full collection of what torch and Numba loaded would stall everyone
    try:
        with suppress(KeyboardInterrupt):
            make_server(app).run([listener])
    finally:
        gc.unfreeze()
        signal.signal(signal.SIGTERM, before)
