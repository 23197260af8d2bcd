"""Lets the reads that wait together travel in one frame.

They are gathered only as the frame leaves, so no answer is older than its question.
"""

from typing import Any

from gateway.lines.queue import Job, Queue
from gateway.protocols.exchange import Exchange


def gather(lead: Job, exchange: Exchange[Any], queue: Queue) -> tuple[list[Job], Exchange[Any]]:
    """The jobs that go with `lead`, taken out of the queue, and the exchange that serves all."""
    jobs, policy, key = [lead], lead.station.policy, exchange.key
    if key is None or not policy.share_reads or not queue.depth:
        return jobs, exchange
    merging = policy.merge_reads and not lead.alone

    def joins(job: Job) -> bool:
        nonlocal exchange
        other = job.exchange
        if other is None or other.key is None:
            return False
        if other.key == key:
            return True
        may_merge = merging and not job.alone and type(other) is type(exchange)
        wider = exchange.merged(other) if may_merge else None
        exchange = wider or exchange
        return wider is not None

    # A read that has joined may close the gap to one that was passed over.
    while riders := list(queue.take_riders(lead.station, joins)):
        jobs += riders
        if not merging:
            break
    lead.station.shared += len(jobs) - 1
    return jobs, exchange
