"""A study's TOML file, checked and spread out into its runs."""

import math
import tomllib
import warnings
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from cadmm_cvx.data.tables import read_table
from cadmm_cvx.result.writing import label_of
from cadmm_cvx.study.catalog import ProblemFile, catalog, file_hash, load_problem, locate
from cadmm_cvx.study.keywords import (
    GRAPH_KEYS,
    NETWORK_KEYS,
    NO_NETWORK,
    READ_KEYS,
    SOLVE_KEYS,
    SOLVE_OPTIONS,
)
from cadmm_cvx.study.measures import (
    ACCURACY,
    COSTS,
    CURVES,
    MEASURES,
    NETWORK_MEASURES,
    ON_REQUEST,
    RATES,
    accuracy_of,
)
from cadmm_cvx.study.messages import InputError, noting
from cadmm_cvx.study.method_files import candidates_of, check_given_once, load_method, method_file
from cadmm_cvx.study.networks import graph_file, read_network, split_direction
from cadmm_cvx.study.runs import Candidate, Study, StudyRun, digest, run_key
from cadmm_cvx.study.sections import (
    GRID_KEYS,
    PLOT_KEYS,
    STUDY_KEYS,
    check_choice,
    check_keys,
    listed,
    misplaced,
    sections,
)
from cadmm_cvx.study.tuning import SEEDS, with_trials

MAX_RUNS = 100_000
MAX_BYTES = 10**6

Axes = dict[tuple[str, str], Any]

_TAKEN = {
    *GRID_KEYS,
    *SOLVE_KEYS,
    *MEASURES,
    "converged",
    "recovered",
    "seed",
    "status",
    "message",
    "runs",
    "failed",
}
_TAKEN |= {"t", "measure", "low", "middle", "high"}
# These are taken only in a study that has the key in [solve], so that other studies' labels stay.
_TAKEN_BY = {
    "network": {"network", "loss", "delay", "max_rounds", "rounds", "numbers_sent", "disagreement"},
    "active": {"active"},
    "bits": {"bits"},
}
_TAKEN.difference_update(*_TAKEN_BY.values())


def label(key: str, value: Any, taken: Collection[str] = ()) -> tuple[str, Any]:
    """A setting's column in the table of runs, and a plain value that is the same in each run."""
    return f"set.{key}" if key in _TAKEN or key in taken else key, label_of(value)


def load_study(name: str) -> Study:
    """Read a shipped study by its name, or any other by its path. This runs its problem files."""
    path = locate(name, "experiments", "study")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise InputError(f"a study file may have {MAX_BYTES:,} bytes at most")
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        with noting() as notes:
            study = _study(path, text, tomllib.loads(text))
        return replace(study, notes=notes)
    except UnicodeError:
        raise InputError(f"{path}: it is not UTF-8 text") from None
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _study(path: Path, text: str, content: dict[str, Any]) -> Study:
    check_keys(content, STUDY_KEYS, "at the top")
    grids = grids_of(content)
    count = sum(math.prod(map(len, axes_of(grid).values())) for grid in grids)
    if count > MAX_RUNS:
        raise InputError(f"the study has {count:,} runs, and the limit is {MAX_RUNS:,}. Split it.")
    hashes: dict[str, str] = {}
    gallery: dict[str, dict[str, Any]] = {}
    networked = any("network" in grid["solve"] for grid in grids)
    taken = {name for grid in grids for key in grid["solve"] for name in _TAKEN_BY.get(key, ())}
    methods = candidates_of(content.get("methods", {}))
    # A choice depends on how it is made, so that is a part of a tuned method's definition.
    how = content.get("accuracy"), content.get("tuning_seeds")
    named = {name: (own, digest([own, len(own) > 1 and how])) for name, own in methods.items()}
    every = (run for grid in grids for run in _runs(grid, path, hashes, gallery, taken, named))
    runs = list({run.key: run for run in every}.values())
    labels = list(dict.fromkeys(key for run in runs for key in run.labels))

    threshold = content.get("recovered_below")
    if threshold is not None and not (type(threshold) in (int, float) and threshold > 0):
        raise InputError(f"recovered_below must be a positive number, not {threshold!r}")
    usual = ["iterations", *["rounds"] * networked, "objective", "eps1"]
    summary = listed(content.get("summary", usual), "summary")
    final = (*MEASURES, *NETWORK_MEASURES[: 3 + networked], *ON_REQUEST, *COSTS.values())
    for measure in summary:
        check_choice(measure, final, "measure in summary")
    plots = [_plot(plot, labels, threshold, final) for plot in sections(content, "plot")]
    wanted = {*summary, *(measure for plot in plots for measure in plot["y"])} - set(labels)
    accuracy = None
    if (
        "accuracy" in content
        or wanted & {*COSTS.values(), "reached"}
        or any(len(own) > 1 for own in methods.values())
    ):
        accuracy = accuracy_of(content.get("accuracy", ACCURACY))
    requested = tuple(name for name in ON_REQUEST if name in {*wanted, *(accuracy or ())})
    runs, title = [replace(run, requested=requested) for run in runs], str(content.get("title", ""))
    study = Study(runs, summary, accuracy, [], title, threshold, plots, path, text, hashes, gallery)
    return with_trials(study, content.get("tuning_seeds", SEEDS))


