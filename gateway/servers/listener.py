"""A listening socket, whatever the protocol: who may connect, how many, and for how long."""

import asyncio
import contextlib
import ipaddress
import os
import socket
import ssl
from collections.abc import Callable
from time import monotonic
from typing import Any, cast

from gateway.config.endpoints import Endpoint
from gateway.config.servers import ServerConfig
from gateway.devices.plant import StartError
from gateway.lines.tcp_port import keep_alive
from gateway.log import audit, log

_HANDSHAKE_SECONDS = 10


def cannot_listen(address: Endpoint, error: OSError) -> StartError:
    named = error.errno and not isinstance(error, socket.gaierror)
    cause = os.strerror(error.errno or 0) if named else str(error)
    if isinstance(error, PermissionError):
        cause += "; ports below 1024 need CAP_NET_BIND_SERVICE"
    return StartError(f"cannot listen on {address}: {cause}")


class Client(asyncio.Protocol):
    """A connection that has been let in. It must keep `active_at` up to date."""

    transport: asyncio.Transport
    #: Its address, and with TLS the name in its certificate.
    peer: str

    def __init__(self) -> None:
        self.connected_at = self.active_at = monotonic()
        self.on_lost: Callable[[], object] = lambda: None

    @property
    def busy(self) -> bool:
        """Whether it is waiting for us, and so is not idle."""
        return False

    def connection_lost(self, exc: Exception | None) -> None:
        self.on_lost()

    async def finish(self) -> None:
        """The server is closing: answer what can still be answered."""

    def status(self) -> dict[str, Any]:
        now = monotonic()
        return {
            "peer": self.peer,
            "connected_seconds": round(now - self.connected_at, 1),
            "idle_seconds": round(now - self.active_at, 1),
        }


class _Door(asyncio.Protocol):
    """Has a new connection until the listener has judged it."""

    def __init__(self, arrived: Callable[[asyncio.Transport, "_Door"], None]) -> None:
        self._arrived = arrived
        self.early = b""  # what followed a TLS handshake at once

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._arrived(cast(asyncio.Transport, transport), self)

    def data_received(self, data: bytes) -> None:
        self.early += data


class TcpListener:
    def __init__(
        self,
        name: str,
        config: ServerConfig,
        make_client: Callable[[], Client],
        max_clients: int,
        evict: bool,
    ) -> None:
        self._name, self._config, self._make_client = name, config, make_client
        self._max_clients, self._evict = max_clients, evict
        self._server: asyncio.Server | None = None
        self._tls: ssl.SSLContext | None = None
        self._handshakes: dict[asyncio.Task[None], asyncio.Transport] = {}
        self._sweeper: asyncio.Task[None] | None = None
        self.clients: set[Client] = set()
        self.refused = 0

    async def start(self) -> None:
        config, loop = self._config, asyncio.get_running_loop()
        assert config.listen
        try:
            self._tls = await asyncio.to_thread(config.tls.context) if config.tls else None
            self._server = await loop.create_server(
                lambda: _Door(self._arrived), *config.listen, backlog=1024
            )
        except OSError as error:
            raise cannot_listen(config.listen, error) from None
        if config.idle_timeout_ms:
            self._sweeper = asyncio.create_task(self._close_idle(config.idle_timeout_ms / 1000))
        log.info("listening", server=self._name, address=str(config.listen))

    async def close(self) -> None:
        if self._server:
            self._server.close()
            self._server = None
        for task in filter(None, [self._sweeper, *self._handshakes]):
            task.cancel()
        try:
            await asyncio.gather(*(client.finish() for client in self.clients))
        finally:
            for transport in [*self._handshakes.values(), *(c.transport for c in self.clients)]:
                # A client that does not read would keep a graceful close waiting for ever.
                (transport.abort if transport.get_write_buffer_size() else transport.close)()

    def status(self) -> dict[str, Any]:
        clients = sorted(self.clients, key=lambda client: client.connected_at)
        return {
            "listen": str(self._config.listen),
            "refused_connections": self.refused,
            "clients": [client.status() for client in clients],
        }

    def _refuse(self, transport: asyncio.Transport, peer: str, reason: str) -> None:
        self.refused += 1
        where = str(self._config.listen)
        audit(
            who=peer, via=self._name, where=where, what="connect", outcome="denied", reason=reason
        )
        transport.abort()

    def _arrived(self, transport: asyncio.Transport, door: _Door) -> None:
        if not (address := transport.get_extra_info("peername")) or not self._server:
            transport.abort()
            return
        peer, host = str(Endpoint(*address[:2])), ipaddress.ip_address(address[0])
        host = getattr(host, "ipv4_mapped", None) or host
        allow = self._config.allow
        if allow is not None and not any(host in network for network in allow):
            self._refuse(transport, peer, "the address is not in `allow`")
            return
        with contextlib.suppress(OSError):  # it may have been reset already
            keep_alive(transport)
        if self._tls is None:
            self._admit(transport, peer)
            return
        if len(self._handshakes) >= max(16, self._max_clients):
            self._handshakes.pop(next(iter(self._handshakes))).abort()
        task = asyncio.create_task(self._shake_hands(transport, door, peer, self._tls))
        self._handshakes[task] = transport
        task.add_done_callback(lambda _: self._handshakes.pop(task, None))

    async def _shake_hands(
        self, plain: asyncio.Transport, door: _Door, peer: str, context: ssl.SSLContext
    ) -> None:
        try:
            transport = await asyncio.get_running_loop().start_tls(
                plain, door, context, server_side=True, ssl_handshake_timeout=_HANDSHAKE_SECONDS
            )
        except OSError as error:
            self._refuse(plain, peer, f"TLS: {str(error) or 'the handshake broke off'}")
            return
        if transport is None or transport.is_closing():
            return
        subject = dict(
            pair for part in transport.get_extra_info("peercert")["subject"] for pair in part
        )
        client = self._admit(transport, f"{peer} ({subject.get('commonName', 'no name')})")
        if client and door.early:
            client.data_received(door.early)

    def _admit(self, transport: asyncio.Transport, peer: str) -> Client | None:
        if len(self.clients) >= self._max_clients:
            idle = [client for client in self.clients if not client.busy] if self._evict else []
            if not idle:
                self._refuse(transport, peer, f"the server is full at {self._max_clients}")
                return None
            self._drop(min(idle, key=lambda client: client.active_at), f"to make room for {peer}")
        client = self._make_client()
        client.transport, client.peer = transport, peer
        client.on_lost = lambda: self.clients.discard(client)
        self.clients.add(client)
        transport.set_protocol(client)
        client.connection_made(transport)
        return client

    def _drop(self, client: Client, reason: str) -> None:
        log.info("connection closed", server=self._name, peer=client.peer, reason=reason)
        self.clients.discard(client)
        client.transport.abort()

    async def _close_idle(self, limit: float) -> None:
        while True:
            await asyncio.sleep(min(5, limit / 4))
            since = monotonic() - limit
            for client in [c for c in self.clients if c.active_at < since and not c.busy]:
                self._drop(client, "idle for too long")
