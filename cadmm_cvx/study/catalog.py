"""Problem files: the gallery's by name, and the user's own by path."""

import ast
import hashlib
import inspect
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import cadmm_cvx as cadmm
from cadmm_cvx.common.text import distinct
from cadmm_cvx.study.messages import InputError, blame, unknown

FILLED = ("seed", "data", "target", "part")  # parameters of build() that the command fills
PACKAGE = Path(__file__).resolve().parents[1]
_SUFFIXES = {"problems": ".py", "experiments": ".toml"}


def shipped(name: str) -> Path:
    """The folder "problems" or "experiments": inside an installed package, beside a checkout's."""
    inside = PACKAGE / "_shipped" / name
    return inside if inside.is_dir() else PACKAGE.parent / name


def catalog(folder: str) -> dict[str, Path]:
    """The problems or the studies that come with the package, by name."""
    paths = sorted(shipped(folder).glob(f"[!_]*{_SUFFIXES[folder]}"))
    return {path.stem: path for path in paths}


def locate(name: str, folder: str, kind: str, base: Path = Path()) -> Path:
    """A bare name is one of the catalog's. Anything else is a path from `base`."""
    known, path = catalog(folder), base / Path(name).expanduser()
    if name in known:
        return known[name]
    if path.is_file():
        return path
    if path.suffix or Path(name).name != name:
        raise InputError(f"there is no {kind} file {path}")
    raise InputError(
        f"{unknown(kind, name, known)} Or give the path of a {_SUFFIXES[folder]} file."
    )


@dataclass(frozen=True)
class ProblemFile:
    """A loaded problem file."""

    name: str
    path: Path
    sha256: str
    function: Callable[..., Any]

    @property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        found = inspect.signature(self.function).parameters
        return {k: p for k, p in found.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}

    @property
    def defaults(self) -> dict[str, Any]:
        """What the user may set, with the values that apply otherwise."""
        return {key: p.default for key, p in self.parameters.items() if key not in FILLED}

    def setting(self, key: str, value: Any) -> Any:
        """Check a value against the default of the parameter `key`."""
        if key in FILLED:
            how = "the command" if key == "part" else f"--{key}, or by a study's own key"
            raise InputError(f"{key!r} is not a setting: it is given by {how}")
        if key not in self.defaults:
            raise InputError(f"{self.name}: {unknown('setting', key, self.defaults)}")
        default, annotation = self.defaults[key], self.parameters[key].annotation
        is_number = type(value) in (int, float)
        if isinstance(default, bool):
            fits, wanted = isinstance(value, bool), "true or false"
        elif annotation in (int, "int"):
            fits, wanted = is_number and value % 1 == 0, "a whole number"
        elif str(annotation) in ("float | None", "int | None"):
            fits, wanted = is_number or value is None, "a number"
        else:
            fits, wanted = is_number or type(default) not in (int, float), "a number"
        if not fits:
            raise InputError(f"{self.name}: the setting {key} must be {wanted}, not {value!r}")
        return int(value) if annotation in (int, "int") else value

    def parse(self, assignment: str) -> tuple[str, Any]:
        """Read KEY=VALUE: as text if the default is text, and else as a Python literal."""
        key, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, not {assignment!r}")
        key = key.replace("-", "_")
        value = text if isinstance(self.defaults.get(key), str) else _literal(text)
        return key, self.setting(key, value)

    def check_given(self, given: set[str]) -> None:
        """Refuse data that `build` would ignore, and a parameter left with no value."""
        for key in ("data", "target"):
            if key in given and key not in self.parameters:
                raise InputError(f"{self.name} takes no {key}: its build() has no such parameter")
        for key, parameter in self.parameters.items():
            if parameter.default is parameter.empty and key not in given | {"seed", "part"}:
                flag = f"--{key}" if key in FILLED else f"--set {key}=VALUE"
                raise InputError(f"{self.name} needs {key!r}: give {flag}, or the study's key")

    def build(self, **arguments: Any) -> "cadmm.Instance":
        """Call the file's `build`. `seed` and `part` are passed on only if it takes them."""
        for key, default in (("seed", 0), ("part", cadmm.Part())):
            value = arguments.pop(key, default)
            if key in self.parameters:
                arguments[key] = value
        with running(self.path):
            built = self.function(**arguments)
        return as_instance(built, f"{self.path}: build()")


def as_instance(built: Any, source: str) -> "cadmm.Instance":
    if isinstance(built, cadmm.Problem):
        return cadmm.Instance(built)
    if not isinstance(built, cadmm.Instance):
        kind = "None" if built is None else f"{type(built).__module__}.{type(built).__name__}"
        raise InputError(f"{source} must return a cadmm.Problem or a cadmm.Instance, not {kind}")
    return built


def load_module(path: Path) -> tuple[ModuleType, str]:
    """Run a file's top level, and hash it. As a script can, it may import the modules beside it."""
    source = path.read_bytes()
    digest = hashlib.sha256(source).hexdigest()
    module = ModuleType(f"_cadmm_problem_{digest[:12]}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module  # where a dataclass looks for its module
    if not _is_shipped(path) and str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    with running(path):
        exec(compile(source, str(path), "exec"), vars(module))
    return module, digest


def load_problem(name: str, base: Path = Path()) -> ProblemFile:
    path = locate(name, "problems", "problem", base)
    if path.suffix.lower() != ".py":
        raise InputError(f"{path} is not a Python file. A table goes after --data.")
    module, digest = load_module(path)
    if not callable(getattr(module, "build", None)):
        raise InputError(f"{path} must define a function build(), which returns the problem")
    return ProblemFile(name, path, digest, module.build)


def solve_instance(instance: "cadmm.Instance", path: Path, **options: Any) -> "cadmm.Result":
    """Solve what the problem file at `path` built. The caller reports the status."""
    try:
        with warnings.catch_warnings(action="ignore", category=cadmm.ConvergenceWarning):
            result = instance.problem.solve(
                **{"x0": instance.x0, "truth": instance.truth} | options
            )
    except Exception as error:
        step = getattr(options.get("method"), "step", None)
        source = step and Path(inspect.getfile(step))
        own = source and not source.is_relative_to(PACKAGE) and blame(error, source)
        if message := blame(error, path) or own:  # a function of the user's, called by the solver
            raise InputError(message) from None
        raise
    if instance.names is None:
        return result
    if len(instance.names) != len(result.names):  # no reason to lose a finished solve
        counts = f"{len(instance.names)} names for {len(result.names)} entries"
        warnings.warn(f"{path} gives {counts}, so they are not used", stacklevel=1)
        return result
    return replace(result, names=distinct([*map(str, instance.names)]))


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_shipped(path: Path) -> bool:
    return path.parent == shipped("problems")


@contextmanager
def running(path: Path) -> Iterator[None]:
    """Turn whatever a problem file raises into a message."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if _is_shipped(path) and isinstance(error, ImportError):
            message = f"{path.stem}: {error}. Install the extra: pip install 'cadmm_cvx[data]'"
        elif _is_shipped(path):
            message = f"{path.stem}: {error}"
        else:
            message = blame(error, path) or f"{path}: {error}"
        raise InputError(message) from None


def _literal(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "inf": float("inf")}
    if text.lower() in words:
        return words[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError):
        return text
