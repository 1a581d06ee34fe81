"""`cadmm plot`: the convergence figure of a result folder."""

from pathlib import Path

import click

from cadmm_cvx.command.flags import FORCE, output_flags
from cadmm_cvx.study.errors import InputError


@click.command()
@click.argument("folder", metavar="DIR", type=Path)
@output_flags("DIR")
def plot(folder: Path, out: Path | None, force: bool) -> None:
    """Draw the convergence figure of the result in DIR."""
    from cadmm_cvx.plots.convergence import convergence
    from cadmm_cvx.plots.style import save
    from cadmm_cvx.result.folder import read_outcome
    from cadmm_cvx.result.staging import staging

    if (folder / "study.json").exists() and not (folder / "run.json").exists():
        raise InputError(f"{folder} holds a study. To draw it again, repeat its `cadmm run`.")
    outcome = read_outcome(folder)
    out = out or folder
    # A figure in the result's own folder is of the same run, so nothing is lost with it.
    own = out.resolve() == folder.resolve()
    png, pdf = names = "convergence.png", "convergence.pdf"
    with staging(out) as stage:
        stage.claim(names, overwrite=force or own, remedy=FORCE)
        verb = "Replaced" if (out / png).exists() else "Wrote"
        # Another writer may have replaced the result before the lock was taken.
        save(convergence(read_outcome(folder) if own else outcome), stage.path("convergence"))
        stage.commit()
    click.echo(f"{verb} {out / png} and {out / pdf}")
