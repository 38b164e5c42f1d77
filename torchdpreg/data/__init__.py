import sys

from torchdpreg.data import columns
from torchdpreg.data.columns import readings

# Modules that version 0.2 saved whole name their readings by this path.
sys.modules |= {f"{__name__}.encoding": columns, f"{__name__}.encoding.readings": readings}
