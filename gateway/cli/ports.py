"""`ports`"""

from dataclasses import asdict

import click

from gateway.cli.output import json_option, print_json, print_table
from gateway.diagnosis.ports import PortInfo, list_ports


@click.command()
@json_option
def ports(as_json: bool) -> None:
    """List the serial ports. None is opened.

    Put the stable name in the configuration: /dev/ttyUSB0 may be another adapter after a restart.

    \b
    Examples:
      serial-gateway ports
      serial-gateway ports --json | jq -r '.[].stable_name'
    """
    found = list_ports()
    if as_json:
        print_json([*map(asdict, found)], indent=2)
    elif found:
        print_table(["Port", "Driver", "USB ID", "Adapter", "Serial", "Note"], map(_row, found))
        links = [port for port in found if port.stable_name != port.device]
        print_table(["Port", "Name"], [(p.device, p.stable_name) for p in links], "Stable names")
    else:
        click.echo(
            "No serial port was found. Is the adapter plugged in? `dmesg` tells what Linux saw.",
            err=True,
        )


def _row(port: PortInfo) -> list[str | None]:
    note = None if port.accessible else "no access: join its group"
    if not (usb := port.usb):
        return [port.device, port.driver, None, None, None, note]
    adapter = " ".join(filter(None, [usb.manufacturer, usb.product]))
    return [
        port.device,
        port.driver,
        f"{usb.vendor_id}:{usb.product_id}",
        adapter,
        usb.serial,
        note,
    ]
