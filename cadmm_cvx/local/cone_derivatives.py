"""How the multipliers y of a conic problem move with its slacks s, at a solution: dy = −H·ds.

H is 0 in the directions in which s is free, and infinite in those in which it is held. Along the
boundary of a cone it is the curvature times the multiplier. Each cone gives it as weighted rows.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cadmm_cvx.linalg.matrices import Array

# The least weight, and 1 over the largest. With a square below rounding, pivots would cancel.
NOISE = 1e-7

Kind = IntEnum("Kind", "zero nonneg second_order semidefinite exponential power")  # in row order


class ConeRows(NamedTuple):
    """Σ weight·(entries·ds[places])² is a part of dsᵀ·H·ds. All rows have one length."""

    places: Array
    entries: Array
    weight: Array


def _ratio(y: Array, s: Array) -> Array:
    return np.minimum(np.maximum(y, 0.0) / np.maximum(s, NOISE * NOISE), 1 / NOISE)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def _unit(rows: Array) -> Array:
    return rows / np.maximum(np.sqrt(_dot(rows, rows)), NOISE * NOISE)[:, None]


def _each(places: Array, weight: Array) -> ConeRows:
    """One weight for all entries of each cone."""
    weight = np.repeat(weight, places.shape[1])
    return ConeRows(places.reshape(-1, 1), np.ones((places.size, 1)), weight)


def _second_order(places: Array, s: Array, y: Array) -> Iterator[ConeRows]:
    """s and y lie in the plane of two opposite rays of the boundary."""
    across, axis = _ratio(y[:, 0], s[:, 0]), _unit((s - y)[:, 1:])
    yield _each(places, across)
    for side in (1, -1):
        ray = np.column_stack([np.ones(len(s)), side * axis]) / np.sqrt(2)
        yield ConeRows(places, ray, _ratio(_dot(y, ray), _dot(s, ray)) - across)


def _semidefinite(places: Array, s: Array, y: Array, lower: bool) -> ConeRows:
    """S and Y share their eigenvectors. The cone holds a triangle, column by column."""
    side = int(np.sqrt(2 * len(s)))
    i, j = np.triu_indices(side) if lower else np.tril_indices(side)
    scale, difference = np.where(i == j, 1.0, np.sqrt(2)), np.zeros((side, side))
    difference[i, j] = difference[j, i] = (s - y) / scale
    Q = np.linalg.eigh(difference)[1].T
    basis = (Q[i][:, i] * Q[j][:, j] + Q[i][:, j] * Q[j][:, i]) * np.outer(scale, scale / 2)
    s, y = basis[i == j] @ s, basis[i == j] @ y
    return ConeRows(np.tile(places, (len(i), 1)), basis, _ratio(y[i] + y[j], s[i] + s[j]))


def _asymmetric(
    places: Array, s: Array, y: Array, hess: Array, gradient: Array
) -> Iterator[ConeRows]:
    """A cone of three dimensions, whose boundary has the curvature multiplier·hess·hessᵀ."""
    gap, size = np.abs(_dot(s, y)), _dot(y, y)
    yield ConeRows(places, _unit(y), _ratio(size, gap))
    yield ConeRows(places, _unit(hess), np.minimum(gradient * _dot(hess, hess), 1 / NOISE))
    yield _each(places, _ratio(gap + NOISE * np.sqrt(size), _dot(s, s)))  # large at the tip alone


class Cones:
    """Those of several problems, whose rows lie end to end. `lower` is SCS's triangle."""

    def __init__(self, cones: list[Any], lower: bool) -> None:
        kinds: list[Kind] = []
        sizes: list[int] = []
        for cone in cones:
            triangles = [side * (side + 1) // 2 for side in cone.psd]
            own = [1] * cone.zero, [1] * cone.nonneg, cone.soc, triangles, [3] * cone.exp
            for kind, each in zip(Kind, (*own, [3] * len(cone.p3d)), strict=True):
                kinds += [kind] * len(each)
                sizes += each
        kind_of, size_of = np.array(kinds, np.intp), np.array(sizes, np.intp)
        tops = np.cumsum(size_of) - size_of
        self.first = np.repeat(tops, size_of)  # for each row, the first of its cone
        self._alike = [
            (kind, tops[(kind_of == kind) & (size_of == size), None] + np.arange(size))
            for kind, size in sorted(set(zip(kinds, sizes, strict=True)))
        ]
        self._powers, self._lower = np.array([a for cone in cones for a in cone.p3d]), lower

    def _rows(self, kind: Kind, places: Array, s: Array, y: Array) -> Iterator[ConeRows]:
        if kind is Kind.zero:
            yield _each(places, np.full(len(s), 1 / NOISE))
        elif kind is Kind.nonneg:
            yield _each(places, _ratio(y[:, 0], s[:, 0]))
        elif kind is Kind.second_order:
            yield from _second_order(places, s, y)
        elif kind is Kind.semidefinite:
            yield from (_semidefinite(*one, self._lower) for one in zip(places, s, y, strict=True))
        elif kind is Kind.exponential:  # s₁·log(s₂/s₁) ≥ s₀
            inside = np.maximum(s, NOISE)
            yield from _asymmetric(places, s, y, [0, 1, -1] / inside, abs(y[:, 0]) * inside[:, 1])
        else:  # s₀ᵃ·s₁¹⁻ᵃ ≥ |s₂|
            inside, a = np.maximum(s, NOISE), self._powers
            gradient = abs(y[:, 2]) * a * (1 - a) * inside[:, 0] ** a * inside[:, 1] ** (1 - a)
            yield from _asymmetric(places, s, y, [1, -1, 0] / inside, gradient)

    def weighted(self, s: Array, y: Array) -> tuple[sp.csr_array, Array]:
        """R and w, with H = Rᵀ·diag(w)·R."""
        parts = [ConeRows(np.zeros((0, 1), int), np.zeros((0, 1)), np.zeros(0))]
        for kind, at in self._alike:
            for rows in self._rows(kind, at, s[at], y[at]):
                felt = np.abs(rows.weight) > NOISE
                parts.append(ConeRows(*(field[felt] for field in rows)))
        places, entries, weight = (np.concatenate(each, None) for each in zip(*parts, strict=True))
        counts = np.repeat([p.places.shape[1] for p in parts], [len(p.weight) for p in parts])
        tops = np.append(0, np.cumsum(counts))
        return sp.csr_array((entries, places, tops), shape=(len(weight), len(s))), weight
