"""The suites time the engine's parts on their own, for pytest-benchmark to compare commits."""

from functools import partial

import pytest

from workloads import workload


@pytest.fixture(scope="module", params=["ct", "ct-irregular", "rays"])
def problem(request):
    return workload(request.param)


@pytest.fixture
def measure(benchmark):
    """Time a call after one that compiles, and return its result."""

    def run(function, *arguments, **options):
        call = partial(function, *arguments, **options)
        return benchmark.pedantic(call, rounds=3, warmup_rounds=1)

    return run
