"""The arrays and operators of a result's objective, as plain arrays with a description in JSON."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from tomo._checks import Array
from tomo.geometry.sphere import grid_of, radius_of
from tomo.inversion.formulation import Terms
from tomo.operators.covariance import Covariance
from tomo.operators.foreign import foreign_map
from tomo.operators.nuisance.terms import Nuisance, Term

# A matrix that stands for the rays has a file of its own, and an operator's entries cost products.
_MOST_ENTRIES = 2**21
_CSR = "data", "indices", "indptr"


def packed(terms: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """What is too large to write out is left out."""
    described = {}
    arrays: dict[str, Array] = {}
    for name, value in terms.items():
        if pair := _packed(name, value):
            described[name] = pair[0]
            arrays |= {f"term_{name}_{part}": np.atleast_1d(x) for part, x in pair[1].items()}
    return described, {k: x.astype(np.int8) if x.dtype == bool else x for k, x in arrays.items()}


def _packed(name: str, value: Any) -> tuple[dict[str, Any], dict[str, Any]] | None:
    if isinstance(value, str):
        return {"kind": "word", "word": value}, {}
    if isinstance(value, Nuisance):
        kinds = [[term.is_grouping, term.name] for term in value.terms]
        arrays = [array for term in value.terms for array in (term.entries, term.std)]
        how, parts = _packed_list(arrays)
        return how | {"kind": "nuisance", "terms": kinds}, parts
    if name in ("nuisance_values", "nuisance_std"):
        return _packed_list(value)
    if name == "bounds":
        pair = (value.lb, value.ub) if hasattr(value, "lb") else value
        sides = zip(("lower", "upper"), pair, strict=True)
        return {"kind": "bounds"}, {k: np.asarray(x, float) for k, x in sides if x is not None}
    if isinstance(value, Covariance) and (recipe := value.recipe()) and value.grid:
        edges = {f"edges{axis}": faces for axis, faces in enumerate(value.grid.edges)}
        how = {"kind": recipe[0]} | ({"radius": r} if (r := radius_of(value.grid)) else {})
        return how, {"length": recipe[1], "std": recipe[2]} | edges
    if hasattr(value, "matvec"):
        if np.prod(value.shape, dtype=float) > _MOST_ENTRIES:
            return None
        value = foreign_map(name, value).entries()
    value = value if sparse.issparse(value) else np.asarray(value)
    if name == "jacobian" and value.size > _MOST_ENTRIES:
        return None
    if sparse.issparse(value):
        matrix = sparse.csr_array(value)
        return {"kind": "csr", "shape": matrix.shape}, {k: getattr(matrix, k) for k in _CSR}
    kind = "mask" if value.dtype == bool else "array"
    return {"kind": kind, "shape": value.shape}, {"values": value}


def _packed_list(arrays: Sequence[Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    described, parts = [], dict[str, Any]()
    for k, array in enumerate(arrays):
        pair = _packed("", array)
        assert pair
        described.append(pair[0])
        parts |= {f"{k}_{part}": x for part, x in pair[1].items()}
    return {"kind": "list", "items": described}, parts


def unpacked(described: Mapping[str, Any], get: Callable[[str], Any]) -> Terms:
    """`get` gives the array of a name, or None."""
    return Terms({name: _unpacked(f"term_{name}_", how, get) for name, how in described.items()})


def _unpacked(prefix: str, how: Mapping[str, Any], get: Callable[[str], Any]) -> Any:
    def part(name: str) -> Any:
        return get(prefix + name)

    match how["kind"]:
        case "word":
            return how["word"]
        case "list":
            return tuple(_unpacked(f"{prefix}{k}_", one, get) for k, one in enumerate(how["items"]))
        case "nuisance":
            arrays = _unpacked(prefix, {**how, "kind": "list"}, get)
            terms = zip(arrays[::2], arrays[1::2], how["terms"], strict=True)
            return Nuisance(
                [Term(B, is_grouping, std, name) for B, std, (is_grouping, name) in terms]
            )
        case "bounds":
            sides = part("lower"), part("upper")
            return tuple(x if x is None or x.size > 1 else x.item() for x in sides)
        case "exponential" | "gaussian" as kind:
            edges = [part(f"edges{k}") for k in range(len(part("length")))]
            grid = grid_of(edges, how.get("radius"))
            return getattr(Covariance, kind)(grid, part("length"), part("std"))
        case "csr":
            return sparse.csr_array(tuple(map(part, _CSR)), shape=tuple(how["shape"]))
        case kind:
            values = part("values").reshape(how["shape"])[()]
            return values.astype(bool) if kind == "mask" else values
