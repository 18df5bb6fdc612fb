"""The test of pairs on random cases: python -m benchmarks.pairs [cases] [first seed]"""

import sys
import traceback
import warnings

import joblib

from tests.pairs import cases, laws


def failure(seed: int) -> str | None:
    case = cases.at_random(seed)
    warnings.simplefilter("error", UserWarning)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.filterwarnings("ignore", "PyTensor could not link")
    try:
        laws.check(case)
    except Exception:
        return f"{case}\n{traceback.format_exc(limit=-2)}"
    return None


def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    first, failures = int(sys.argv[2]) if sys.argv[2:] else 1000, 0
    jobs = (joblib.delayed(failure)(seed) for seed in range(first, first + count))
    for report in filter(None, joblib.Parallel(n_jobs=2, return_as="generator")(jobs)):
        print(report, flush=True)
        failures += 1
    print(f"{failures} of {count} cases failed.")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
