"""`python -m gateway` is `serial-gateway`."""

from gateway.cli.main import main

main(prog_name="serial-gateway")
