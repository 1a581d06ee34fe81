"""`cadmm solve`: one problem, one result folder."""

import os
from pathlib import Path
from typing import Any

import click

import cadmm_cvx as cadmm
from cadmm_cvx.command import flags
from cadmm_cvx.command.request import Request
from cadmm_cvx.command.team import Team
from cadmm_cvx.study.catalog import catalog, solve_instance
from cadmm_cvx.study.options import SOLVE_OPTIONS

SHOWN_ENTRIES = 20


@click.command()
@flags.problem_flags
@flags.solver_flags
@click.option("--checkpoint", type=Path, metavar="FILE", help="Save here, and resume from here.")
@flags.output_flags("out/PROBLEM")
@flags.progress_flag
@click.pass_obj
def solve(
    team: Team, checkpoint: Path | None, out: Path | None, force: bool, progress: bool, **rest: Any
) -> int:
    """Solve a problem, and write the solution, tables and a figure.

    PROBLEM is a name from `cadmm list`, or the path of a Python file that defines build().
    """
    from threadpoolctl import threadpool_limits

    from cadmm_cvx.result.folder import FILES, PICTURES, write_result
    from cadmm_cvx.result.writing import claim_folder

    options = {key: value for key in SOLVE_OPTIONS if (value := rest.pop(key)) is not None}
    request = Request.from_flags(**rest)
    out = out or Path("out", request.file.path.stem)
    team.meet()
    comm = None if team.comm is None else team.comm.Dup()  # the problem file's own
    instance, origin = request.build(team, comm)
    draws = instance.draw is not None
    if checkpoint is not None:
        options["checkpoint"] = checkpoint = checkpoint.expanduser()
        origin["checkpoint"] = os.path.relpath(checkpoint.resolve(), out.resolve())
    if team.rank == 0:
        if checkpoint is not None and not force and _continues(out, checkpoint, origin):
            team.note(f"going on with the run in {out}, whose results will be replaced")
            force = True
        claim_folder(out, FILES + PICTURES if draws else FILES, overwrite=force, remedy=flags.FORCE)
    team.meet()

    # Ranks that each take every core for BLAS slow each other down.
    crowded = team.size > 1 and not any(name.endswith("_NUM_THREADS") for name in os.environ)
    with threadpool_limits(1 if crowded else None):
        result = solve_instance(
            instance,
            request.file.path,
            seed=request.seed,
            comm=team.comm,
            progress=progress,
            **options,
        )
    if comm is not None:
        comm.Free()  # so that a sum in `draw` fails, and does not wait for the other ranks

    if team.rank == 0:
        extra = origin | {"ranks": team.size, "draws": draws}
        write_result(result, out, overwrite=force, extra=extra)
        # Only now, as matplotlib is slow to import, and a SIGKILL may follow a SIGTERM closely.
        from cadmm_cvx.plots.convergence import convergence
        from cadmm_cvx.plots.style import save

        save(convergence(result), out / "convergence")
        click.echo(_summary(result))
        if instance.draw is not None:
            from cadmm_cvx.command.drawing import save_drawing

            save_drawing(instance.draw, result, request.file.path, out)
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
    return same and (checkpoint.exists() or record.get("status") == "interrupted")


def _summary(result: "cadmm.Result") -> str:
    import numpy as np

    facts = {"status": str(result.status), "objective": f"{result.value:.10g}"}
    facts["iterations"] = f"{result.iterations:,}"
    if len(result.history):
        last = result.history.iloc[-1]
        facts["iterations"] += f" in {last['seconds']:.3g} s"
        facts["residuals"] = (
            f"primal {last['primal_residual']:.2g}, dual {last['dual_residual']:.2g}"
        )
        if "eps1" in last:
            facts["from truth"] = f"eps1 {last['eps1']:.3g}, eps2 {last['eps2']:.3g}"
    lines = [f"{key:<12}{text}" for key, text in facts.items()] + ["", result.message, ""]

    parts = result.x if isinstance(result.x, list) else [result.x]
    values = [value for part in parts for value in np.ravel(part)[:SHOWN_ENTRIES]]
    names = [name if name.isprintable() else repr(name) for name in result.names[:SHOWN_ENTRIES]]
    width = max(map(len, names))
    lines += [f"{name:<{width}}  {value: .8g}" for name, value in zip(names, values, strict=False)]
    if len(result.names) > SHOWN_ENTRIES:
        lines.append(f"and {len(result.names) - SHOWN_ENTRIES:,} more")
    return "\n".join(lines)
