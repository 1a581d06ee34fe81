"""The keywords of `Problem.solve` and of `read_table` that flags and studies can set."""

from cadmm_cvx.common.method_names import METHODS

SOLVERS = ("auto", "scs", "ecos", "clarabel")
OWN_NETWORK = "own"  # the graph of the problem's `Instance`
DRAWN = ("random", "geometric")
FAMILIES = ("ring", "path", "star", "grid", "complete", *DRAWN)
DIRECTED = ("directed-ring", "directed-random", "exponential")
CHANGING = "changing-"  # before a family: its edges are dealt to several graphs
DIRECTIONS = {"directed:": True, "undirected:": False}  # before a file: whether links are one-way
NO_NETWORK, COORDINATOR = "none", "coordinator"
# Each one's type or choices, and what it means.
SOLVE_OPTIONS: dict[str, tuple[type | tuple[str, ...], str]] = {
    "method": (
        str,
        f"{', '.join(METHODS)}, or your own as FILE.py:Name. Settings go in brackets: "
        '"extra(step_size=0.1)".  [default: auto]',
    ),
    "solver": (SOLVERS, "For subproblems.  [default: auto]"),
    "gamma": (float, "The proximal weight."),
    "rho": (float, "The penalty on disagreement."),
    "tol": (float, "Tolerance of the stationarity test; 0 switches it off."),
    "eps": (float, "Also stop when an accepted step is shorter than this, as the paper does."),
    "max_iter": (int, "Limit on inner iterations."),
    "time_limit": (float, "Limit in seconds."),
    "starts": (int, "Keep the best of this many starts."),
    "network": (
        str,
        f"The links: {', '.join((COORDINATOR, OWN_NETWORK, *FAMILIES, *DIRECTED))}, "
        f"{CHANGING}FAMILY, or a graph's FILE, also as directed:FILE or undirected:FILE.",
    ),
    "network_columns": (str, "In a graph's file, the columns of the edges' ends, as in 2,3."),
    "network_header": (int, "In a graph's file, the row of names; 0 for none."),
    "network_sheet": (str, "In a graph's file, the worksheet."),
    "loss": (float, "On a network, the chance that a message is lost."),
    "delay": (int, "On a network, the most rounds that a message is late."),
    "active": (float, "On a network, each agent's chance of being awake in a round."),
    "bits": (int, "On a network, the bits for each number of a message."),
    "max_rounds": (int, "On a network, the limit on rounds."),
}
LINK_KEYS = ("loss", "delay", "active", "bits")  # of `Network`
GRAPH_KEYS = ("network_columns", "network_header", "network_sheet")  # of `read_graph`
NETWORK_KEYS = ("network", *LINK_KEYS, *GRAPH_KEYS, "max_rounds")
SOLVE_KEYS = (*(key for key in SOLVE_OPTIONS if key != "method"), "gamma_over_alpha")
READ_KEYS = ("columns", "drop", "sheet", "header", "separator", "decimal", "encoding", "missing")
