"""The gateway as a master by itself."""
