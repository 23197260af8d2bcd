"""Takes our own bytes out of what a two-wire adapter hears."""


class EchoFilter:
    LONGEST = 65_536  # of the output that may be waiting for its echo

    def __init__(self) -> None:
        self._owed = b""
        self._held = b""  # heard, and so far the same as the beginning of what is owed
        self._until = 0.0

    @property
    def waiting(self) -> bool:
        return bool(self._owed)

    def expect(self, sent: bytes, until: float, *, follows: bool) -> None:
        """Note what was sent. It `follows` if earlier output may still be on its way back."""
        if not follows or len(self._owed) > self.LONGEST:
            self._owed = self._held = b""
        self._owed += sent
        self._until = until

    def remove(self, data: bytes, now: float) -> bytes:
        """What is left of the data. Noise before the echo and a damaged echo are left in."""
        data, self._held = self._held + data, b""
        if now > self._until:
            self._owed = b""
            return data
        start = -1
        while (start := data.find(self._owed[0], start + 1)) >= 0:
            if data.startswith(self._owed, start):
                data, self._owed = data[:start] + data[start + len(self._owed) :], b""
                break
            if self._owed.startswith(data[start:]):
                data, self._held = data[:start], data[start:]
                break
        return data


class EchoProbe:
    """Finds out whether a slave's reply comes back, on a line that is not known to echo."""

    def __init__(self, reply: bytes) -> None:
        self._reply, self._heard = reply, b""
        #: None until it can tell.
        self.echoed: bool | None = None

    def remove(self, data: bytes) -> bytes:
        """What is left of the data. It is held back for as long as it may be the echo."""
        self._heard += data
        heard = self._heard.removeprefix(b"\0")
        if heard.startswith(self._reply):
            self.echoed = True
            return heard[len(self._reply) :]
        if self._reply.startswith(heard):
            return b""
        self.echoed = False
        return self._heard
