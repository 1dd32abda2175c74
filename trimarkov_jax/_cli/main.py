"""Parse the command line and run a command. Nothing heavy is imported before a command starts."""

import argparse
import atexit
import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

_MODELS = (
    "a saved model, or a preset that is fitted to DATA first: auto, ets, theta, auto-arima, "
    "local-level, local-trend, "
    "constant-velocity, structural:PERIOD, arima:p,d,q:P,D,Q,s, factor:K, ar:P, hmm:K, "
    "switching-ar:K:P, hamilton:K:P, pairwise:N, triplet:N:M, pairwise-chain:K"
)
_DATA = "a text, Excel, Parquet or NumPy file, or - for standard input"
_COMMANDS = {
    "fit": ("commands", "estimate a model's parameters"),
    "filter": ("commands", "estimate each state from the data up to its time"),
    "smooth": ("commands", "estimate each state from all the data"),
    "forecast": ("commands", "predict the steps after the data"),
    "backtest": ("commands", "score forecasts from several points near the end of the data"),
    "simulate": ("commands", "draw series from a model"),
    "study": ("commands", "compare methods on series drawn from a model"),
    "reproduce": ("reproduce", "regenerate the tables and figures of Abbassi's thesis"),
    "demo": ("demo", "smooth real series and filter a simulated batch"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _level(text: str) -> float:
    """As a share, or in percent."""
    with contextlib.suppress(ValueError):
        level = float(text.removesuffix("%"))
        if 0 < (level := level / 100 if level > 1 or text.endswith("%") else level) < 1:
            return level
    raise argparse.ArgumentTypeError(f"must be a share such as 0.95, or a percentage, not {text!r}")


def _levels(text: str) -> list[float]:
    return [_level(part) for part in text.split(",")]


def _add_arguments(name: str, parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    if name == "demo":
        add("-o", "--output", default="trimarkov-demo.png", help="the picture to write")
        return
    add("--plot", metavar="PNG", help="also draw the result")
    if name == "reproduce":
        add(
            "names", nargs="*", metavar="name", help="such as table5.1 or figure4.3; by default all"
        )
        add("--runs", type=_count, help="the runs of each case; by default from 200 to 1,000")
        return
    draws = name in ("simulate", "study")
    add("model", metavar="MODEL", help=_MODELS)
    add("data", metavar="DATA", nargs="?" if draws else None, help=_DATA + "; for a preset" * draws)
    written = (
        "a model file, or a table if it ends in .csv, .tsv, .parquet or .xlsx"
        if name == "fit"
        else "a .csv, .tsv, .parquet or .xlsx file"
    )
    add("-o", "--output", metavar="OUT", help=f"{written}; by default CSV on standard output")
    if name == "fit":
        add("--free", metavar="A,B", help="the fields of a saved model to fit")
    elif name == "study":
        add("--methods", metavar="A,B", help="such as gpb2,imm,rao-blackwell:200")
        add("--checkpoint", metavar="FILE", help="record the progress there, and resume from it")
    elif name != "simulate":
        add("--method", help="such as square-root, imm or bootstrap:1000")
    if name in ("filter", "smooth", "forecast"):
        add(
            "--level",
            type=_levels,
            metavar="A,B",
            help="add intervals, such as 0.9 or 80,95; with --log, 0.95",
        )
    if name == "backtest":
        add(
            "--origins",
            type=_count,
            default=10,
            help="the number of forecasts; default: %(default)s",
        )
        add(
            "--period",
            type=_count,
            default=1,
            help="that of the naive forecast in the MASE; default: 1",
        )
        add(
            "--level", type=_level, default=0.95, help="that of the intervals; default: %(default)s"
        )
    if draws or name in ("forecast", "backtest"):
        add("--steps", type=_count, default=100 if draws else 10, help="default: %(default)s")
    if draws:
        add(
            "--runs",
            type=_count,
            default=1000 if name == "study" else 1,
            help="default: %(default)s",
        )
    add("--seed", type=int, default=0, help="for whatever is random; default: %(default)s")
    add("--pooled", action="store_true", help="fit one model to all series, not one to each")
    add = parser.add_argument_group("reading DATA").add_argument
    add(
        "--columns",
        metavar="A,B",
        help="the columns of numbers; by default all but the time and the id",
    )
    add(
        "--time",
        metavar="NAME",
        help="the column of times, the columns of a date, or none; by default found by name or content",
    )
    add("--series", metavar="NAME", help="the columns of ids in a long table, or none")
    add(
        "--inputs",
        metavar="A,B",
        help="the columns of inputs or regressors; rows after the last observation serve a forecast",
    )
    add(
        "--across",
        choices=("series", "times"),
        help="what the columns stand for: times, if each row is a series or a year",
    )
    add("--joint", action="store_true", help="the columns are one vector, not a series each")
    add(
        "--consecutive",
        action="store_true",
        help="each row is the next step, whatever time has passed",
    )
    add("--irregular", action="store_true", help="keep the times, for a model in continuous time")
    add("--log", action="store_true", help="model the logarithms, and map the intervals back")
    add("--log1p", action="store_true", help="the same with log(1 + y), for data with zeros")
    add("--box-cox", metavar="POWER", help="the same with this Box-Cox power, or auto")
    add(
        "--dates",
        choices=("day-first", "month-first"),
        help="the order in dates such as 01/02/2024",
    )
    add(
        "--every",
        choices=("hour", "day", "business-day", "week", "month", "quarter", "year"),
        help="the step between dates; by default found from them",
    )
    add("--zone", help="the time zone of local times, such as Europe/Paris")
    add(
        "--missing",
        metavar="A,B",
        action="append",
        help="further values that stand for a missing one, such as -99.99 or '***'",
    )
    add("--omitted", choices=("missing", "zero"), help="what a time with no row stands for")
    add("--holidays", metavar="A,B", action="append", help="dates such as 2024-12-25, as an input")
    add("--sheet", help="of a workbook, by name or by number from 1")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in numbers such as 1,234")
    add("--encoding", help="by default UTF-8, UTF-16 or Windows-1252, as the file shows")


def parser() -> argparse.ArgumentParser:
    main = _Parser(prog="trimarkov", description="Filter, smooth and fit many time series at once.")
    main.add_argument(
        "--version", action="version", version=importlib.import_module("trimarkov_jax").__version__
    )
    commands = main.add_subparsers(dest="command", required=True, metavar="command")
    for name, (_, purpose) in _COMMANDS.items():
        _add_arguments(name, commands.add_parser(name, help=purpose, description=purpose))
    return main


def main(argv: Sequence[str] | None = None, *, own_process: bool = False) -> int:
    """Run a command. With `own_process`, it may change JAX's global settings."""
    arguments = parser().parse_args(_with_missing_joined(sys.argv[1:] if argv is None else argv))
    try:
        import jax

        if own_process:
            sys.stdout.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
            _set_up(jax, arguments.command)
        if _COMMANDS[arguments.command][0] == "commands":
            importlib.import_module(".._tables.reader", __package__)  # says how to install Polars
        module = importlib.import_module(f".{_COMMANDS[arguments.command][0]}", __package__)
        with jax.enable_x64(True):
            getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        if sys.flags.dev_mode:  # `python -X dev` shows the traceback
            raise
        print("trimarkov:", " ".join(_describe(error).split()), file=sys.stderr)
        return 1
    return 0


def _with_missing_joined(argv: Sequence[str]) -> list[str]:
    """argparse would take a value such as -999,-99 for an option."""
    joined = []
    for word in argv:
        joined += [f"{joined.pop()}={word}" if joined[-1:] == ["--missing"] else word]
    return joined


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    expected = isinstance(error, OSError | ValueError | TypeError | ImportError)
    return str(error) if expected else f"{type(error).__name__}: {error}"


def program() -> int:
    # Every file is closed by then, and a last collection of JAX's objects takes over half a second.
    atexit.register(gc.freeze)
    return main(own_process=True)


def _set_up(jax: ModuleType, command: str) -> None:
    """Give Monte Carlo work a device for each core, and keep its programs between calls."""
    if command not in ("study", "reproduce"):
        return
    # Programs for several devices are beyond our own cache, but not beyond JAX's.
    store = importlib.import_module(".._runtime.store", __package__)
    if (own := store.current_store()) and not jax.config.jax_compilation_cache_dir:
        folder = own.folder
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            store.trim(folder / "studies", "-cache")
            jax.config.update("jax_compilation_cache_dir", str(folder / "studies"))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    importlib.import_module("trimarkov_jax").cpu_mesh()
