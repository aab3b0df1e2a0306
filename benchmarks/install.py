"""Install the project as a stranger would, and run each kind of job from each install.

    python benchmarks/install.py

One install is a wheel, in a read-only environment whose path has spaces and accents. One is from
the checkout's git URL. The third follows the manual's pip lines for a DOLFINx that is already
there. Each starts with an empty cache, and with two first runs at once.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

ROOT = Path(__file__).parent.parent
CASES = {
    "ageing.toml": """
steps = ["Discharge at 1C until 3 V", "Charge at 1C until 4.2 V"]
repeat = 5
cell = "lgm50-ageing"
""",
    "slower.toml": """
steps = ["Discharge at 3C for 10 minutes", "Rest for 10 minutes"]
cell = { base = "kokam", positive.transport = 0.08 }
""",
    "fit.toml": """
cell = "kokam"
fit.parameters = ["cell.positive.transport"]
fit.test = [{ steps = "Follow slower/timeseries.csv" }]
""",
}


def call(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **options)


def check(name, installs, folder, *, read_only=False):
    environment, work = folder / name, folder / f"{name} résultats"
    call(sys.executable, "-m", "venv", environment)
    for arguments in installs:
        call(environment / "bin/pip", "install", "-q", "-c", ROOT / "constraints.txt", *arguments)
    work.mkdir()
    sphere = np.linalg.norm(np.indices((24,) * 3) - 11.5, axis=0) < 10
    tifffile.imwrite(work / "image.tif", sphere.astype("uint8"))
    for file, text in CASES.items():
        (work / file).write_text(text, "utf-8")
    prefix = []
    if read_only:  # a mount of its own, since permissions do not bind root
        script = 'mount --bind -o ro "$0" "$0" && exec "$@"'
        prefix = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, environment]
    path = f"{environment / 'bin'}:{os.environ['PATH']}"
    # Either of these would lead the install back to a checkout's code or kernels.
    kept = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
    options = {"cwd": work, "env": kept | {"PATH": path, "XDG_CACHE_HOME": str(work / "cache")}}

    two = ["mpiexec", "-n", "2", "fem-battery"]
    jobs = {
        "two first demos at once": [["fem-battery", "demo", "-o", name] for name in "ab"],
        "export": [["fem-battery", "simulate", "kokam", "--export-bpx", "cell.json"]],
        "a BPX cell": [["fem-battery", "simulate", "cell.json", "-o", "bpx"]],
        "an image": [["fem-battery", "homogenise", "image.tif", "-o", "image"]],
        "ageing": [["fem-battery", "simulate", "ageing.toml", "-o", "ageing"]],
        "a log": [["fem-battery", "simulate", "slower.toml", "-o", "slower"]],
        "a fit to it": [["fem-battery", "fit", "fit.toml", "-o", "fit"]],
        "two ranks": [[*two, "simulate", "kokam", "--model", "p3d", "-o", "p3d"]],
    }
    for job, commands in jobs.items():
        start = time.perf_counter()
        running = [
            subprocess.Popen([*prefix, *each], stdout=subprocess.DEVNULL, **options)
            for each in commands
        ]
        statuses = [each.wait() for each in running]
        print(f"{name}, {job}: exit {statuses}, {time.perf_counter() - start:.0f} s", flush=True)
        if any(statuses):
            raise SystemExit(1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        folder, url = Path(scratch), f"git+{ROOT.resolve().as_uri()}"
        call(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", folder, url)
        wheel = next(folder.glob("*.whl"))
        check("wheel é b", [[wheel]], folder, read_only=True)
        check("git", [[url]], folder)
        manual = (ROOT / "docs" / "clusters.md").read_text("utf-8").replace("\\\n", "")
        listed = re.search(r"^pip install (\w.*)", manual, re.MULTILINE)[1].split()
        check("no-deps", [["dolfinx-solver-real"], listed, ["--no-deps", wheel]], folder)
