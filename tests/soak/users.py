"""Those who use the gateway's own masters: tags, the XMIT block and the XL200's requests."""

import asyncio
import contextlib
from time import monotonic

from tests.soak.ledger import values_of, words_of
from tests.soak.plant import IMAGE_UNIT, POLLED_AGE, XMIT_DEVICE, XMIT_TABLE
from tests.support import modbus
from tests.support.waiting import PATIENCE

_MESSAGE, _DATA = XMIT_TABLE + 20, XMIT_TABLE + 30
_OUTPUTS, _ERROR, _SUCCESS = modbus.read(2, 3, function=1), 0b010, 0b100


async def watch_tags(plant, ledger, site, going):
    while going() or not ledger.answers["tags"]:
        asked = monotonic()
        for tag in (await site.ask("/api/tags"))["tags"]:
            if (view := plant.views.get(tag["name"])) and tag["quality"] == "good":
                ledger.read(view.cells[min(view.cells)], tag["value"], asked - POLLED_AGE, "tags")
                ledger.answers["tags"] += 1
        await asyncio.sleep(0.5)


async def message_the_former(plant, ledger, site, going):
    while going() or not ledger.answers["former"]:
        write = ledger.begin_write(plant.former.cell)
        ledger.counts["requests"] += 1
        body = {"target": "former.diagnostics_message", "value": str(write.value)}
        status, reply = await site.request("/api/write", body)
        assert status == 200 or status >= 500, reply
        if status == 200:
            ledger.confirmed(write, "tags")
            ledger.answers["former"] += 1
        await asyncio.sleep(0.2)


async def _switch(client, on):
    """Set the block's start coil, and give its outputs once they have followed."""
    assert await client.ask(IMAGE_UNIT, modbus.write_coil(0, on)) == modbus.write_coil(0, on)
    deadline = monotonic() + PATIENCE
    while (
        bool((outputs := (await client.ask(IMAGE_UNIT, _OUTPUTS))[2]) & (_ERROR | _SUCCESS)) != on
    ):
        assert monotonic() < deadline, "left hanging: the XMIT block"
        await asyncio.sleep(0.02)
    return outputs


async def drive_xmit(plant, ledger, dice, going):
    view = plant.views[XMIT_DEVICE]
    connection = await asyncio.open_connection("127.0.0.1", plant.door("modbus-tcp").place)
    client = modbus.Client(*connection)
    with contextlib.closing(client.writer):
        while going() or not ledger.answers["xmit"]:
            start, cell = dice.choice([*view.cells.items()])
            write, asked = dice.random() < 0.3 and ledger.begin_write(cell), monotonic()
            message = [16 if write else 3, 2, view.unit, start + 1, _DATA + 1]
            data = words_of([write.value if write else 0])
            for request in modbus.write_many(_MESSAGE, message), modbus.write_many(_DATA, data):
                assert await client.ask(IMAGE_UNIT, request) == request[:5]
            ledger.counts["requests"] += 1
            if await _switch(client, True) & _SUCCESS:
                ledger.answers["xmit"] += 1
                if write:
                    ledger.confirmed(write, "xmit")
                else:
                    [value] = values_of(await client.words(IMAGE_UNIT, _DATA, 2))
                    ledger.read(cell, value, asked, "xmit")
            await _switch(client, False)
