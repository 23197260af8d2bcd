"""Builds the running whole from a configuration."""
