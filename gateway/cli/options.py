"""What the commissioning commands share in taking their options, and in ending."""

import signal
from collections.abc import Collection

import click
from click.core import ParameterSource

from gateway.config.base import suggestion

rs485_option = click.option(
    "--rs485",
    type=click.Choice(["off", "kernel", "rts"], case_sensitive=False),
    default="off",
    show_default=True,
    help="What switches the transmitter, if the adapter does not.",
)


def refuse_given(names: Collection[str], reason: str) -> None:
    """An option that would have no effect is a mistake: the user means something else."""
    context = click.get_current_context()
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        if parameter.name in names and source is ParameterSource.COMMANDLINE:
            raise click.UsageError(f"{parameter.opts[0]} {reason}")


def end_on_sigterm() -> None:
    """Make `kill` and `timeout` end the command as Ctrl-C does."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))


def spelled(name: str, known: Collection[str], what: str) -> str:
    """The name as it is known, in whatever letter case it was given."""
    alike = [name] if name in known else [e for e in known if e.casefold() == name.casefold()]
    if len(alike) != 1:
        raise click.UsageError(f"there is no {what} {name!r}{suggestion(name, known)}")
    return alike[0]
