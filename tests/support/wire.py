"""A pty whose far end the test scripts. It shares no code with the gateway."""

import asyncio
import os
import time
import tty

from tests.support.waiting import PATIENCE


class Wire:
    """`device(frame)` answers each write of the gateway: with None, bytes, or a coroutine.

    Without a device the test is the other end, through `write`, `read` and `next_frame`.
    """

    def __init__(self, path, device=None):
        self.path, self.device = path, device
        self.frames = []  # what the gateway wrote, as it was read
        self.gaps = []  # seconds from our last byte to each of those
        self._unread = b""
        self._taken = 0
        self._wrote_at = None
        self._arrived = asyncio.Event()
        self._tasks = set()
        self.fd = None

    def line(self, name="bus", timeout_ms=5000, retries=0, baud=115200, extra=""):
        """The table of a line on this wire. Only a test of timeouts should shorten them."""
        return (
            f'[lines.{name}]\nport = "{self.path}"\nbaud = {baud}\nformat = "8N1"\n'
            f"timeout_ms = {timeout_ms}\nretries = {retries}\n{extra}\n"
        )

    def plug(self, raw=True):
        self.fd, self.far = os.openpty()
        if raw:
            tty.setraw(self.far)
        os.symlink(os.ttyname(self.far), self.path)
        asyncio.get_running_loop().add_reader(self.fd, self._receive)

    def unplug(self):
        for task in self._tasks:
            task.cancel()
        if self.fd is not None:
            asyncio.get_running_loop().remove_reader(self.fd)
            self.path.unlink(missing_ok=True)
            os.close(self.fd)
            os.close(self.far)
            self.fd = None

    def _receive(self):
        frame = os.read(self.fd, 4096)
        if self._wrote_at:
            self.gaps.append(time.monotonic() - self._wrote_at)
        self.frames.append(frame)
        self._unread += frame
        self._arrived.set()
        reply = self.device(frame) if self.device else None
        if asyncio.iscoroutine(reply):
            self._tasks.add(asyncio.create_task(self._later(reply)))
        elif reply:
            self.write(reply)

    async def _later(self, reply):
        if data := await reply:
            self.write(data)

    def write(self, data):
        self._wrote_at = time.monotonic()
        os.write(self.fd, data)

    async def _until(self, test):
        async with asyncio.timeout(PATIENCE):
            while not test():
                self._arrived.clear()
                await self._arrived.wait()

    async def next_frame(self):
        """The oldest write of the gateway that this method has not yet returned."""
        await self._until(lambda: len(self.frames) > self._taken)
        self._taken += 1
        return self.frames[self._taken - 1]

    async def read(self, size):
        """The next `size` bytes that this method has not yet returned."""
        await self._until(lambda: len(self._unread) >= size)
        data, self._unread = self._unread[:size], self._unread[size:]
        return data

    async def ask(self, frame):
        """Be the master. To show silence, send a request and then `ask` one that is answered."""
        self.write(frame)
        return await self.next_frame()
