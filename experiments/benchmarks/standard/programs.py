"""Linear and convex quadratic programs, from MPS and MATLAB files."""

import gzip
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import cvxpy as cp
import highspy
import numpy as np
from scipy import sparse
from scipy.io import loadmat

import cadmm_cvx as cadmm
from experiments.benchmarks.standard.case import Case, Declared, Verdict, box, clarabel

AGENTS = 4
ACCURACY = 1e-5  # of the value
RESIDUAL = 1e-4  # of a row, relative to its terms
HUGE = 9e19  # a side this large in a MATLAB file is no bound


@dataclass
class Program(Case):
    """The least xᵀPx/2 + qᵀx + constant with low ≤ (Ax, x) ≤ high."""

    optimum: float
    P: sparse.csc_array
    q: np.ndarray
    constant: float
    A: sparse.csr_array
    low: np.ndarray
    high: np.ndarray

    def _cost(self, x: cp.Variable, columns: np.ndarray, first: bool) -> cp.Expression:
        """The first agent has the constant and all of P."""
        cost = self.q[columns] @ x[columns] if columns.size else cp.Constant(0.0)
        if first:
            cost += self.constant
        if first and self.P.nnz:
            cost += cp.quad_form(x, self.P, assume_PSD=True) / 2
        return cost

    def _constraints(self, x: cp.Variable, rows: np.ndarray) -> list[cp.Constraint]:
        tight = self.low[rows] == self.high[rows]
        loose, constraints = rows[~tight], []
        if (fixed := rows[tight]).size:
            constraints.append(self.A[fixed] @ x == self.low[fixed])
        if (floored := loose[self.low[loose] > -np.inf]).size:
            constraints.append(self.A[floored] @ x >= self.low[floored])
        if (capped := loose[self.high[loose] < np.inf]).size:
            constraints.append(self.A[capped] @ x <= self.high[capped])
        return constraints

    def _bounds(self, x: cp.Variable) -> list[cp.Constraint]:
        return box(x, self.low[-x.size :], self.high[-x.size :])

    def declare(self, split: bool) -> Declared:
        """An agent has a block of the rows, and a block of q."""
        x, count = cp.Variable(self.q.size, name="x"), AGENTS if split else 1
        rows, columns = (np.array_split(np.arange(size), count) for size in self.A.shape)
        agents = [
            cadmm.Agent(self._cost(x, columns[k], first=k == 0), self._constraints(x, rows[k]))
            for k in range(count)
        ]
        return cadmm.Problem(x, agents, constraints=self._bounds(x)), None

    def peer_name(self) -> str:
        return "Clarabel"

    def peer(self) -> float:
        x, (rows, columns) = cp.Variable(self.q.size), map(np.arange, self.A.shape)
        objective = cp.Minimize(self._cost(x, columns, first=True))
        return clarabel(cp.Problem(objective, self._constraints(x, rows) + self._bounds(x)))

    def judge_point(self, x: np.ndarray, peer_value: float) -> Verdict:
        """The peer's value counts too, since some published optima have few correct digits."""
        rows, sizes = np.r_[self.A @ x, x], 1 + np.r_[abs(self.A) @ abs(x), abs(x)]
        feasible = np.all(np.maximum(self.low - rows, rows - self.high) <= RESIDUAL * sizes)
        value = x @ (self.P @ x / 2 + self.q) + self.constant
        targets = filter(np.isfinite, (self.optimum, peer_value))
        optimal = any(abs(value - target) <= ACCURACY * max(1, abs(target)) for target in targets)
        return Verdict.right if feasible and optimal else Verdict.false


def read_mat(path: Path, optimum: float) -> Program:
    """The file has P, q, r, A, l and u, and its A ends with the identity for the bounds."""
    file = loadmat(path)
    q, r, low, high = (np.ravel(file[key]).astype(float) for key in ("q", "r", "l", "u"))
    return Program(
        optimum=optimum,
        P=sparse.csc_array(file["P"], dtype=float),
        q=q,
        constant=r.item(),
        A=sparse.csr_array(file["A"], dtype=float)[: -q.size],
        low=np.where(low > -HUGE, low, -np.inf),
        high=np.where(high < HUGE, high, np.inf),
    )


def read_mps(path: Path, optimum: float) -> Program:
    """From a gzipped file. The objective's constant is dropped, as it is in Netlib's table."""
    reader = highspy.Highs()
    reader.silent()
    with TemporaryDirectory() as scratch:
        plain = Path(scratch) / "program.mps"
        plain.write_bytes(gzip.decompress(path.read_bytes()))
        if reader.readModel(str(plain)) == highspy.HighsStatus.kError:
            raise ValueError(f"{path} is not an MPS file.")
    lp = reader.getLp()
    columns = (lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)
    return Program(
        optimum=optimum,
        P=sparse.csc_array((lp.num_col_, lp.num_col_)),
        q=np.array(lp.col_cost_),
        constant=0.0,
        A=sparse.csr_array(sparse.csc_array(columns, shape=(lp.num_row_, lp.num_col_))),
        low=np.r_[lp.row_lower_, lp.col_lower_],
        high=np.r_[lp.row_upper_, lp.col_upper_],
    )
