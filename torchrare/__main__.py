"""`python -m torchrare`, which is also how `torchrun -m torchrare` starts each rank."""

import sys

from torchrare.cli import main

if __name__ == "__main__":
    sys.exit(main())
