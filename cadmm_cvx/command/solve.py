"""`cadmm solve`: one problem, one result folder."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

import cadmm_cvx as cadmm
from cadmm_cvx.command import flags
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.command.request import Request
from cadmm_cvx.study.catalog import catalog, file_hash, solve_instance
from cadmm_cvx.study.keywords import (
    COORDINATOR,
    GRAPH_KEYS,
    NETWORK_KEYS,
    NO_NETWORK,
    SOLVE_OPTIONS,
)
from cadmm_cvx.study.messages import InputError
from cadmm_cvx.study.method_files import load_method, method_file
from cadmm_cvx.study.networks import with_network

SHOWN_ENTRIES = 20


@click.command()
@flags.problem_flags
@flags.solver_flags
@click.option("--checkpoint", type=Path, metavar="FILE", help="Save here, and resume from here.")
@flags.output_flags("out/PROBLEM")
@flags.progress_flag
@click.pass_obj
def solve(
    ranks: Ranks,
    checkpoint: Path | None,
    out: Path | None,
    force: bool,
    progress: bool,
    **rest: Any,
) -> int:
    """Solve a problem, and write the solution, tables and a figure.

    PROBLEM is a name from `cadmm list`, or the path of a Python file that defines build().
    """
    from threadpoolctl import threadpool_limits

    from cadmm_cvx.command.collecting import collected
    from cadmm_cvx.result.folder import FILES, PICTURES, optional_tables, stage_result
    from cadmm_cvx.result.staging import staging

    options = {key: value for key in SOLVE_OPTIONS if (value := rest.pop(key)) is not None}
    networked = options.get("network", NO_NETWORK).lower() != NO_NETWORK
    for key in (key for key in NETWORK_KEYS[1:] if key in options and not networked):
        advice = f". For a coordinator with such links, add --network {COORDINATOR}"
        raise InputError(
            f"--{key.replace('_', '-')} applies to --network, which is not given"
            + advice * (key not in GRAPH_KEYS)
        )
    request = Request.from_flags(**rest)
    method = options.get("method", "auto")
    options["method"], source = load_method(method), method_file(method)[0]
    out = out or Path("out", request.file.path.stem)
    ranks.meet()
    comm = None if ranks.comm is None else ranks.comm.Dup()  # the problem file's own
    instance, origin = request.build(ranks, comm)
    draws = instance.draw is not None
    if networked:
        origin["network"] = options["network"]
    if source:
        origin["method"] = {"name": method, "sha256": file_hash(source)}
    agents = sum(ranks.meet(instance.problem._agent_count())) if networked else 0
    options = with_network(options, agents, request.seed, instance.graph)
    if checkpoint is not None:
        options["checkpoint"] = checkpoint = checkpoint.expanduser()
        origin["checkpoint"] = os.path.relpath(checkpoint.resolve(), out.resolve())
    if ranks.rank == 0:
        # Held throughout, so that a second command hears of this one before it solves.
        stage = click.get_current_context().with_resource(staging(out))
        if checkpoint is not None and not force and _continues(out, checkpoint, origin):
            ranks.note(f"going on with the run in {out}, whose results will be replaced")
            force = True
        tables = optional_tables(options.get("starts", 1) > 1, instance.problem._coupled, networked)
        files = [*FILES, *(f"{name}.csv" for name in tables), *PICTURES * draws]
        stage.claim(files, overwrite=force, remedy=flags.FORCE)
    ranks.meet()

    # Ranks that each take every core for BLAS slow each other down.
    crowded = ranks.size > 1 and not any(name.endswith("_NUM_THREADS") for name in os.environ)
    with threadpool_limits(1 if crowded else None):
        result = solve_instance(
            instance,
            request.file.path,
            seed=request.seed,
            comm=ranks.comm,
            progress=progress,
            **options,
        )
    if instance.problem._coupled and ranks.size > 1:
        result = collected(result, ranks, instance.problem)
    if comm is not None:
        comm.Free()  # so that a sum in `draw` fails, and does not wait for the other ranks

    if ranks.rank == 0:
        extra = origin | {"ranks": ranks.size, "draws": draws}
        stale = stage_result(result, stage, overwrite=force, extra=extra) + [*PICTURES * draws]
        # An old result gives way only to a whole one, with its figures. But matplotlib is slow to
        # import, and a SIGKILL may follow a SIGTERM closely.
        if result.status == "interrupted" or not (out / "run.json").exists():
            stage.commit(stale)
            stale = []
        from cadmm_cvx.plots.convergence import convergence
        from cadmm_cvx.plots.style import save

        save(convergence(result), stage.path("convergence"))
        if instance.draw is not None:
            from cadmm_cvx.command.drawing import save_drawing

            save_drawing(instance.draw, result, request.file.path, stage)
        stage.commit(stale)
        click.echo(_summary(result))
        figures = "figures" if draws and (out / PICTURES[0]).exists() else "figure"
        click.echo(f"\nThe solution, the tables and the {figures} are in {out}")
    return 0 if result.status == "converged" else 1


def _continues(out: Path, checkpoint: Path, origin: dict[str, Any]) -> bool:
    """Whether `out` holds an earlier stage of the run that `checkpoint` belongs to."""
    from cadmm_cvx.result.folder import read_record
    from cadmm_cvx.result.writing import plain

    if not (out / "run.json").exists():  # a kill can come between the tables and the record
        return checkpoint.exists() and (out / "solution.csv").exists()
    record = read_record(out)
    # A release may change a gallery file. Whether the problem is the same, the checkpoint knows.
    if origin["problem"]["name"] in catalog("problems") and isinstance(record.get("problem"), dict):
        record["problem"]["sha256"] = origin["problem"]["sha256"]
    same = all(record.get(key) == value for key, value in plain(origin).items())
    unsaved = record.get("status") == "interrupted" or record.get("iterations") == 0
    return same and (checkpoint.exists() or unsaved)


def _summary(result: "cadmm.Result") -> str:
    from cadmm_cvx.driver.price_history import LEADING

    facts = {"status": str(result.status), "objective": f"{result.value:.10g}"}
    facts["iterations"] = f"{result.iterations:,}"
    if "nodes" in (graph := result.options.get("network") or {}):
        edges = "directed edges" if "directed" in graph else "edges"
        facts["network"] = f"{graph['nodes']:,} nodes and {graph['edges']:,} {edges}"
    if len(result.history):
        last = result.history.iloc[-1]
        facts["iterations"] += f" in {last['seconds']:.3g} s"
        facts["residuals"] = (
            f"primal {last['primal_residual']:.2g}, dual {last['dual_residual']:.2g}"
            ", in the last iteration"
        )
        if result.rounds is not None:
            facts["rounds"] = f"{result.rounds:,}, with {last['numbers_sent']:,} numbers sent"
            facts["rounds"] += f" in {last['bits_sent']:,} bits"
        if "eps1" in last:
            facts["from truth"] = f"eps1 {last['eps1']:.3g}, eps2 {last['eps2']:.3g}"
    if len(result.starts) > 1:
        found = result.starts.value[result.starts.status == "converged"]
        facts["starts"] = f"{len(result.starts):,}, of which {len(found):,} converged"
        facts["starts"] += f", at a median of {found.median():.10g}" * bool(len(found))
    lines = [f"{key:<12}{text}" for key, text in facts.items()] + ["", result.message, ""]

    lines += _listed(result.names, result.x)
    if result.prices and result.prices[0] is not None:
        lines += [
            "",
            "Prices",
            *_listed(result.price_history.columns[len(LEADING) :], result.prices),
        ]
    return "\n".join(lines)


def _listed(names: Sequence[str], x: Any) -> list[str]:
    """The first entries of an array, or of nested lists of them."""
    import numpy as np

    def entries(x: Any) -> Iterator[Any]:
        for part in x if isinstance(x, list) else [x]:
            yield from entries(part) if isinstance(part, list) else np.ravel(part)

    shown = [name if name.isprintable() else repr(name) for name in names[:SHOWN_ENTRIES]]
    width = max(map(len, shown), default=0)
    lines = [
        f"{name:<{width}}  {value: .8g}" for name, value in zip(shown, entries(x), strict=False)
    ]
    return lines + [f"and {len(names) - SHOWN_ENTRIES:,} more"] * (len(names) > SHOWN_ENTRIES)
