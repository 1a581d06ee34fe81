"""The hash by which a checkpoint knows its problem. Released checkpoints hold it, so keep it."""

import hashlib
from collections.abc import Iterable
from functools import partial
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg import matrices
from cadmm_cvx.split.maps import Numpy

if TYPE_CHECKING:
    from cadmm_cvx.split.group import Group

GUESSED = 5  # sparse matrices, for which all integer types are tried. The later ones repeat those.


def matches(groups: list["Group"], size: int, version: int, found: str) -> bool:
    """Version 1 hashed a sparse matrix's indices in whichever integer type scipy had chosen."""
    guesses = product((np.int32, np.int64), repeat=GUESSED) if version == 1 else ()
    return any(hashed(groups, size, types) == found for types in ((None,), *guesses))


def hashed(groups: Iterable["Group"], size: int, index_types: tuple[Any, ...] = (None,)) -> str:
    """Of the groups' structure and all their data. `size` is that of the shared variables."""
    digest, types = hashlib.sha256(str(size).encode()), cycle(index_types)
    for group in groups:
        digest.update(group.role.encode())
        arrays = [group.agents]
        if group.custom:  # its code cannot be hashed, so its answers are
            point = np.cos(np.arange(size))
            step = 0.5 / (1 + group.custom.term.alpha)
            arrays += [np.append(group.custom.prox(point, step), group.custom.value(point))]
        for form in (*group.objective.walk(), *group.constraints.walk()):
            digest.update(str([_identity(term.fn) for term in form.terms]).encode())
            arrays += [form.c, *(a for t in form.terms for a in (t.owner, t.weight, *t.params))]
            if form.B is not None:
                arrays.append(matrices.stored(form.B))
            if form.B is not None and sp.issparse(form.B):
                arrays += map(
                    partial(np.asarray, dtype=next(types)), (form.B.indices, form.B.indptr)
                )
        for array in arrays:
            for top in range(0, len(array), 65536):
                digest.update(np.ascontiguousarray(array[top : top + 65536]).data)
    return digest.hexdigest()


def _identity(fn: Any) -> tuple[str, list[str]]:
    if isinstance(fn, Numpy):  # its code cannot be hashed, so an answer is
        return fn.name, [fn.function.digest]
    atom: Any = getattr(fn, "atom", None)
    data = atom.get_data() if hasattr(atom, "numeric") else None
    return fn.name, [str(getattr(item, "value", item)) for item in data or ()]
