"""The families of the census, each with the hazards that suit it. Their order fixes the seeds."""

from collections.abc import Callable
from dataclasses import dataclass

from experiments.benchmarks.census import (
    coupled,
    fits,
    neighbours,
    nonconvex,
    nonlinear,
    parallel,
    plain,
    programs,
    quadratics,
)
from experiments.benchmarks.census.hazards import (
    CURVE,
    FAR_ENTRIES,
    FAR_TERMS,
    FIT,
    PLACE,
    PROGRAM,
    ROBUST,
    SIGNAL,
    TABLE,
    Hazard,
)
from experiments.benchmarks.census.judge import Judge, PriceJudge
from experiments.benchmarks.census.scene import Scene, Statement
from experiments.benchmarks.census.stationary import DescentJudge, MultiplierJudge
from experiments.benchmarks.census.strict import StrictJudge

# Where theirs begin, in every million.
COUPLED_SEEDS, NONLINEAR_SEEDS, NEIGHBOUR_SEEDS = 250_000, 500_000, 750_000
# From two million on, every million has these four kinds instead.
FAR_SEEDS, SINGULAR_SEEDS, INDEFINITE_SEEDS, PARALLEL_SEEDS = range(2_000_000, 3_000_000, 250_000)

# Without a shared intercept, nothing takes up a column's distance from zero.
FAR_COLUMNS = {Hazard.YEARS, Hazard.TIMES, Hazard.COORDINATES}


@dataclass(frozen=True)
class Family:
    """`status` is the one true status. `beyond` names the solvers that lack the family's cones."""

    build: Callable[[Scene], Statement]
    suited: frozenset[Hazard]
    status: str = "converged"
    beyond: tuple[str, ...] = ()
    judge: type[Judge] = Judge

    @property
    def name(self) -> str:
        return self.build.__name__


FAMILIES = (
    Family(fits.least_squares, ROBUST),
    Family(fits.lad, ROBUST),
    Family(fits.huber, ROBUST),
    Family(fits.quantile, ROBUST),
    Family(fits.ridge, FIT),
    Family(fits.lasso, FIT),
    Family(fits.group_lasso, FIT),
    Family(fits.chebyshev, FIT),
    Family(fits.logistic, TABLE),
    Family(fits.sparse_logistic, TABLE | {Hazard.WIDE}),
    Family(fits.hinge_svm, TABLE | {Hazard.WIDE}),
    Family(fits.poisson, TABLE),
    Family(fits.nnls, FIT),
    Family(fits.boxed_lad, ROBUST),
    Family(fits.simplex_fit, FIT - FAR_COLUMNS - {Hazard.ORIGIN} | {Hazard.ROWS}),
    Family(fits.slack_svm, TABLE | {Hazard.WIDE, Hazard.ROWS}),
    Family(fits.epigraph_lad, ROBUST | {Hazard.ROWS}),
    Family(fits.private_intercepts, FIT - FAR_COLUMNS),
    Family(programs.lp, PROGRAM - {Hazard.NO_BOUND}),
    Family(programs.standard_lp, PROGRAM),
    Family(programs.qp, PROGRAM),
    Family(programs.socp, PROGRAM - {Hazard.NO_BOUND}),
    Family(programs.geometric_median, PLACE | {Hazard.OUTLIERS}),
    Family(programs.sdp, PROGRAM - {Hazard.ORIGIN, Hazard.NO_BOUND}, beyond=("ecos",)),
    Family(programs.control, PROGRAM - {Hazard.TIES}),
    Family(nonconvex.phase_retrieval, SIGNAL),
    Family(nonconvex.blind_deconvolution, SIGNAL),
    Family(nonconvex.localisation, PLACE | {Hazard.EXACT}),
    Family(nonconvex.mcp, FIT),
    Family(nonconvex.scad, FIT),
    Family(nonconvex.cauchy, ROBUST),
    Family(programs.infeasible_lp, PROGRAM, "infeasible"),
    Family(programs.disjoint_balls, PROGRAM, "infeasible"),
    # A bound of 1e20 would make these two bounded.
    Family(programs.unbounded_lp, PROGRAM - {Hazard.NO_BOUND}, "unbounded"),
    Family(programs.unbounded_qp, PROGRAM - {Hazard.NO_BOUND}, "unbounded"),
)

NONLINEAR = (
    Family(nonlinear.curve_fit, CURVE, judge=DescentJudge),
    Family(nonlinear.robust_curve_fit, CURVE | {Hazard.OUTLIERS}, judge=DescentJudge),
    Family(nonlinear.minimax_curve_fit, CURVE, judge=DescentJudge),
    Family(nonlinear.bounded_loss, ROBUST - {Hazard.WIDE}, judge=DescentJudge),
    Family(nonlinear.saturating_penalty, FIT, judge=DescentJudge),
    Family(nonlinear.root_penalty, FIT, judge=DescentJudge),
    Family(nonlinear.eigenvector, PROGRAM, judge=MultiplierJudge),
    Family(nonlinear.keep_out, PLACE | {Hazard.ROWS}, judge=MultiplierJudge),
    Family(nonlinear.dynamics, PROGRAM, judge=MultiplierJudge),
    Family(nonlinear.impossible, PROGRAM, "infeasible", judge=MultiplierJudge),
)

