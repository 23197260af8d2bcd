"""Memory that plays the PLC. It answers at once, since the controller halts at a lost reply."""

from collections.abc import Awaitable, Iterable, Sequence
from typing import Any

from gateway.config.xl200 import Xl200Config
from gateway.devices.memory import Memory
from gateway.devices.plant import Plant
from gateway.devices.tag import Tag
from gateway.devices.xl200 import controls, published, requests
from gateway.devices.xl200.plc import Plc
from gateway.lines.queue import Ticket
from gateway.log import log
from gateway.protocols.failure import Refusal
from gateway.protocols.modbus import pdu
from gateway.protocols.modbus.model import Code, Span, Table
from gateway.protocols.xl200.coils import XL, Coil
from gateway.protocols.xl200.regions import Flow

_READ_REGISTERS = 3
_READS = (1, _READ_REGISTERS)
#: Coils that tell a state, and are no step of a handshake.
_STATES = (Coil.CUSTOM, Coil.MOTOR_ENCODER, Coil.FEEDING)


def _common(first: Span, second: Span) -> Span:
    start = max(first.start, second.start)
    return Span(first.table, start, min(first.stop, second.stop) - start)


class Xl200Device(Memory):
    """Whatever comes from outside passes `store`, be it from a client, a poll or the controller."""

    config: Xl200Config

    def __init__(self, name: str, config: Xl200Config, plant: Plant) -> None:
        super().__init__(name, config, plant)
        plan = config.plan()
        layout = self._layout = plan.layout
        plc = self._plc = Plc(self, layout, config.watchdog_ms / 1000)
        self._fixed = []
        for preset in plan.presets():
            plc.poke(preset.span, preset.words)
            if preset.fixed:
                self._fixed.append(preset)
        published.publish(plc, config.output_names)
        controls.offer(plc, config.input_names)
        requests.offer(plc, config, plan)
        self._coils = [coil for coil in Coil if coil < layout.function_coils.size]
        #: What only the controller writes, and the coils that only it sets.
        self._its_own = [
            layout.spans[name]
            for name, region in layout.regions.items()
            if region.flow is Flow.WRITES or name == "line_speed"
        ]
        self._its_coils = [layout.coil(coil).span for coil in self._coils if coil.set_by == XL]
        #: What it reads in every scan.
        self._its_scan = [layout.function_coils, layout.spans.get("inputs")]
        self._strobe = pdu.write_request(Table.COIL, layout.function_coils.start, [1], single=True)
        #: The name of the caller that sent the last strobe.
        self._controller: str | None = None
        self._asked = False
        plc.on_loss.append(self._outdate)

    def _outdate(self) -> None:
        for span in self._its_own:
            words = (Span(span.table, address, 1) for address in range(span.start, span.stop))
            if any(map(self.written_at, words)):
                self._plc.mark_stale(span, True)

    async def close(self) -> None:
        self._plc.close()

    def request(self, request: bytes, ticket: Ticket) -> Awaitable[bytes]:
        if not self._asked:
            self._asked = True
            asked, block = pdu.describe_request(request), self.config.config_address
            log.info(
                "first request", device=self.name, by=ticket.caller.name, asked=asked, block=block
            )
        looks = request[0] in _READS and self._controller in (None, ticket.caller.name)
        if looks and self._plc.unseen and (span := pdu.decode(request).read):
            self._plc.seen(span)
        if request == self._strobe:
            self._controller = ticket.caller.name
        elif ticket.caller.name == self._controller and request[0] == _READ_REGISTERS:
            return self._recall(request)
        return super().request(request, ticket)

    async def _recall(self, request: bytes) -> bytes:
        """Stale or not: a controller whose read failed could never come back to refresh it."""
        span = pdu.decode(request).read
        assert span
        return pdu.read_reply(request, self.peek(span))

    def fetch(self, span: Span) -> list[int]:
        if not self._plc.watched and span in self._its_scan:
            self._plc.heard()
        return super().fetch(span)

    def store(self, table: Table, start: int, values: Sequence[int]) -> None:
        span, plc = Span(table, start, len(values)), self._plc
        self.validate(span)

        def written(other: Span) -> list[int]:
            part = _common(span, other)
            return list(values[part.start - start : part.stop - start])

        def raises(other: Span) -> bool:
            return span.overlaps(other) and any(written(other))

        for preset in self._fixed:
            fixed = preset.span
            if span.overlaps(fixed) and written(fixed) != self.peek(_common(span, fixed)):
                reason = f"{fixed} describes the layout ({preset.name}), and cannot be changed"
                raise Refusal(Code.ILLEGAL_DATA_ADDRESS, reason)
        if "shear" in self._layout.features and raises(self._layout.coil(Coil.SHEAR_PERMIT).span):
            controls.check_shear_permit(plc)
        if any(map(span.overlaps, self._its_own)) or any(map(raises, self._its_coils)):
            plc.heard()
        if any(map(raises, plc.momentary)):
            plc.expect()
        plc.poke(span, values)

    def mark_stale(self, span: Span, stale: bool = True) -> None:
        """A failed read would halt the line, so a poll that loses its source lets go instead."""
        if stale:
            for other in filter(span.overlaps, self._plc.momentary):
                self._plc.clear(_common(span, other))
            super().hold(span)  # readable, but not to be passed on as fresh

    def tags(self) -> Iterable[Tag]:
        return self._plc.tags

    @property
    def state(self) -> str:
        return self._plc.state

    def status(self) -> dict[str, Any]:
        plc, layout = self._plc, self._layout
        pending = [c.name.lower() for c in self._coils if c not in _STATES and plc.is_on(c)]
        if "die" in layout.spans and any(self.peek(layout.cell("die", "command").span)):
            pending.append("die_command")
        return super().status() | {
            "level": layout.block.level,
            "pending": pending,
            "watchdog_losses": plc.losses,
        }
