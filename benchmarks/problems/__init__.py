"""Published problems, problems with a known solution, and seeded random ones."""

import sys
from pathlib import Path

# The manufactured problems, and the meshes that they run on, belong to the verification scripts.
sys.path.append(str(Path(__file__).resolve().parents[2] / "verification"))
