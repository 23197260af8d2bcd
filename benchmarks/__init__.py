"""Speed, beside the limit of the wire and beside other programs: `python -m benchmarks`."""