COUPLED = (
    Family(coupled.coupled_lp, PROGRAM, judge=PriceJudge),
    Family(coupled.coupled_qp, PROGRAM, judge=PriceJudge),
    Family(coupled.coupled_with_shared, PROGRAM, judge=PriceJudge),
    Family(coupled.utilities, PROGRAM, judge=PriceJudge),
    Family(coupled.convex_sums, PROGRAM, judge=PriceJudge),
    Family(coupled.valve_points, PROGRAM, judge=DescentJudge),
    Family(coupled.lossy_balance, PROGRAM, judge=MultiplierJudge),
    Family(coupled.keep_apart, PROGRAM - {Hazard.TIES}, judge=MultiplierJudge),
    Family(coupled.short_budget, PROGRAM, "infeasible"),
    Family(coupled.endless_trade, PROGRAM - {Hazard.NO_BOUND}, "unbounded"),
)

NEIGHBOURS = (
    Family(neighbours.network_lasso, PROGRAM),
    Family(neighbours.denoising, PROGRAM),
    Family(neighbours.own_intercepts, PROGRAM),
    Family(neighbours.convoy, PROGRAM),
    Family(neighbours.with_budgets, PROGRAM, judge=PriceJudge),
    Family(neighbours.local_coupling, PROGRAM, judge=PriceJudge),
    Family(neighbours.ranging, PROGRAM - {Hazard.TIES}, judge=DescentJudge),
    Family(neighbours.crowded_row, PROGRAM, "infeasible"),
    Family(neighbours.sliding_row, PROGRAM - {Hazard.NO_BOUND}, "unbounded"),
)

FAR = (
    *(
        Family(plain.far(build), FAR_TERMS, judge=StrictJudge)
        for build in (
            *(plain.fit, plain.norm_fit, plain.hinge_fit, plain.projection, plain.linear),
            *(plain.quadratic, plain.private_levels, programs.lp, programs.control),
            *(coupled.coupled_lp, coupled.coupled_qp, coupled.coupled_with_shared),
        )
    ),
    Family(plain.far(plain.allocation), FAR_ENTRIES, judge=StrictJudge),
    *(
        Family(plain.far(build), FAR_TERMS, "infeasible", judge=StrictJudge)
        for build in (plain.empty_set, programs.disjoint_balls, coupled.short_budget)
    ),
    Family(plain.far_open_ray, FAR_TERMS, "unbounded", judge=StrictJudge),
)

SINGULAR = (
    Family(quadratics.low_rank, frozenset(), judge=StrictJudge),
    Family(quadratics.zero_rows, frozenset(), judge=StrictJudge),
    Family(quadratics.singular_blocks, frozenset(), judge=StrictJudge),
)

INDEFINITE = (
    Family(quadratics.indefinite, frozenset(), judge=DescentJudge),
    Family(quadratics.bilinear, frozenset(), judge=DescentJudge),
)

PARALLEL = (
    Family(parallel.closing_wedge, frozenset(), judge=StrictJudge),
    Family(parallel.opening_wedge, frozenset(), "unbounded", judge=StrictJudge),
    Family(parallel.distant_wedge, frozenset(), judge=StrictJudge),
    Family(parallel.empty_wedge, frozenset(), "infeasible", judge=StrictJudge),
)

# Each kind's first seed, and its families.
KINDS = {
    "basic": (0, FAMILIES),
    "coupled": (COUPLED_SEEDS, COUPLED),
    "nonlinear": (NONLINEAR_SEEDS, NONLINEAR),
    "neighbours": (NEIGHBOUR_SEEDS, NEIGHBOURS),
    "far": (FAR_SEEDS, FAR),
    "singular": (SINGULAR_SEEDS, SINGULAR),
    "indefinite": (INDEFINITE_SEEDS, INDEFINITE),
    "parallel": (PARALLEL_SEEDS, PARALLEL),
}


def seeds(kind: str, count: int) -> range:
    """The first seeds of one of `KINDS`. They take its families in turn."""
    return range(KINDS[kind][0], KINDS[kind][0] + count)


def family_of(seed: int) -> Family:
    place = seed % 1_000_000 + (FAR_SEEDS if seed >= FAR_SEEDS else 0)
    families = next(each for first, each in reversed(KINDS.values()) if first <= place)
    return families[seed % len(families)]
