"""Modbus RTU, ASCII and TCP servers."""

from gateway.config.access import Region
from gateway.config.modbus import ModbusServerConfig
from gateway.devices.device import Device
from gateway.devices.router import BROADCAST
from gateway.protocols.failure import Failure, Outcome, Refusal
from gateway.protocols.modbus import functions, pdu
from gateway.protocols.modbus.exchange import Request
from gateway.protocols.modbus.framing import FRAMINGS
from gateway.protocols.modbus.model import Code
from gateway.servers.dialogue import Answer, Dialogue
from gateway.servers.server import Server
from gateway.servers.session import Session, Write


def _write_of(request: bytes, device: Device | None) -> Write:
    try:
        span = pdu.decode(request).write
    except Refusal:
        span = None
    regions = [Region(span.table, span.start, span.stop)] if span else None
    what = pdu.describe_request(request, most=max(pdu.WRITE_LIMIT.values()))
    return Write(what, regions, overtakes=device is not None and device.overtakes(request))


class ModbusServer(Server):
    config: ModbusServerConfig

    def dialogue(self, session: Session) -> Dialogue[Request]:
        return _ModbusDialogue(session, self)


class _ModbusDialogue(Dialogue[Request]):
    def __init__(self, session: Session, server: ModbusServer) -> None:
        self._config, self._router = server.config, server.plant.router
        self._framing = FRAMINGS[server.config.protocol]
        self._on_line = server.config.line is not None
        super().__init__(session, self._framing.parser(self._is_ours), self._framing.patience)

    def _is_ours(self, unit: int) -> bool:
        if not self._on_line:
            return True
        if unit == BROADCAST:  # on a line it is never one device's number
            return self._config.broadcast
        return self.session.offers(unit)

    def _may_complain(self, unit: int) -> bool:
        """A station that is silent on the default line may be another slave on the master's."""
        return not self._on_line or self._router.claims(unit) or self._config.units is not None

    def is_broadcast(self, request: Request) -> bool:
        return request.unit == BROADCAST and self._config.broadcast

    def frame_of(self, request: Request) -> bytes:
        return self._framing.reply(request, request.pdu)

    def overdue(self, request: Request) -> bytes:
        unit = request.unit
        if unit == BROADCAST or not self._is_ours(unit) or not self._may_complain(unit):
            return b""
        code = Code.GATEWAY_TARGET_FAILED_TO_RESPOND
        return self._framing.reply(request, functions.exception(request.pdu, code))

    def handle(self, request: Request, answer: Answer) -> None:
        unit, asked = request.unit, request.pdu
        if self._on_line and (not self._is_ours(unit) or asked[0] >= 0x80):
            return  # not ours, or an exception, which is someone's reply

        def done(result: bytes | Failure) -> None:
            if reply := self._reply(request, result):
                answer(self._framing.reply(request, reply))

        self.session.submit(
            unit,
            lambda device, ticket: device.request(asked, ticket),
            done,
            None if functions.is_read(asked) else _write_of(asked, self.session.device(unit)),
            detached=self._on_line and unit == BROADCAST,
        )

    def _reply(self, request: Request, result: bytes | Failure) -> bytes:
        if self._on_line and request.unit == BROADCAST:
            return b""
        if isinstance(result, Failure):
            ours = result.outcome in (Outcome.REFUSED, Outcome.DENIED)
            if ours or self._may_complain(request.unit):
                return functions.exception(request.pdu, result.code)
            return b""
        if not result and self._config.acknowledge_broadcast and self.is_broadcast(request):
            return functions.reply_prefix(request.pdu)
        return result
