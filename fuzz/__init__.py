"""Fuzz targets for every parser of the gateway. See docs/testing.md."""
