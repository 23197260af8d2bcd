"""What the PLC holds for the controller to see: inputs, jogs, selections and permissions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

from gateway.devices.tag import Value
from gateway.devices.xl200.plc import Plc, words_for
from gateway.devices.xl200.published import is_set, points
from gateway.devices.xl200.tags import Control, control
from gateway.protocols.failure import Refusal
from gateway.protocols.modbus.model import Code, Span
from gateway.protocols.xl200.coils import SHEAR_COILS, Coil

#: Registers that the controller reads when a run starts.
_SELECTIONS = ("setup_select", "tool_configuration")
_SWITCHES = {"motor_encoder": Coil.MOTOR_ENCODER, "custom_coil": Coil.CUSTOM}
_JOGS = {"forward": "jog_forward", "reverse": "jog_reverse"}


def out_of_turn(reason: str) -> Refusal:
    return Refusal(Code.SERVER_DEVICE_FAILURE, reason)


def offer(plc: Plc, input_names: Mapping[str, int]) -> None:
    layout = plc.layout
    for region in filter(layout.features.__contains__, _SELECTIONS):
        control(plc, region, layout.cell(region))
    for feature in filter(layout.features.__contains__, _SWITCHES):
        control(plc, feature, layout.coil(_SWITCHES[feature]))
    if "inputs" in layout.features:
        _bitmap(plc, "inputs", "input.{}", input_names)
    for feature in filter(layout.features.__contains__, _HANDSHAKES):
        _HANDSHAKES[feature](plc)


def _is_true(plc: Plc, value: Value) -> bool:
    return bool(words_for(plc.layout.coil(0), value)[0])


def set_point(plc: Plc, word: Span, mask: int, value: Value) -> None:
    if on := _is_true(plc, value):
        plc.expect()
    plc.poke(word, [plc.peek(word)[0] & ~mask | mask * on])


def _bitmap(
    plc: Plc, region: str, pattern: str, names: Mapping[str, int], opposite: str | None = None
) -> None:
    span = plc.layout.spans[region]

    def write(word: Span, mask: int, value: Value) -> None:
        if opposite and _is_true(plc, value):
            twin = word._replace(start=word.start - span.start + plc.layout.spans[opposite].start)
            if is_set(plc, twin, mask):
                raise out_of_turn("the axis is jogging the other way")
        set_point(plc, word, mask, value)

    for name, word, mask in points(plc, region, names):
        source, setter = partial(is_set, plc, word, mask), partial(write, word, mask)
        tag = Control(plc, pattern.format(name), source, setter)
        tag.refresh()
        plc.watch(word, tag.refresh)
    plc.momentary.append(span)


def _jog(plc: Plc) -> None:
    spans = [plc.layout.spans[region] for region in _JOGS.values()]

    def announce(*_: Span) -> None:
        if any(any(plc.peek(span)) for span in spans):
            plc.switch(Coil.JOG, True)

    for (way, region), opposite in zip(_JOGS.items(), reversed(_JOGS.values()), strict=True):
        _bitmap(plc, region, f"jog.{{}}.{way}", {}, opposite)
        plc.watch(plc.layout.spans[region], announce)
    plc.when(Coil.JOG, False, announce)  # a bit may be set just after the controller saw none
    plc.momentary.append(plc.layout.coil(Coil.JOG).span)


def _bar_end(plc: Plc) -> None:
    cell, detectors = plc.layout.cell("weld_detect"), 1 + plc.layout.block["wAuxWeldDetects"]
    cell = replace(cell, field=replace(cell.field, limits=(1, detectors)))

    def report(value: Value) -> None:
        words = words_for(cell, value)
        if not plc.is_on(Coil.BAR_END):
            raise out_of_turn("the controller is not looking for the end of a bar")
        plc.expect()
        plc.poke(cell.span, words)
        plc.switch(Coil.BAR_END, False)

    control(plc, "bar_end.detector", cell, report)


def _press_speed(plc: Plc) -> None:
    layout = plc.layout
    coils = Coil.PRESS_SPEED_REQUEST, Coil.PRESS_SPEED_READY, Coil.PRESS_SPEED_REACHED
    request, ready, reached = coils
    speed = layout.cell("press_speed")

    def ask(value: Value) -> None:
        if on := _is_true(plc, value):
            plc.expect()
        elif plc.is_on(ready):
            raise out_of_turn("the controller awaits a speed; write the present one to finish")
        plc.switch(request, on)

    def report(value: Value) -> None:
        words = words_for(speed, value)
        # A controller that is away reads the speed when it connects.
        if plc.state == "online" and (plc.is_on(reached) or not plc.is_on(ready)):
            raise out_of_turn("write press_speed.request, and wait for press_speed.ready")
        plc.poke(speed.span, words)
        plc.switch(reached, plc.is_on(ready))

    def finish() -> None:
        if plc.is_on(reached):
            plc.switch(request, False)
            plc.switch(reached, False)

    control(plc, "press_speed.request", layout.coil(request), ask)
    control(plc, "press_speed.rpm", speed, report)
    plc.when(ready, False, finish)
    plc.momentary += [layout.coil(coil).span for coil in coils]


def check_shear_permit(plc: Plc) -> None:
    """A permission is for the one cut that the controller is asking for."""
    if not plc.is_on(Coil.SHEAR_REQUEST):
        raise out_of_turn("the controller is not asking to shear")


def _shear(plc: Plc) -> None:
    def permit(value: Value) -> None:
        if on := _is_true(plc, value):
            check_shear_permit(plc)
        plc.switch(Coil.SHEAR_PERMIT, on)

    control(plc, "shear.permit", plc.layout.coil(Coil.SHEAR_PERMIT), permit)
    plc.when(Coil.SHEAR_REQUEST, False, partial(plc.switch, Coil.SHEAR_PERMIT, False))
    plc.when(Coil.SHEAR_ACTIVE, True, partial(plc.switch, Coil.SHEAR_SEEN, True))
    plc.momentary += [plc.layout.coil(coil).span for coil in SHEAR_COILS]


_HANDSHAKES: dict[str, Callable[[Plc], None]] = {
    "jog": _jog,
    "weld_detect": _bar_end,
    "press_speed": _press_speed,
    "shear": _shear,
}
