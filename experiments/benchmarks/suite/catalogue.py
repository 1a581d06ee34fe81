"""The open problems, by name. Each is a function of `quick`, which asks for a tiny size."""

from collections.abc import Callable
from functools import partial

from experiments.benchmarks.suite import control, gallery, grids, learning, matrices, regression
from experiments.benchmarks.suite.case import Case

OPEN: dict[str, Callable[..., Case]] = {
    "lad": regression.lad,
    "poisson": regression.poisson,
    "multinomial": regression.multinomial,
    "chebyshev": regression.chebyshev,
    "sparse_lad": regression.sparse_lad,
    "sparse_logistic": regression.sparse_logistic,
    "robust_pca": matrices.robust_pca,
    "graphical_scad": matrices.graphical_scad,
    "max_cut": matrices.max_cut,
    "denoising": matrices.denoising,
    "k_means": learning.k_means,
    "dictionary": learning.dictionary,
    "scenario_control": control.scenario_control,
    "dc_flow_118": partial(grids.dc_flow, 118),
    "dc_flow_300": partial(grids.dc_flow, 300),
    "peaks": learning.peaks,
    "nonconvex_logistic": gallery.nonconvex_logistic,
    "mcp": gallery.mcp,
    "phase_retrieval": gallery.phase_retrieval,
    "low_rank": gallery.low_rank,
}
