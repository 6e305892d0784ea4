"""How the model's fields φ transform under the SU(2) of the sphaleron.

The gauge field couples to a multiplet of isospin j through (4/3) j (j + 1) (1 − f)² φ². That factor
is 1 for a doublet and 0 for a singlet. It is kept as a matrix on φ − φ_centre, since a Lagrangian's
directions may have any basis and any origin.

A field is *barred* if it is charged under SU(2) but is not one of the doublets, as a triplet is. It
takes part in the solve, and the result is refused unless it stays zero.
"""

from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._lagrangian.background import Background
from .._lagrangian.derivation import gauge_coupling
from .._lagrangian.directions import ORTHONORMAL
from .._numerics.eager import is_known_that
from .._numerics.inputs import as_array
from .._potential.model import Model
from .._potential.names import OfParams, Params
from .._potential.one_loop import carried_by
from .._reporting.errors import InputError, unknown_name
from .._reporting.field_names import field_index, field_name

Doublets = int | str | Iterable[int | str]  # fields, by their indices or their names

_WEAK_GROUP = "L"  # as in `models.standard_model`
_SAME = 10 * ORTHONORMAL  # Entries are sums of products of the directions, which are this exact.


class Isospin(NamedTuple):
    """The fields' charges, as matrices that act on φ − `centre`."""

    centre: Float[Array, " n"]  # a point at which SU(2) is unbroken
    coupling: Float[Array, "n n"]  # (4/3) j (j + 1)
    doublets: Float[Array, "n n"]  # the projector on the doublets
    barred: Float[Array, "n n"]  # the projector on all other charged fields
    singlets: Float[Array, "singlets n"]  # an orthonormal basis of the rest


class WeakSector(NamedTuple):
    """What a model, or its user, says of SU(2)."""

    isospin: Isospin
    g: Scalar


def _indices(doublets: Doublets, n: int, model: Model) -> list[int]:
    """The places in φ of the fields that the user lists."""
    if isinstance(doublets, Mapping | Set):
        raise InputError('`doublets` must be a list of fields, such as [0] or ["h"].')
    is_one = isinstance(doublets, str) or not isinstance(doublets, Iterable)
    listed = [doublets] if is_one else list(doublets)  # type: ignore[arg-type]
    indices = [field_index(field, n, model.fields) for field in listed]  # type: ignore[arg-type]
    if not indices:
        raise InputError("`doublets` is empty, but a sphaleron needs a doublet with a vev.")
    for i in (i for i in indices if indices.count(i) > 1):
        raise InputError(f"`doublets` lists {field_name(i, model.fields)} twice.")
    return indices


def _projector(indices: list[int], n: int) -> Float[np.ndarray, "n n"]:
    return np.diag(np.isin(np.arange(n), indices).astype(float))


def _isospin(centre: np.ndarray, coupling: np.ndarray, doublets: np.ndarray) -> Isospin:
    values, vectors = np.linalg.eigh(coupling)
    singlets = vectors.T[values < 0.5]  # The values are 0, 1, 8/3 and so on.
    barred = np.eye(len(centre)) - doublets - singlets.T @ singlets
    return Isospin(
        centre=centre, coupling=coupling, doublets=doublets, barred=barred, singlets=singlets
    )


def _casimir(background: Background, group: str) -> Float[np.ndarray, " scalars"]:
    """(4/3) j (j + 1) of each real scalar of a Lagrangian."""
    content = background.reader.content
    turns = content.scalar_turns[np.array(content.group_of) == group]
    return 4 / 3 * np.einsum("aij,aij->j", turns, turns)


def _doublet_share(background: Background, group: str) -> Float[np.ndarray, "n n"]:
    """The projector on the doublets among all real scalars, restricted to the directions."""
    axes = background.reader.line[1:]
    return axes * np.isclose(_casimir(background, group), 1.0) @ axes.T


