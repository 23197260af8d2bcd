"""A line's `dial` key."""

from gateway.config.base import Model


class DialConfig(Model):
    number: str
    """The number to dial."""
