"""All targets by name."""

from time import process_time

from fuzz import checksum, registers, replies, streams, texts
from fuzz.target import MOST_SECONDS

TARGETS = streams.TARGETS | replies.TARGETS | registers.TARGETS | texts.TARGETS | checksum.TARGETS


def run(name, data):
    began = process_time()
    TARGETS[name].check(data)
    assert process_time() - began < MOST_SECONDS, "this input takes too long"