def _weak_group(background: Background, listed: list[int] | None, model: Model) -> str:
    """The SU(2) that the listed fields are doublets of; without a list, the weak one."""
    groups = [name for name, N in background.reader.content.ranks.items() if N == 2]
    if not groups:
        raise InputError("The model's Lagrangian has no SU(2) gauge group, and so no sphaleron.")
    for i in listed or []:
        groups = [name for name in groups if _doublet_share(background, name)[i, i] > 1 - _SAME]
        if not groups:
            raise InputError(
                f"`doublets` lists {field_name(i, model.fields)}, but in the model's Lagrangian "
                "that is no part of a doublet, or of another SU(2) than the fields before it. "
                "Leave `doublets` out: the Lagrangian knows them."
            )
    if len(groups) > 1 and _WEAK_GROUP not in groups:
        raise InputError(
            f"The Lagrangian has several SU(2) groups: {', '.join(groups)}. Name the weak one "
            f"{_WEAK_GROUP!r}, or list its `doublets`."
        )
    return groups[0] if len(groups) == 1 else _WEAK_GROUP


def _of_lagrangian(background: Background, group: str, listed: list[int] | None) -> Isospin:
    line, casimir = background.reader.line, _casimir(background, group)
    origin, axes = line[0], line[1:]
    coupling = axes * casimir @ axes.T
    centre = -np.linalg.pinv(coupling, _SAME, hermitian=True) @ (axes @ (casimir * origin))
    # The doublets must be able to vanish at the sphaleron's core, whatever the other fields do.
    is_tied = np.any(abs(axes * casimir - coupling @ axes) > _SAME)
    is_held = np.any(abs(casimir * (origin + centre @ axes)) > _SAME * np.max(abs(origin)))
    if is_tied or is_held:
        raise InputError(
            f"A scalar that is charged under {group!r} must vanish at the sphaleron's core, but "
            f"the directions {'tie it to a field of another kind' if is_tied else 'hold it fixed'}"
            ". Give it a direction of its own."
        )
    doublets = _projector(listed, len(axes)) if listed else _doublet_share(background, group)
    return _isospin(centre, coupling, doublets)


def _coupling(g: OfParams | str, params: Params) -> Scalar:
    if isinstance(g, str) and g not in params:
        raise unknown_name("parameter", g, params)
    value = as_array(gauge_coupling(g, {}, params), "g", 0)
    if is_known_that(lambda x: x == 0, value):
        raise InputError("The gauge coupling `g` must not be zero.")
    return abs(value)


def weak_sector(
    model: Model, params: Params, n: int, doublets: Doublets | None, g: OfParams | str | None
) -> WeakSector:
    """The charges and the coupling, from the arguments and from any Lagrangian of the model."""
    listed = None if doublets is None else _indices(doublets, n, model)
    background = carried_by(model.potential, "background")
    if background is not None:
        group = _weak_group(background, listed, model)
        own = background.reader.content.couplings[group]
        isospin = _of_lagrangian(background, group, listed)
        return WeakSector(isospin=isospin, g=_coupling(own if g is None else g, params))
    if listed is None or g is None:
        raise InputError(
            "This model does not come from a Lagrangian, so `sphaleron` needs both `doublets`, the "
            "fields that are neutral parts of SU(2) doublets, and the gauge coupling `g`: for "
            "example doublets=[0], g=0.65."
        )
    projector = _projector(listed, n)
    return WeakSector(isospin=_isospin(np.zeros(n), projector, projector), g=_coupling(g, params))


def describe_barred(model: Model, direction: Float[np.ndarray, " n"]) -> str:
    """Name the barred multiplet that has the greatest part in a direction of φ."""
    reader = carried_by(model.potential, "background").reader
    values = reader.content.scalar_values(direction @ reader.line[1:])
    name = max(values, key=lambda name: np.linalg.norm(values[name]))
    field = field_name(int(np.argmax(abs(direction))), model.fields)
    return f"{field}, a part of the scalar {name!r},"
