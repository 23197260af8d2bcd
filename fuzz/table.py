"""All targets by name."""

from fuzz import checksum, registers, replies, streams, texts

TARGETS = streams.TARGETS | replies.TARGETS | registers.TARGETS | texts.TARGETS | checksum.TARGETS
