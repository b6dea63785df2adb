"""The socket, and uvicorn on it."""

import asyncio
import gc
import ipaddress
import os
import signal
import socket
import sys
from contextlib import suppress

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

MAX_CONNECTIONS = 4096
MAX_REQUEST_BYTES = 512 << 10
_OWN_FILES = 64  # descriptors kept for the database and for Python
_FILES_A_CONNECTION = 2  # its socket, and a page that it is sent


class _BoundedRequests(HttpToolsProtocol):
    """uvicorn's fast parser would keep headers of any length, and a silent connection for ever."""

    _received = 0
    room = MAX_CONNECTIONS

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.timeout_keep_alive_handler)

    def on_headers_complete(self) -> None:
        super().on_headers_complete()
        if self.cycle is not None and 2 * len(self.connections) > self.room:  # others may be waiting for its place
            self.cycle.keep_alive = False

    def data_received(self, data: bytes) -> None:
        self._received += len(data)
        if self._received > MAX_REQUEST_BYTES:
            self.transport.close()
        else:
            super().data_received(data)

    def on_message_complete(self) -> None:
        self._received = 0
        super().on_message_complete()


class _Server(uvicorn.Server):
    """Takes only as many connections as it has descriptors for. The rest wait in the system's queue.

    asyncio would take them all, and leave none for the pages or the database.
    """

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup([])
        self._doors = [asyncio.create_task(self._admit(listener, _room())) for listener in sockets or ()]

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for door in self._doors:
            door.cancel()
        await asyncio.gather(*self._doors, return_exceptions=True)
        await super().shutdown(sockets)

    async def _admit(self, listener: socket.socket, room: int) -> None:
        def protocol() -> _BoundedRequests:
            made = _BoundedRequests(self.config, self.server_state, self.lifespan.state)
            made.room = room
            return made

        loop = asyncio.get_running_loop()
        listener.setblocking(False)
        while True:
            arrived: list[socket.socket] = []
            if (free := room - len(self.server_state.connections)) > 0:
                with suppress(OSError):  # nobody else waits, one has left, or the whole system is out of descriptors
                    arrived.append((await loop.sock_accept(listener))[0])
                    while len(arrived) < free:
                        arrived.append(listener.accept()[0])
            if not arrived:
                await asyncio.sleep(0.01)
            greetings = (loop.connect_accepted_socket(protocol, connection) for connection in arrived)
            await asyncio.gather(*greetings, return_exceptions=True)


def _room() -> int:
    """How many connections can be open at once, after the limit on open files is raised as far as is of use."""
    if sys.platform == "win32":
        return MAX_CONNECTIONS
    import resource

    wanted = _OWN_FILES + _FILES_A_CONNECTION * MAX_CONNECTIONS
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    files, most = (wanted if limit == resource.RLIM_INFINITY else min(limit, wanted) for limit in limits)
    if files < most:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, limits[1]))
            files = most
    return max((files - _OWN_FILES) // _FILES_A_CONNECTION, 1)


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
        timeout_graceful_shutdown=5,
    )
    return _Server(config)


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
