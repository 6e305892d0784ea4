"""The likelihood of a spectrum, from a pulsar timing array's free spectrum (arXiv:2303.15442)."""

import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Values
from .._detectors.strain import H_100
from .._reporting.errors import InputError
from ._spectrum import Spectrum

_PER_YEAR = 1 / (365.25 * 86400)
_FLOOR = math.log(np.finfo(float).eps)  # of the published logarithms of densities
_USUAL_FREQUENCIES = 14


def _load(folder: Path, name: str) -> np.ndarray:
    path = folder / name
    try:
        array = np.load(path, allow_pickle=False)
    except FileNotFoundError:
        raise InputError(
            f"{path} does not exist. A free-spectrum folder holds freqs.npy, log10rhogrid.npy and "
            "density.npy."
        ) from None
    except (OSError, ValueError, EOFError) as error:
        cause = "holds a pickle or is no NumPy file" if "pickle" in str(error) else "cannot be read"
        raise InputError(
            f"{path} {cause}. ctjax loads plain arrays only: fetch it again."
        ) from error
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} must hold one array of real numbers.")
    return array.astype(float)


def _read_folder(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not folder.is_dir():
        raise InputError(f"The free-spectrum folder {folder} does not exist.")
    names = ("freqs.npy", "log10rhogrid.npy", "density.npy")
    f, grid, density = (_load(folder, name) for name in names)
    for name, axis, least in ((names[0], f, 1), (names[1], grid, 2)):
        is_list = axis.ndim == 1 and len(axis) >= least and np.all(np.isfinite(axis))
        if not is_list or np.any(np.diff(axis) <= 0):
            raise InputError(
                f"{folder / name} must be a finite, rising list, but has shape {axis.shape}."
            )
    if f[0] <= 0:
        raise InputError(f"{folder / names[0]} must hold positive frequencies in Hz.")
    if density.ndim == 3 and len(density) > 1:
        raise InputError(
            f"{folder / names[2]} has shape {density.shape}: it holds {len(density)} single "
            "pulsars. Take the folder of the whole array."
        )
    if density.shape != (1, len(f), len(grid)):
        wanted = (1, len(f), len(grid))
        raise InputError(f"{folder / names[2]} has shape {density.shape}, but must have {wanted}.")
    if np.any(density == np.inf):
        raise InputError(f"{folder / names[2]} holds an infinite density.")
    return f, grid, np.where(np.isfinite(density[0]), density[0], _FLOOR)


@jax.jit
def _log_likelihood(omega: Array, binaries: Array, f: Array, grid: Array, density: Array) -> Array:
    """Each frequency's ρ² is its share of the timing residuals' power. T_span is 1/f₁."""
    power = (H_100**2 * omega / (8 * math.pi**4 * f**5) + binaries) * f[0]
    is_known = power >= 0
    log_rho = jnp.log10(jnp.where(power > 10 ** (2 * grid[0]), power, 10 ** (2 * grid[0]))) / 2
    each = jax.vmap(jnp.interp, (-1, None, 0), -1)(jnp.minimum(log_rho, grid[-1]), grid, density)
    inside = jnp.all(is_known & (log_rho <= grid[-1]), axis=-1)
    return jnp.where(inside, jnp.sum(each, axis=-1), -jnp.inf)


def pulsar_timing(
    folder: str | os.PathLike[str], frequencies: int | None = None
) -> Callable[..., Float[Array, "*batch"]]:
    """The log-likelihood of a spectrum, from a published free-spectrum folder in Ceffyl's layout.

    It is Σᵢ ln pᵢ(log₁₀ ρᵢ) over the frequencies fᵢ, where pᵢ is the published density, and
    ρᵢ² = H₁₀₀² h²Ω(fᵢ) / (8π⁴ fᵢ⁵ T_span) is the power of the timing residuals.

    The result is `log_likelihood(spectrum, log10_A=None, gamma=13/3)`, where `log10_A` adds a
    background from binaries of that strain at 1/year. It works under `jit`, `vmap` and `grad`. A
    spectrum that has failed, or lies above the grid, gives −∞ and a zero gradient.

    Args:
        folder: It holds `freqs.npy`, `log10rhogrid.npy` and `density.npy`.
        frequencies: How many of the lowest to use. By default 14, or all if there are fewer.

    Example:
        >>> import pathlib
        >>> pathlib.Path("mock").mkdir()
        >>> grid = np.linspace(-10, -4, 601)
        >>> np.save("mock/freqs.npy", [2e-9, 4e-9]), np.save("mock/log10rhogrid.npy", grid)
        (None, None)
        >>> np.save("mock/density.npy", np.tile(-((grid + 7) ** 2) / 2, (1, 2, 1)))
        >>> signal = ctjax.gw.spectrum(alpha=1.0, R_star_H=0.3, T=0.01, v_wall=1.0)
        >>> bool(-2 < ctjax.gw.pulsar_timing("mock")(signal) < 0)
        True
    """
    f, grid, density = _read_folder(Path(folder).expanduser())
    count = min(_USUAL_FREQUENCIES, len(f)) if frequencies is None else frequencies
    if not isinstance(count, numbers.Integral) or not 1 <= count <= len(f):
        raise InputError(
            f"`frequencies` must be a count from 1 to the folder's {len(f)}, not {count!r}."
        )
    f, density = f[:count], density[:count]

    def log_likelihood(
        spectrum: Spectrum | Callable[[Values], Values] | None,
        log10_A: Values | None = None,
        gamma: Values = 13 / 3,
    ) -> Float[Array, "*batch"]:
        if not (callable(spectrum) or (spectrum is None and log10_A is not None)):
            raise InputError(
                "The likelihood takes a `Spectrum`, a function from f to h^2 Omega, or None with "
                f"`log10_A`, not {type(spectrum).__name__}."
            )
        binaries: Values = np.zeros(count)
        if log10_A is not None:
            A = jnp.asarray(10.0 ** jnp.asarray(log10_A), float)[..., None]
            slope = jnp.asarray(gamma, float)[..., None]
            binaries = A**2 * (f / _PER_YEAR) ** -slope / (12 * math.pi**2 * _PER_YEAR**3)
        omega = 0 * f if spectrum is None else spectrum(f)
        return _log_likelihood(omega, binaries, f, grid, density)

    return log_likelihood
