"""`python -m torchdpreg`."""

import sys

from torchdpreg.cli import main

sys.exit(main())
