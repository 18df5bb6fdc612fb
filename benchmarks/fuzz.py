"""Random formulas and damaged files: python -m benchmarks.fuzz [cases] [first seed]"""

import sys
import tempfile

from tests.limits import fuzz

if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 5000
    first = int(sys.argv[2]) if sys.argv[2:] else 1000
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            for report in filter(None, [fuzz.formula_fault(seed), fuzz.file_fault(seed, folder)]):
                print(report, flush=True)
                failures += 1
    print(f"{failures} of {2 * count} cases failed.")
    sys.exit(failures > 0)
