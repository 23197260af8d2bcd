"""Options for commands that open a port themselves, and the check of options that do not mix."""

from collections.abc import Collection

import click
from click.core import ParameterSource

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
