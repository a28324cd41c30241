"""The command line of a validation script that has several parts."""

import argparse
from collections.abc import Callable, Mapping


def run_parts(parts: Mapping[str, Callable[[], bool]], description: str | None) -> None:
    """Run the parts that the command names, or all. Exit with a failure if any returns False."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="PART")
    names = parser.parse_args().names or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}")
    if failed := [name for name in names if not parts[name]()]:
        raise SystemExit(f"failed: {', '.join(failed)}")
