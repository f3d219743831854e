"""Settings that keep the tests quick when each core has a process of its own."""

import gc
import os
import sys

import pytest

# Processes that are started from here read these as they load. Their threads would only compete.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def pytest_collection_finish():
    """Spare the garbage collector from going over the libraries' objects again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def partitions_in_turn(request):
    """Leave Dask's threads to the tests of partitions. On small tables they only cost time."""
    dask = sys.modules.get("dask")
    if dask is None or request.path.parent.name == "partitioned":
        yield
    else:
        with dask.config.set(scheduler="synchronous"):
            yield
