"""Run the speed and memory benchmarks, or those named: python -m benchmarks gradient ess."""

import platform
import subprocess
import sys
from importlib.metadata import version

NAMES = [
    "whole_fit",
    "wait",
    "lost_chains",
    "many_groups",
    "gradient",
    "large",
    "recording",
    "scale",
    "mean",
    "growth",
    "answers",
    "startup",
    "ess",
    "multilevel",
    "refits",
    "estimator",
]

print(f"Python {platform.python_version()}, PyMC {version('pymc')}, Bambi {version('bambi')}")
for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