def grids_of(content: dict[str, Any]) -> list[dict[str, Any]]:
    return [_grid(content, changes) for changes in sections(content, "grid") or [{}]]


def _grid(content: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The keys at the top of the file, with those of one [[grid]] laid over them."""
    check_keys(changes, GRID_KEYS, "in [[grid]]")
    if not isinstance(methods := content.get("methods", {}), dict):
        raise InputError(
            "methods must be a section, under the line [methods]. A list is method = [...]"
        )
    grid: dict[str, Any] = {"method": list(methods) or "auto", "seeds": 1} | content | changes
    if "problem" not in grid:
        raise InputError('it names no problem. Add a line such as: problem = "phase_retrieval"')
    for section in ("read", "set", "solve"):
        above, own = content.get(section, {}), changes.get(section, {})
        if not (isinstance(above, dict) and isinstance(own, dict)):
            raise InputError(f"{section} must be a section, under the line [{section}]")
        grid[section] = above | own
    check_keys(grid["read"], READ_KEYS, "in [read]")
    check_keys(grid["solve"], SOLVE_KEYS, "in [solve]")
    if {"gamma", "gamma_over_alpha"} <= set(grid["solve"]):
        raise InputError("give gamma or gamma_over_alpha, not both")
    for key in (key for key in NETWORK_KEYS if key in grid["solve"]):
        if "network" not in grid["solve"]:
            raise InputError(f"{key} in [solve] applies to a network, and none is named there")
    return grid


def axes_of(grid: dict[str, Any]) -> Axes:
    """The values to go through, by section and key."""
    axes: Axes = {}
    for key in ("problem", "data", "target"):
        if key in grid:
            axes["", key] = listed(grid[key], key)
            if not all(isinstance(value, str) for value in axes["", key]):
                raise InputError(f"{key} must be text in quotes, or a list of such")
    for key, values in grid["set"].items():
        axes["set", key] = listed(values, key)
    for key, values in ({"method": grid["method"]} | grid["solve"]).items():
        axes["solve", key] = [_option(key, value) for value in listed(values, key)]
    seeds = grid["seeds"]
    if type(seeds) is int and seeds > 0:
        seeds = range(seeds)
    elif not (type(seeds) is list and seeds and all(type(s) is int and s >= 0 for s in seeds)):
        raise InputError(f"seeds must be a count, or a list of whole numbers; not {seeds!r}")
    return axes | {("", "seed"): seeds}


def _runs(
    grid: dict[str, Any],
    study: Path,
    hashes: dict[str, str],
    gallery: dict[str, dict[str, Any]],
    taken: set[str],
    named: dict[str, tuple[list[str], str]],
) -> Iterable[StudyRun]:
    """The runs of one grid. What it learns of their files goes into `hashes` and `gallery`.

    `named` has the candidates of each entry of [methods], and their hash.
    """
    axes = axes_of(grid)
    files = {name: load_problem(name, study.parent) for name in axes["", "problem"]}
    hashes |= {name: file.sha256 for name, file in files.items()}
    for file in files.values():
        file.check_given(
            {key for _, key in axes} - {"seed"} - set(grid["solve"]) | set(grid["set"])
        )
    tables = {name: study.parent / Path(name).expanduser() for name in axes.get(("", "data"), [])}
    for (name, path), target in product(tables.items(), axes.get(("", "target"), [None])):
        try:
            read_table(path, target=target, **grid["read"])
        except TypeError:
            raise InputError("in [read], header takes a number, and the others text") from None
        hashes[name] = file_hash(path)
    graphs = {name: graph_file(name, study.parent) for name in axes.get(("solve", "network"), [])}
    for name, graph in graphs.items():
        if graph:
            first = {key: axes["solve", key][0] for key in GRAPH_KEYS if ("solve", key) in axes}
            links = read_network(name, graph, first)
            size = f"{len(links):,} nodes and {links.number_of_edges():,} edges"
            warnings.warn(f"{name}: read {size}", stacklevel=2)
            hashes[name] = file_hash(graph)
    sources, candidates, method_hashes = {}, {}, {}
    for name in axes["solve", "method"]:
        texts, definition = named.get(name, ([], ""))
        candidates[name] = tuple(Candidate(text, {"method": text}) for text in texts)
        found = [definition] if definition else []
        for text in texts or [name]:
            check_given_once(load_method(text, study.parent), grid["solve"] if texts else ())
            found += map(file_hash, filter(None, method_file(text, study.parent)[:1]))
        method_hashes[name] = tuple(found)
        if found:
            sources[name] = hashes[name] = digest(found) if definition else found[0]
    defaults = {name: _labels(file.defaults, taken) for name, file in files.items()}
    gallery |= {name: defaults[name] for name in catalog("problems") if name in files}

    for values in product(*axes.values()):
        point: dict[str, dict[str, Any]] = {"": {}, "set": {}, "solve": {}}
        for (section, key), value in zip(axes, values, strict=True):
            point[section][key] = value
        given, options = point[""], point["solve"]
        name, seed = given.pop("problem"), given.pop("seed")
        settings = _settings(files[name], point["set"])
        chosen = _labels(settings, taken)
        if options.get("network") == NO_NETWORK:  # the faults do not apply, and it is run once
            options = {k: v for k, v in options.items() if k not in NETWORK_KEYS[1:]}
        labels = {"problem": name, "method": options["method"], **given}
        labels |= defaults[name] | chosen | options
        sha256 = {"problem": hashes[name], "data": hashes.get(given.get("data", ""))}
        if graph := graphs.get(network := options.get("network", "")):
            sha256["network"] = hashes[network]
            options = options | {"network": split_direction(network)[0] + str(graph.resolve())}
        if options["method"] in sources:
            sha256["method"] = sources[options["method"]]
        if "data" in given:
            given["data"] = tables[given["data"]].resolve()
        yield StudyRun(
            key=run_key(labels, seed, grid["read"], sha256, own=name not in gallery),
            labels=labels,
            defaults=[key for key in defaults[name] if key not in chosen],
            sha256=sha256,
            problem=str(files[name].path),
            seed=seed,
            arguments=given | settings,
            reading=grid["read"],
            options=options,
            base=study.parent.resolve(),
            method_hashes=method_hashes[options["method"]],
            candidates=candidates[options["method"]],
        )


def _labels(settings: dict[str, Any], taken: set[str]) -> dict[str, Any]:
    return dict(label(key, value, taken) for key, value in settings.items())


def _settings(file: ProblemFile, values: dict[str, Any]) -> dict[str, Any]:
    for key in values:
        if key not in file.defaults and (key in STUDY_KEYS or key in SOLVE_KEYS):
            raise misplaced(key, "in [set]")
    return {key: file.setting(key, value) for key, value in values.items()}


def _option(key: str, value: Any) -> Any:
    kind = SOLVE_OPTIONS[key][0] if key in SOLVE_OPTIONS else float
    if isinstance(kind, tuple):
        check_choice(value, kind, key)
        return value
    if kind is str:
        if not isinstance(value, str):
            raise InputError(f"{key} must be text in quotes, not {value!r}")
        return value
    if type(value) not in (int, float) or (kind is int and value % 1 != 0):
        raise InputError(f"{key} must be a {'whole ' * (kind is int)}number, not {value!r}")
    return int(value) if kind is int else float(value)


def _plot(
    plot: dict[str, Any], labels: list[str], threshold: float | None, final: tuple[str, ...]
) -> dict[str, Any]:
    """`final` has the measures that a run has at its end."""
    check_keys(plot, PLOT_KEYS, "in [[plot]]")
    plot = {"x": "t", "y": "objective"} | plot
    plot["y"] = listed(plot["y"], "y")
    times = [name for name in COSTS if name not in labels]
    along = (*CURVES, *(name for name in (*NETWORK_MEASURES[1:], *ON_REQUEST) if name in final))
    check_choice(plot["x"], [*times, *labels], "x in [[plot]]")
    for measure in plot["y"]:
        choices = along if plot["x"] in times else (*final, *RATES)
        check_choice(measure, choices, f"y against {plot['x']} in [[plot]]")
    if "recovered" in plot["y"] and threshold is None:
        raise InputError("a plot of recovered needs recovered_below at the top of the file")
    if "panels" in plot:
        check_choice(plot["panels"], [key for key in labels if key != plot["x"]], "panels")
    for key in {"xscale", "yscale"} & set(plot):
        check_choice(plot[key], ("linear", "log"), key)
    return plot
