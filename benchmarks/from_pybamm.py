"""Run the two programs of docs/from-pybamm.md, and check that they print the same voltage.

python benchmarks/from_pybamm.py PYBAMM_PYTHON
"""

import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "from-pybamm.md"

if __name__ == "__main__":
    programs = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.M)
    theirs, ours = (
        float(subprocess.check_output([python, "-c", program]))
        for python, program in zip((sys.argv[1], sys.executable), programs, strict=True)
    )
    print(f"PyBaMM {theirs:.5f} V, fem_battery {ours:.5f} V")
    sys.exit(abs(theirs - ours) > 1e-3)  # each is at its default accuracy
