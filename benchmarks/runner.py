"""Find the studies of a suite, run them, and write their tables."""

import argparse
import importlib
import itertools
import pkgutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import ModuleType

MEASURED = Path(__file__).resolve().parent / "measured"


def parser(suite: str, description: str | None) -> argparse.ArgumentParser:
    """Return the command line that both suites share."""
    command = argparse.ArgumentParser(f"python -m benchmarks.{suite}", description=description)
    command.add_argument(
        "names", nargs="*", help=f"any of: {', '.join(names(suite))} (default: all)"
    )
    command.add_argument("--save", action="store_true", help="also rewrite benchmarks/measured/")
    return command


def names(suite: str) -> list[str]:
    """List a suite's studies: its modules without a leading underscore."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent / suite)])
    return [module.name for module in modules if not module.name.startswith("_")]


def studies(suite: str, chosen: Sequence[str]) -> Iterator[tuple[str, ModuleType]]:
    """Import the chosen studies, or all of them."""
    if unknown := set(chosen) - set(names(suite)):
        raise SystemExit(f"No study {', '.join(unknown)}. Choose from {', '.join(names(suite))}.")
    for name in chosen or names(suite):
        yield name, importlib.import_module(f"benchmarks.{suite}.{name}")


def publish(
    name: str, header: Sequence[str], rows: Iterable[Sequence[str]], footer: str, save: bool
) -> None:
    """Print a Markdown table as its rows arrive, and save it if asked."""
    lines = []
    print(f"\n## {name}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        lines.append(f"| {' | '.join(row)} |")
        print(lines[-1], flush=True)
    print(f"\n{footer}")
    if save:
        (MEASURED / f"{name}.md").write_text("\n".join([*lines, "", footer, ""]), encoding="utf-8")
