"""A slice of the reliability benchmark's hostile draws. A false verdict raises an AssertionError."""

import pytest

from benchmarks import hostile_designs, hostile_loops, hostile_proofs


@pytest.mark.parametrize("first", range(0, 80, 20))
def test_hostile_loops(first):
    assert [hostile_loops.run_one(seed) for seed in range(first, first + 20)].count("right") >= 13


@pytest.mark.parametrize("first", range(0, 600, 200))
def test_hostile_proofs(first):
    assert [hostile_proofs.run_one(seed) for seed in range(first, first + 200)].count("right") >= 130


@pytest.mark.parametrize("first", [0, 12])
def test_loops_with_faulty_designs(first):
    assert [hostile_designs.run_loop(seed) for seed in range(first, first + 12)].count("right") >= 9


def test_forged_saturated_and_scheduled_laws():
    assert [hostile_designs.run_proof(seed) for seed in range(150)].count("right") >= 100
