"""The second pass of a batched scan, on a solver that needs a guess within one degree."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ctjax._reporting.status import Code, Status
from ctjax._scans.batched import BLOCK, BatchedRows


class Found(NamedTuple):
    order: int
    T_crit: float
    T_nuc: float
    alpha: float
    beta_over_H: float
    action: float
    false_vacuum: np.ndarray
    true_vacuum: np.ndarray
    ok: bool
    status: Status
    prefactor_shift: float = np.nan


class ShortSighted(BatchedRows):
    """T_nuc = x. Points above 100 are trapped, and those below 0 never converge."""

    def _solve(self, point, guess):
        x = point["x"]
        near = (jnp.abs(x - guess["T_guess"]) < 1) & (x > 0)
        code = jnp.where(near, int(Code.ok), int(Code.not_converged))
        code = jnp.where(x > 100, int(Code.no_nucleation), code)
        T = jnp.where(code == 0, x, jnp.nan)
        return Found(1, x + 1, T, T, T, T, jnp.zeros(1), jnp.ones(1), code == 0, Status(code)), None


def solve(x):
    pair = {"false_vacuum": [0.0], "true_vacuum": [1.0], "T_guess": 10.0}
    return ShortSighted(None, {"x": 10.0}, 140.0, None, False, None, False, pair)(
        {"x": np.array(x)}
    )


def test_guesses_spread_within_a_block_and_reach_a_distant_one():
    x = np.concatenate([np.linspace(10, 14, BLOCK), np.linspace(15, 17, 5)])
    assert [row["T_nuc"] for row in solve(x)] == x.tolist()


def test_trapped_failed_and_missing_points_keep_their_places():
    rows = solve([np.nan, 200.0, -5.0, 10.5])
    assert [row["status"] for row in rows] == ["bad_input", "no_nucleation", "not_converged", "ok"]
    assert [row["ok"] for row in rows] == [False, True, False, True]
    assert rows[1]["trapped"] and rows[1]["T_crit_stalled"] == 201 and rows[3]["T_nuc"] == 10.5
