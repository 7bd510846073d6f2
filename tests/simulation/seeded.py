"""The seeds of the schedules, and the random timing of their faults."""

import asyncio

import pytest


def first_seeds(count, per_test):
    """The first seed of each test. The second half of them is left out of `make test-quick`."""
    return [
        pytest.param(seed, marks=[pytest.mark.slow] if seed >= count / 2 else [])
        for seed in range(0, count, per_test)
    ]


def start_faults(faults, rng, history, *, within_seconds, max_seconds):
    """Start each fault at a random time, and later call the function that it returns to undo it."""

    async def run(fault, start_seconds, seconds):
        await asyncio.sleep(start_seconds)
        history.append(f"{fault.__name__} at {start_seconds:.2f} for {seconds:.2f}")
        undo = fault()
        await asyncio.sleep(seconds)
        undo()

    return asyncio.gather(
        *(run(f, rng.uniform(0, within_seconds), rng.uniform(0, max_seconds)) for f in faults)
    )
