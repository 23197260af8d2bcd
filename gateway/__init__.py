"""serial-gateway: any master reaches any device on a serial line."""

__version__ = "0.1.0"
