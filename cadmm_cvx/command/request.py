"""From the flags that name a problem and its data to this rank's instance of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cadmm_cvx as cadmm
from cadmm_cvx.command.ranks import Ranks
from cadmm_cvx.study.catalog import ProblemFile, file_hash, load_problem
from cadmm_cvx.study.messages import InputError

RANK = "{rank}"


@dataclass(frozen=True)
class Request:
    """A problem file and all that its `build` is to be given."""

    file: ProblemFile
    settings: dict[str, Any]
    seed: int
    data: str | None
    target: str | None
    reading: dict[str, Any]  # the keywords of read_table

    @classmethod
    def from_flags(
        cls,
        problem: str,
        settings: tuple[str, ...],
        seed: int,
        data: str | None,
        target: str | None,
        **reading: Any,
    ) -> "Request":
        reading = {key: value for key, value in reading.items() if value is not None}
        if reading and data is None:
            raise InputError(f"--{next(iter(reading))} applies to --data, which is not given")
        for key in {"columns", "drop"} & set(reading):
            reading[key] = reading[key].split(",")
        if reading.get("separator") in ("tab", r"\t"):
            reading["separator"] = "\t"
        file = load_problem(problem)
        values = dict(map(file.parse, settings))
        given = {key for key, value in (("data", data), ("target", target)) if value is not None}
        file.check_given(given | set(values))
        return cls(file, values, seed, data, target, reading)

    def build(self, ranks: Ranks, comm: Any = None) -> tuple["cadmm.Instance", dict[str, Any]]:
        """This rank's share of the problem, and where the whole came from, for run.json."""
        arguments = dict(self.settings)
        origin: dict[str, Any] = {
            "problem": {"name": self.file.name, "sha256": self.file.sha256, "set": self.settings}
        }
        if self.target is not None:
            arguments["target"] = origin["target"] = self.target
        if self.data is not None:
            arguments["data"], files = self._read(self.data, ranks)
            origin["data"] = {"files": files, "read": self.reading}
        presplit = RANK in (self.data or "")
        part = cadmm.Part(ranks.rank, ranks.size, comm, presplit)
        instance = self.file.build(seed=self.seed, part=part, **arguments)
        if ranks.size > 1 and not presplit and "part" not in self.file.parameters:
            instance = replace(instance, problem=instance.problem.share(ranks.rank, ranks.size))
        return instance, origin

    def _read(self, pattern: str, ranks: Ranks) -> tuple[Any, dict[str, str]]:
        from cadmm_cvx.command.shards import agree

        def path_of(rank: int) -> Path:
            return Path(pattern.replace(RANK, str(rank))).expanduser()

        path = path_of(ranks.rank)
        if RANK in pattern and path_of(ranks.size).exists():
            raise InputError(
                f"no rank would read {path_of(ranks.size)}. Start one rank for each file."
            )
        table = cadmm.read_table(path, target=self.target, **self.reading)
        files = ranks.meet((str(path), file_hash(path)))
        if RANK not in pattern and files[ranks.rank][1] != files[0][1]:
            raise InputError(f"{path} differs from the copy that rank 0 reads")
        if RANK in pattern:
            table = agree(table, [name for name, _ in files], ranks)
        ranks.meet()
        return table, dict(files)
