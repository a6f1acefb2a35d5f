"""The other engines. Each is imported on first use, and raises `Missing` if it cannot be."""

import importlib
import os
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

from tomo._threads import thread_count

#: Each peer's module, and the distribution that gives its version.
_PACKAGES = {
    "MKL": ("sparse_dot_mkl", "mkl"),
    "SciPy": ("scipy", "scipy"),
    "PyLops": ("pylops", "pylops"),
    "ASTRA": ("astra", "astra-toolbox"),
    "ttcrpy": ("ttcrpy.rgrid", "ttcrpy"),
}


class Missing(Exception):
    pass


def load(peer):
    if library := next(Path(sys.prefix).glob("lib/libmkl_rt*"), None):
        os.environ.setdefault("MKL_RT", str(library))
    try:
        return importlib.import_module(_PACKAGES[peer][0])
    except (ImportError, OSError) as error:
        raise Missing(f"{peer} is missing ({str(error).splitlines()[0]})") from None


def versions():
    for peer, (_, distribution) in _PACKAGES.items():
        try:
            load(peer)
            yield f"{peer} {version(distribution)}"
        except Missing as error:
            yield str(error)


# A "pair" is a function from x and y to A·x and Aᵀ·y. A "stepper" takes one more iteration of a
# solve from zero and returns the model.


def mkl_pair(G):
    mkl, transposed = load("MKL"), G.T.tocsr()
    mkl.mkl_set_num_threads(thread_count())
    return lambda x, y: (mkl.dot_product_mkl(G, x), mkl.dot_product_mkl(transposed, y))


def scipy_pair(G):
    return lambda x, y: (G @ x, G.T @ y)


def pylops_stepper(G, data):
    pylops = load("PyLops")
    solver = pylops.optimization.cls_basic.CGLS(pylops.MatrixMult(G, dtype=G.dtype))
    model = solver.setup(data, x0=np.zeros(G.shape[1], G.dtype), tol=0)

    def step():
        nonlocal model
        model = solver.step(model)
        return model

    return step


def _astra_projector(grid, scan):
    """For a centred parallel scan of unit cells. Its "line" kernel has the exact lengths."""
    astra = load("ASTRA")
    beam = astra.create_proj_geom("parallel", scan.pitch, scan.bins, np.array(scan.radians))
    volume = astra.create_vol_geom(*grid.shape)
    return astra, beam, volume, astra.create_projector("line", beam, volume)


def astra_pair(grid, scan):
    astra, _, _, projector = _astra_projector(grid, scan)
    A = astra.OpTomo(projector)
    return lambda x, y: (A @ x, A.T @ y)


def astra_stepper(grid, scan, data):
    astra, beam, volume, projector = _astra_projector(grid, scan)
    model = astra.data2d.create("-vol", volume, 0)
    sinogram = astra.data2d.create("-sino", beam, data.reshape(scan.data_shape))
    ids = {"ProjectorId": projector, "ProjectionDataId": sinogram, "ReconstructionDataId": model}
    algorithm = astra.algorithm.create(astra.astra_dict("CGLS") | ids)

    def step():
        astra.algorithm.run(algorithm, 1)
        return astra.data2d.get(model)

    return step


def astra_builder(grid, scan):
    astra, _, _, projector = _astra_projector(grid, scan)

    def build():
        handle = astra.projector.matrix(projector)
        matrix = astra.matrix.get(handle)
        astra.matrix.delete(handle)
        return matrix

    return build


def ttcrpy_builder(grid, rays):
    trace = load("ttcrpy").Grid3d_d.data_kernel_straight_rays
    arrays = [np.array(array) for array in (rays.sources, rays.receivers, *grid.edges)]
    return lambda: trace(*arrays)
