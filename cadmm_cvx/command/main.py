"""The `cadmm` command. Each subcommand imports the numerical packages only when it runs."""

import codecs
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import click

from cadmm_cvx import __version__
from cadmm_cvx.command.flags import output_flags, progress_flag
from cadmm_cvx.command.inspection import explain, listing, plot
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.command.run_study import run
from cadmm_cvx.command.solve import solve
from cadmm_cvx.common import launcher
from cadmm_cvx.common.text import spelled_out
from cadmm_cvx.study.messages import InputError

BAD_INPUT, OUR_FAULT, INTERRUPTED = 2, 70, 130


@click.command()
@output_flags("out/paper")
@progress_flag
def reproduce(out: Path | None, force: bool, progress: bool) -> None:
    """Repeat the paper's experiment, with its tables and figure."""
    from cadmm_cvx.command import reproduce as paper

    paper.reproduce(out or Path("out/paper"), force=force, progress=progress)


@click.group(
    commands=[solve, run, explain, plot, listing, reproduce],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit code 0: done. 1: solve did not converge. 2: bad input.",
)
@click.version_option(__version__, message="cadmm_cvx %(version)s")
@click.pass_context
def cadmm(context: click.Context) -> None:
    """Distributed non-smooth, non-convex optimisation with CADMM-Prox."""
    ranks, command = context.obj, context.invoked_subcommand
    if command in ("list", "explain"):  # they write nothing, so copies of them do no harm
        return
    ranks.join()
    if ranks.size > 1 and command != "solve":
        raise InputError(f"only solve uses several ranks. Start {command} alone.")
    if command == "solve" and launcher.in_step_shell():
        ranks.note("solving in one process. For one on each SLURM task, use srun --overlap.")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return spelled_out(error.object[error.start : error.end]), error.end


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit with its code on every rank."""
    codecs.register_error("cadmm", _spell_out)  # for terminals and pipes that have no ρ
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="cadmm")
    ranks = Ranks()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: ranks.note(str(message))
            code = cadmm.main(arguments, "cadmm", standalone_mode=False, obj=ranks)
        ranks.meet()
        sys.exit(code or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "cadmm"
        ranks.fail(f"{error.format_message()}\nSee '{command} --help'.", BAD_INPUT)
    except (click.Abort, KeyboardInterrupt):
        ranks.fail("interrupted", INTERRUPTED)
    except (ValueError, OSError, MemoryError) as error:
        ranks.fail(str(error) or "out of memory", BAD_INPUT)
    except Exception:  # shown whole, and through `ranks` so that no rank is left waiting
        ranks.fail(f"this is a fault in cadmm_cvx.\n{traceback.format_exc()}", OUR_FAULT)
