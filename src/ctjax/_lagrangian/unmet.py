"""Say why no counterterms hold every tadpole and mass, and which operators would.

The loop can move a mass that no listed operator reaches. Gauge bosons split the charged and the
neutral parts of an inert doublet, for example, even if the potential has no term that does. The
conditions of `on_shell.py` are then fitted by least squares, and what is left over is named.
"""

import numpy as np
from jaxtyping import Float

from .._reporting.errors import InputError
from .fields import Content
from .operators import Invariants, Operator
from .polynomial import Polynomial

_MET = 1e-7  # as in `_potential/conditions.py`
_MOST_ADVISED = 6
_NO_PRODUCT = (
    "It may be a prediction that no renormalisable term can undo, like the splitting of a real "
    "triplet. List more operators as `terms`, of a higher dimension if need be, or hold only the "
    "masses along the directions, with `ctjax.Counterterms`."
)


def _conditions(polynomial: Polynomial, x: Float[np.ndarray, " n"]) -> Float[np.ndarray, " rows"]:
    """The gradient of a polynomial at x, followed by its flattened Hessian."""
    value = lambda p: sum(c.real * np.prod(x[list(m)]) for m, c in p.terms.items())
    found = np.zeros((len(x) + 1, len(x)))
    for i, slope in polynomial.gradient().items():
        found[0, i] = value(slope)
        for j, curvature in slope.gradient().items():
            found[i + 1, j] = value(curvature)
    return found.ravel()


def unmet_conditions(
    content: Content,
    operators: list[Operator],
    x: Float[np.ndarray, " n"],
    loop: Float[np.ndarray, " rows"],
    unit: float,
) -> InputError:
    """The error for `operators` that cannot cancel the gradient and the Hessian `loop` at x."""
    n, labels = len(x), content.scalar_labels
    weights = np.append(np.ones(n), np.full(n * n, unit))

    def column(op: Operator) -> np.ndarray:
        own = weights * _conditions(op.polynomial, x)
        return own / (np.linalg.norm(own) or 1.0)

    def left_over(columns: list[np.ndarray]) -> np.ndarray:
        matrix, target = np.transpose(columns), weights * loop / np.max(abs(weights * loop))
        return abs(matrix @ np.linalg.lstsq(matrix, target, rcond=1e-11)[0] - target)

    columns = list(map(column, operators))
    i, j = divmod(int(np.argmax(left_over(columns))), n)
    what = f"the tadpole of {labels[j]}" if i == 0 else f"the mass of {labels[j]}"
    if i > 0 and i - 1 != j:
        what = f"the mixing of {labels[i - 1]} with {labels[j]}"
    others = {op.name: column(op) for op in Invariants(content).renormalisable()}
    advice, added = _NO_PRODUCT, list[str]()
    while others and len(added) < _MOST_ADVISED:
        # Of the operators that help equally, the first has the lowest degree.
        miss = lambda name: round(np.linalg.norm(left_over([*columns, others[name]])) / _MET)
        added.append(min(others, key=miss))
        columns.append(others.pop(added[-1]))
        if np.max(left_over(columns)) < _MET:
            advice = f"List them as `terms`, together with {' and '.join(added)}."
            break
    return InputError(
        f"The counterterms {', '.join(op.name for op in operators)} cannot hold every tadpole and "
        f"mass: the loop still moves {what}. {advice}"
    )
