"""Seeded thermal models of one to four fields, each solved again in another basis.

python benchmarks/invariance.py [MODELS [FIRST_SEED]]

The basis is turned, shifted by up to 30 vevs and rescaled by up to a million either way. The two
stories must agree to 1e-5, and brute force must find no minimum below the listed phases.
"""

import collections
import sys

import common
import random_models

FAMILIES = {"polynomial": random_models.polynomial, "one loop": random_models.one_loop}
SHARES = {1: 0.34, 2: 0.38, 3: 0.18, 4: 0.1}  # by the number of fields


def main(models=5000, first=0, names=FAMILIES):
    common.header("Family", "Fields", "Agree", "Disagree", "Missed a minimum", "Refused")
    for name in names:
        for n, share in SHARES.items():
            verdicts = collections.Counter()
            for seed in range(first, first + round(share * models / len(FAMILIES))):
                verdict, both = random_models.judge(seed, n, FAMILIES[name])
                verdicts[verdict] += 1
                if verdict != "ok":
                    print(name, n, seed, verdict, [h.pattern for h in both], file=sys.stderr)
            counts = [verdicts.pop(verdict, 0) for verdict in ("ok", "disagree", "missed")]
            refused = ", ".join(f"{count} `{status}`" for status, count in verdicts.items())
            common.row(name, n, *counts, refused or "none")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
