"""`python -m torchrare`, which is also how `torchrun -m torchrare` starts each rank."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
