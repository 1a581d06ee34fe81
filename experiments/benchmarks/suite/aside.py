"""The problems that are set aside, by name. The solver is not tuned on these."""

from collections.abc import Callable

from experiments.benchmarks.suite import aside_fits, aside_systems
from experiments.benchmarks.suite.case import Case

ASIDE: dict[str, Callable[..., Case]] = {
    build.__name__: build
    for build in (
        aside_fits.gamma_regression,
        aside_fits.multiclass_svm,
        aside_fits.sparse_huber,
        aside_systems.ellipsoid,
        aside_systems.deblurring,
        aside_fits.convex_clustering,
        aside_fits.nonnegative_factors,
        aside_systems.rendezvous,
        aside_systems.ac_flow,
        aside_fits.tanh_network,
    )
}
