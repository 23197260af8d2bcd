"""The Cnet server: the gateway as the PLCs that a panel or an LS master expects."""

from collections.abc import Sequence

from gateway.config.xgt import CnetServerConfig
from gateway.devices.device import Device
from gateway.devices.xgt.variables import variables_of
from gateway.log import log
from gateway.protocols.failure import Failure, Refusal
from gateway.protocols.xgt import cnet
from gateway.protocols.xgt.access import Access
from gateway.protocols.xgt.cnet import Request
from gateway.protocols.xgt.naks import cnet_code, cnet_nak
from gateway.servers import ls
from gateway.servers.dialogue import Answer, Dialogue
from gateway.servers.server import Server
from gateway.servers.session import Session


class CnetServer(Server):
    config: CnetServerConfig

    def dialogue(self, session: Session) -> Dialogue[Request]:
        return _CnetDialogue(session, self)


class _CnetDialogue(Dialogue[Request]):
    def __init__(self, session: Session, server: CnetServer) -> None:
        super().__init__(session, cnet.parser(), ls.TEXT_PATIENCE)
        self._server, self._bits = server.name, server.config.bits
        #: By station and number, so at most 16 for each unit that is offered.
        self._monitors: dict[tuple[int, int], Access] = {}

    def frame_of(self, request: Request) -> bytes:
        return request.frame

    def handle(self, request: Request, answer: Answer) -> None:
        head = request.head
        if head is None or not (device := self.session.device(head.station)):
            return
        try:
            if head.command == "X":
                self._register(head.station, request, device)
                answer(request.ack())
                return
            access = self._access(head, request)
        except Refusal as refusal:
            log.warning("bad request", server=self._server, reason=str(refusal))
            answer(request.nak(cnet_code(refusal)))
            return

        def done(result: Sequence[int] | Failure) -> None:
            if not isinstance(result, Failure):
                answer(request.ack(access, result))
            elif ls.is_refusal(result):
                answer(request.nak(cnet_code(result)))

        ls.submit_access(self.session, head.station, access, self._bits, done)

    def _register(self, station: int, request: Request, device: Device) -> None:
        """A registration that is refused leaves its number empty, not with the earlier read."""
        key = station, request.monitor()
        self._monitors.pop(key, None)
        access = request.access(self._bits)
        variables_of(device).validate_runs(access.runs)
        self._monitors[key] = access

    def _access(self, head: cnet.Head, request: Request) -> Access:
        if head.command != "Y":
            return request.access(self._bits)
        if access := self._monitors.get((head.station, request.monitor())):
            return access
        raise cnet_nak("0090")
