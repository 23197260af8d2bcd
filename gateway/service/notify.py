"""Tells systemd how the service is doing (sd_notify)."""

import asyncio
import os
import socket
from collections.abc import Callable

from gateway.log import log


def notify(*facts: str) -> None:
    """Does nothing unless systemd is listening."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    message = "\n".join(fact.replace("\n", " ")[:500] for fact in facts).encode()
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as channel:
            channel.sendto(message, "\0" + address[1:] if address[0] == "@" else address)
    except OSError as error:
        log.warning("cannot reach systemd", reason=str(error))


async def feed_watchdog(alive: Callable[[], bool]) -> None:
    """Runs on the loop, so a stalled loop starves the watchdog just as a dead line task does."""
    interval = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while ours and interval.isdecimal() and int(interval):
        if alive():
            notify("WATCHDOG=1")
        else:
            log.error("a line's task has ended; the watchdog is no longer fed")
        await asyncio.sleep(int(interval) / 3e6)
