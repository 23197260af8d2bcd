"""The fuzz targets on their seeds, and on each input that once broke one."""

import tomllib
from pathlib import Path

import pytest

from fuzz.table import TARGETS

CASES = tomllib.loads(Path(__file__).with_name("fuzz_cases.toml").read_text())


@pytest.mark.parametrize("target", TARGETS)
def test_the_seeds(target):
    assert TARGETS[target].seeds
    for seed in TARGETS[target].seeds:
        TARGETS[target].run(seed)


@pytest.mark.parametrize(("target", "case"), [(t, case) for t in CASES for case in CASES[t]])
def test_a_finding(target, case):
    TARGETS[target].run(bytes.fromhex(CASES[target][case]))
