"""Run under mpiexec: messages that travel in pieces, and the memory of one rank."""

import tracemalloc
import warnings
from unittest.mock import patch

import numpy as np
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal

import tomo
from tomo import _mpi

COMM, MOST = MPI.COMM_WORLD, 100
RANK, SIZE = COMM.rank, COMM.size


class Narrow:
    """A communicator that, like MPI's own at 2 GiB, takes no long message."""

    def __getattr__(self, name):
        def call(*arguments):
            assert all(one.nbytes <= MOST for one in arguments if isinstance(one, np.ndarray))
            return getattr(COMM, name)(*arguments)

        return call


def long_messages():
    ranks = _mpi.Communicator(COMM)
    vars(ranks)["_own"] = Narrow()
    block = np.arange(333.0).reshape(111, 3)
    assert_array_equal(ranks.reduce(block * (RANK + 1)), block * SIZE * (SIZE + 1) / 2)
    assert_array_equal(ranks.reduce(np.asfortranarray(block + RANK), "MAX"), block + SIZE - 1)
    assert_array_equal(ranks.from_first(lambda: {"block": block})["block"], block)
    records = list(ranks.collect({"block": block[RANK:]}))
    assert len(records) == SIZE * (RANK == 0)
    for rank, record in enumerate(records):
        assert_array_equal(record["block"], block[rank:])

    counts = np.arange(SIZE**2).reshape(SIZE, SIZE) % 4 * 17  # from, to; some are empty
    sent = np.concatenate([block[:n] + 1000 * RANK for n in counts[RANK]])
    expected = np.concatenate([block[:n] + 1000 * k for k, n in enumerate(counts[:, RANK])])
    assert_array_equal(ranks.swap(sent, counts[RANK], counts[:, RANK]), expected)


def peak_of(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def own_shares():
    grid, random = tomo.Grid((48, 8)), np.random.default_rng(0)
    starts = random.uniform(-1, 1, (300_000, 2)) * [22, 3]
    rays = tomo.Rays(starts, starts + random.uniform(-1, 1, starts.shape))
    alone = peak_of(lambda: tomo.projector(grid, rays, storage="matrix-free"))
    for split in "rays", "slabs":

        def build(split=split):
            return tomo.projector(grid, rays, storage="matrix-free", comm=COMM, split=split)

        A = build()
        assert len(A.share.rows) < 1.15 * len(rays) / SIZE
        assert peak_of(build) < 0.75 * alone, split
        assert_allclose(A @ np.ones(grid.size), rays.lengths)


def rays_that_miss():
    grid, scan = tomo.Grid((4, 4)), tomo.ParallelBeam(degrees=range(30), bins=100)
    away = tomo.Rays([[9, 9], [0, 0]], [[9, 8], [0, 0]])
    for split in "rays", "slabs":
        assert len(tomo.projector(grid, scan, comm=COMM, split=split).share.rows) < 3300 / SIZE
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            assert not (tomo.projector(grid, away, comm=COMM, split=split) @ np.ones(16)).any()
        assert [str(one.message)[:12] for one in heard] == ["1 of 2 rays ", "no ray cross"]


if __name__ == "__main__":
    rays_that_miss()
    own_shares()
    with patch.object(_mpi, "_MOST_BYTES", MOST):
        long_messages()
    if RANK == 0:
        print("all within")
