"""Figures of a bounce and of the potential that it crosses."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._arrays import Potential, Scalar, Values
from .._bounce.result import Bounce
from .._reporting.errors import InputError
from .._reporting.field_names import field_index
from ._style import LINES, axes, colour, field

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _check(bounce: object) -> None:
    if not isinstance(bounce, Bounce) or np.ndim(bounce.action) or not bounce.ok:
        raise InputError(
            "This figure needs one `Bounce` that succeeded, such as `transition.bounce`."
        )


def profile(bounce: Bounce, ax: "Axes | None" = None) -> "Axes":
    """Each field against the radius.

    Args:
        bounce: One bounce that succeeded.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> transition = ctjax.find_transitions(ctjax.models.high_t).transitions[0]
        >>> ax = ctjax.plot.profile(transition.bounce)
    """
    _check(bounce)
    ax, r = axes(ax), np.asarray(bounce.r)
    for i, values in enumerate(np.asarray(bounce.phi).T):
        ax.plot(r, values, color=colour(i), linestyle=LINES[i % 4], label=field(i, bounce.fields))
    end = min(r[-1], float(1.1 * bounce.radius + 3 * bounce.wall_thickness))
    ax.set(xlabel="radius $r$", ylabel="field", xlim=(0, end))
    ax.legend()
    return ax


def _landscape(
    V: Potential, bounce: Bounce, fields: tuple[int, ...], ax: "Axes"
) -> Callable[[Values], tuple[Values, Values]]:
    """Draw V around the bounce. Returns the map from field points to the axes' coordinates."""
    false, true = np.asarray(bounce.false_vacuum), np.asarray(bounce.true_vacuum)
    points = np.vstack([bounce.phi, true])
    heights = jax.jit(jax.vmap(lambda phi: V(phi) - V(false)))
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.2 * np.maximum(high - low, 0.5 * np.max(high - low))
    if len(false) == 1:
        x = np.linspace(low - margin, high + margin, 300)
        ax.plot(x, heights(x), color="0.4", label="potential")
        ax.set(xlabel=field(0, bounce.fields), ylabel=r"$V - V_\mathrm{false}$")
        return lambda phi: (phi[:, 0], np.asarray(heights(phi)))
    i, j = fields
    x, y = np.meshgrid(*(np.linspace(low[k] - margin[k], high[k] + margin[k], 90) for k in fields))
    # Any other fields follow the nearest point of the bounce.
    distance = (x.reshape(-1, 1) - points[:, i]) ** 2 + (y.reshape(-1, 1) - points[:, j]) ** 2
    plane = points[np.argmin(distance, axis=1)]
    plane[:, i], plane[:, j] = x.ravel(), y.ravel()
    z = np.asarray(heights(plane)).reshape(x.shape)
    levels = np.unique(np.nanquantile(z, np.linspace(0, 0.95, 20) ** 1.5))
    from matplotlib.colors import BoundaryNorm

    norm = BoundaryNorm(levels, 256, extend="max")
    filled = ax.contourf(x, y, z, levels, alpha=0.55, cmap="cividis", norm=norm, extend="max")
    ax.figure.colorbar(filled, ax=ax, label=r"$V - V_\mathrm{false}$", format="%.2g")
    ax.set(xlabel=field(i, bounce.fields), ylabel=field(j, bounce.fields))
    return lambda phi: (phi[:, i], phi[:, j])


def _free_corner(ax: "Axes") -> Any:
    """The corner farthest from every line. Matplotlib's own choice dodges the contours instead."""
    corners = {"lower left": 0, "lower right": 1, "upper left": 1j, "upper right": 1 + 1j}
    ax.autoscale_view()
    points = np.vstack([line.get_xydata() for line in ax.lines])
    places = ax.transLimits.transform(points) @ np.array([1, 1j])
    return max(corners, key=lambda name: np.nanmin(np.abs(places - corners[name])))


def _plane(bounce: Bounce, fields: Sequence[int | str]) -> tuple[int, ...]:
    """The indices of the fields on the axes. A bounce in one field has only that to show."""
    n, given = len(bounce.false_vacuum), [fields] if isinstance(fields, str) else list(fields)
    if n == 1:
        return tuple(field_index(x, n, bounce.fields) for x in given if isinstance(x, str)) or (0,)
    indices = tuple(field_index(x, n, bounce.fields) for x in given)
    if len(indices) != 2 or indices[0] == indices[1]:
        raise InputError(f"`fields` must be two different fields, not {fields!r}.")
    return indices


def _draw(
    V: Potential, bounce: Bounce, fields: Sequence[int | str], ax: "Axes | None", paths: Values
) -> "Axes":
    plane, ax = _plane(bounce, fields), axes(ax)
    place = _landscape(V, bounce, plane, ax)
    for k, path in enumerate(paths):
        ax.plot(*place(path), color="black", linewidth=0.7, label=None if k else "deformations")
    ax.plot(*place(np.asarray(bounce.phi)), color=colour(5), linewidth=2.2, label="bounce")
    for name, marker in (("false", "o"), ("true", "*")):
        vacuum = np.asarray(getattr(bounce, f"{name}_vacuum"))[None]
        style: dict[str, Any] = {"color": "white", "markeredgecolor": "black", "markersize": 10}
        ax.plot(*place(vacuum), marker, label=f"{name} vacuum", **style)
    ax.legend(fontsize="small", loc=_free_corner(ax))
    return ax


def potential(
    V: Callable[..., Scalar],
    bounce: Bounce,
    args: tuple[Any, ...] = (),
    fields: Sequence[int | str] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """Contours of `V(phi, *args)` in two `fields` with the tunnelling path; a curve for one field.

    Args:
        V: The potential of which `bounce` is the solution.
        bounce: One bounce that succeeded.
        args: Further arguments of `V`.
        fields: The two fields on the axes, by name or index. Any others follow the bounce.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> model = ctjax.models.high_t
        >>> t = ctjax.find_transitions(model).transitions[0]
        >>> ax = ctjax.plot.potential(model.potential, t.bounce, args=(t.T_nuc, model.params))
    """
    _check(bounce)
    return _draw(lambda phi: V(phi, *args), bounce, fields, ax, [])


def deformation(
    V: Callable[..., Scalar],
    bounce: Bounce,
    args: tuple[Any, ...] = (),
    fields: Sequence[int | str] = (0, 1),
    ax: "Axes | None" = None,
) -> "Axes":
    """As `potential`, with the successive paths of `find_bounce(..., keep_paths=True)`.

    Args:
        V: The potential of which `bounce` is the solution.
        bounce: One bounce that has kept its paths.
        args: Further arguments of `V`.
        fields: The two fields on the axes, by name or index.
        ax: The axes to draw on. By default, those of a new figure.

    Example:
        >>> V = lambda f: (f @ f) * (1.8 * (f[0] - 1) ** 2 + 0.2 * (f[1] - 1) ** 2 - 0.4)
        >>> vacua = {"false_vacuum": [0, 0], "true_vacuum": [1, 1]}
        >>> b = ctjax.find_bounce(V, **vacua, dim=3, keep_paths=True)
        >>> ax = ctjax.plot.deformation(V, b)
    """
    _check(bounce)
    if bounce.paths is None:
        raise InputError("This bounce kept no paths. Call `find_bounce` with `keep_paths=True`.")
    paths = np.unique(np.asarray(bounce.paths), axis=0)
    return _draw(lambda phi: V(phi, *args), bounce, fields, ax, paths)
