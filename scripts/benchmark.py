"""Print every headline ratio, or those of the benchmarks named. Run it on idle cores."""

import argparse
import importlib
import os
import pkgutil
import platform

import benchmarks
import torch


def main() -> None:
    modules = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    known = [name for name in modules if name != "common" and not name.startswith("_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of: {', '.join(known)}")
    names = parser.parse_args().names or known
    if unknown := set(names) - set(known):
        parser.error(f"no benchmark is named {', '.join(unknown)}; choose from {', '.join(known)}")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, {torch.get_num_threads()} threads, "
        f"{torch.backends.cpu.get_cpu_capability()}, torch {torch.__version__}\n"
    )
    print("| work | torchrare | peer | ratio | target |\n|---|---|---|---|---|")
    for name in names:
        for row in importlib.import_module(f"benchmarks.{name}").run():
            cells = (row.work, row.product, row.peer, f"{row.ratio:,.4g}", row.verdict)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
