"""Things to read and write: the interface, one driver a protocol, memory and tags."""
