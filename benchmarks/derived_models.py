"""Models from a Lagrangian beside the same ones written by hand, on one core.

python benchmarks/derived_models.py
"""

import functools
import tempfile

import common
import lagrangians
from first_answers import process

import ctjax


def main():
    common.machine()
    common.header(
        "Model", "First answer by hand (s)", "Derived (s)", "History by hand (ms)", "Derived (ms)"
    )
    for name in ("singlet", "two_doublets"):
        solve = "import ctjax, lagrangians; assert ctjax.find_transitions({}).ok"
        sources = ("ctjax.models.singlet_high_t", f"ctjax.models.{name}", f"lagrangians.{name}()")
        with tempfile.TemporaryDirectory() as cache:
            first = [process(["-c", solve.format(source)], cache)[0] for source in sources]
        models = (getattr(ctjax.models, name), getattr(lagrangians, name)())
        times = common.typical(
            *(functools.partial(ctjax.find_transitions, m) for m in models), rounds=10
        )
        common.row(f"`{name}`", *first[1:], *(1e3 * time for time in times))


if __name__ == "__main__":
    main()
