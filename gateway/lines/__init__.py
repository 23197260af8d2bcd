"""What carries bytes, and the arbiter that shares it out."""
