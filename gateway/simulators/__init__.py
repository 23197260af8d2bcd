"""Devices to try things on, for the demo, the simulate command and the tests."""
