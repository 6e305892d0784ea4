"""The entry point of the `ctjax` command."""

import argparse
import atexit
import codecs
import contextlib
import gc
import io
import json
import os
import sys
import unicodedata
from collections.abc import Sequence

from .. import __version__, models
from .._compilation.runtime import enable_cache, quieten_xla
from .._potential.model import resolve_params
from .._reporting.errors import CtjaxError
from .._reporting.results import text_table
from . import run, scan
from .loading import load_model, read_settings

_COMMANDS = {
    "run": (run, "find a model's thermal history and its gravitational waves"),
    "scan": (scan, "run a model over many points"),
}
_SIGNS = str.maketrans({"−": "-", "–": "-", "×": "x", "√": "sqrt", "→": "->", "⁄": "/"})


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="ctjax", description="Cosmological phase transitions.")
    parser.add_argument("--version", action="version", version=f"ctjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, purpose) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        command.add_argument("model", help="a built-in name, or a Python file with a model")
        command.add_argument(
            "--class", dest="chosen", metavar="NAME",
            help="which of the file's CosmoTransitions classes to take",
        )  # fmt: skip
        command.add_argument(
            "--set", action="extend", nargs="+", default=[], metavar="NAME=VALUE",
            help="replace a parameter's default",
        )  # fmt: skip
        module.add_arguments(command)
    commands.add_parser("models", help="list the built-in models").add_argument(
        "--json", action="store_true", help="print one JSON object instead of a table"
    )
    return parser


def _list_models(as_json: bool) -> None:
    rows, listing = [], {}
    for name in models.__all__:
        params = getattr(models, name).params
        summary = (getattr(models, f"_{name}").__doc__ or "").splitlines()[0]
        listing[name] = {"description": summary, "params": params}
        rows += [[name, summary], ["", " ".join(f"{k}={v:g}" for k, v in params.items())]]
    print(json.dumps(listing, indent=1) if as_json else text_table(rows))


def _spell(character: str) -> str:
    """A character in ASCII: "alpha" for α and "3" for ₃, or else its escape."""
    plain = unicodedata.normalize("NFKC", character).translate(_SIGNS)
    if plain.isascii():
        return plain
    if (name := unicodedata.name(plain[0], "")).startswith("GREEK") and len(name.split()) == 4:
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.capitalize() if "CAPITAL" in name else letter.lower()
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spell, error.object[error.start : error.end])), error.end


def _print_in_any_code_page() -> None:
    """Spell out what the output's code page lacks. On Windows, that of a pipe is not Unicode."""
    codecs.register_error("ctjax-spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="ctjax-spell")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. Mistakes get one message and no traceback."""
    _print_in_any_code_page()
    try:
        code = _run(_parser().parse_args(argv), owns_process=argv is None)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader has seen enough, as `head` has.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    return code


def _run(args: argparse.Namespace, owns_process: bool) -> int:
    if args.command == "models":
        _list_models(args.json)
        return 0
    if owns_process:  # Tune it for a short life.
        quieten_xla()
        if args.command == "scan":
            enable_cache()
        if args.command == "run":
            gc.disable()  # Tracing makes millions of objects, and collecting them takes seconds.
            atexit.register(gc.freeze)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            settings = read_settings(args.set)
            model = load_model(args.model, args.chosen, settings)
            resolve_params(model, settings)
        return _COMMANDS[args.command][0].run(args, model, settings)
    except BrokenPipeError:
        raise
    except (CtjaxError, OSError) as error:
        print(f"ctjax: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ctjax: interrupted", file=sys.stderr)
        return 130
