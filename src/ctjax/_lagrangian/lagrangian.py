"""`Lagrangian`: a gauge theory of scalars and Weyl fermions.

This is the class that users write their model in. It only checks and stores what they give. `along`
hands the derivation of the masses to `background.py`, `constraints` hands the tests of the
potential to `constraints.py`, and the running goes to `running.py`. `__init__.py` lists the steps.
"""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence

from .._arrays import Array, Scalar
from .._potential.names import Params
from .._reporting.errors import InputError, unknown_name
from .._reporting.results import text_table
from .background import Background
from .constraints import Constraints, checked_params, find_constraints
from .derivation import Reader
from .directions import Directions
from .fields import Charges, Content, Gauge
from .reading import Memory, Terms
from .running import BetaFunctions, NamedRunning


def _nothing(fields: dict[str, Array], params: Params) -> float:
    return 0.0


def _sum(first: Terms, second: Terms, fields: dict[str, Array], params: Params) -> Array:
    return first(fields, params) + second(fields, params)


def _sum_over_copies(
    first: Terms, second: Terms, fields: dict[str, Array], params: Params
) -> Array:
    """Add two sets of Yukawa terms, each summed first if it is an array."""
    parts = (terms(fields, params) for terms in (first, second))
    return sum(part.sum() if hasattr(part, "sum") else part for part in parts)


class Lagrangian:
    """Fields, their charges and their couplings, from which `along` derives every mass.

    A field `f[name]` has an axis for its copies, if it has any, and then one for each SU(N) under
    which it is no singlet, in the order of `gauge`. An anomaly gets a warning.

    Args:
        gauge: For each name a pair: `"U(1)"` or `"SU(N)"`, and the coupling as a name in `params`,
            a number or a function of `params`.
        scalars: For each name a dict of its charges and representations by group. A representation
            is its dimension, negative for the conjugate: any for SU(2), and else the fundamental
            or the adjoint. `"real": True` makes it real, and `"copies": 3` gives generations.
        fermions: Left-handed Weyl fields, in the same form.
        potential: `potential(f, params)`, a real polynomial in the scalars.
        yukawa: `yukawa(f, params)`, bilinear in the fermions: L = −(this + h.c.). Their mass matrix
            is its Hessian. If it returns an array, that is summed.

    Example:
        >>> theory = ctjax.Lagrangian(
        ...     gauge={"X": ("U(1)", "g")},
        ...     scalars={"S": {"X": 1}},
        ...     potential=lambda f, p: p["lam"] * (abs(f["S"]) ** 2 - 1 / 2) ** 2,
        ... )
        >>> print(theory.along(lambda phi: {"S": phi[0] / 2**0.5}))
        block           fields  dof
        1 scalar        Re S    1
        2 scalar        Im S    1
        3 transverse    X       2
        4 longitudinal  X       1
        <BLANKLINE>
        V = 0.25 lam - 0.5 lam phi[0]^2 + 0.25 lam phi[0]^4
        1: m^2 = - lam + 3 lam phi[0]^2
        1: Pi/T^2 = 0.25 g^2 + 0.333333 lam
        2: m^2 = - lam + lam phi[0]^2
        2: Pi/T^2 = 0.25 g^2 + 0.333333 lam
        3: m^2 = g^2 phi[0]^2
        4: m^2 = g^2 phi[0]^2
        4: Pi/T^2 = 0.333333 g^2
    """

    def __init__(
        self,
        gauge: Gauge | None = None,
        scalars: Mapping[str, Charges] | None = None,
        fermions: Mapping[str, Charges] | None = None,
        potential: Terms | None = None,
        yukawa: Terms | None = None,
    ) -> None:
        for name, given in (("gauge", gauge), ("scalars", scalars), ("fermions", fermions)):
            if not isinstance(given, Mapping | None):
                raise InputError(f"`{name}` must be a dict by name, not {type(given).__name__}.")
        if not scalars:
            raise InputError("A Lagrangian needs at least one of `scalars`.")
        if not all(terms is None or callable(terms) for terms in (potential, yukawa)):
            raise InputError(
                "`potential` and `yukawa` must be functions of the fields and `params`."
            )
        self.gauge, self.scalars, self.fermions = (
            dict(gauge or {}),
            dict(scalars),
            dict(fermions or {}),
        )
        self.potential, self.yukawa = potential or _nothing, yukawa or _nothing
        self._content = Content(self.gauge, self.scalars, self.fermions)
        self._memory = Memory()
        if anomalies := self._content.anomalies():
            warnings.warn(f"The fermions leave an anomaly: {', '.join(anomalies)}.", stacklevel=2)

    def extended(
        self,
        gauge: Gauge | None = None,
        scalars: Mapping[str, Charges] | None = None,
        fermions: Mapping[str, Charges] | None = None,
        potential: Terms | None = None,
        yukawa: Terms | None = None,
        replace: str | Sequence[str] = (),
    ) -> "Lagrangian":
        """This theory with more groups, fields and terms. A field that it has gains the charges.

        The terms are added to its own, but for those named in `replace`: `"potential"`, `"yukawa"`.

        Example:
            >>> portal = lambda f, p: p["k"] * f["s"] ** 2 * (abs(f["H"]) ** 2).sum()
            >>> theory = ctjax.models.standard_model
            >>> list(theory.extended(scalars={"s": {"real": True}}, potential=portal).scalars)
            ['H', 's']
        """
        replace = [replace] if isinstance(replace, str) else list(replace)
        for name in (name for name in replace if name not in ("potential", "yukawa")):
            raise unknown_name("term to `replace`", name, ["potential", "yukawa"])

        def merged(
            own: Mapping[str, Charges], more: Mapping[str, Charges] | None
        ) -> dict[str, Charges]:
            both = lambda name, x: {**own.get(name, {}), **x} if isinstance(x, Mapping) else x
            return {**own, **{name: both(name, x) for name, x in (more or {}).items()}}

        def joined(name: str, add: Callable[..., Array], more: Terms | None) -> Terms | None:
            if name in replace:
                return more
            own = getattr(self, name)
            return own if more is None else functools.partial(add, own, more)

        return Lagrangian(
            self.gauge | dict(gauge or {}),
            merged(self.scalars, scalars),
            merged(self.fermions, fermions),
            joined("potential", _sum, potential),
            joined("yukawa", _sum_over_copies, yukawa),
        )

    def along(self, directions: Directions, params: Params | None = None) -> Background:
        """The pair `(tree, species)` for `one_loop_potential`, in Landau gauge. It prints.

        The species hold the whole plasma, so the `Model` needs no `light_dof`.

        Args:
            directions: A function from `phi` to the scalars' values, by name. Those left out are
                zero. It must be linear, and keep `phi` canonically normalised. It may fix a gauge,
                but an omitted field must have no tadpole.
            params: Values for the table. Give them if a parameter is an array: the blocks can then
                be found and merged at once.

        Example:
            >>> higgs = lambda phi: {"H": [0, phi[0] / 2**0.5]}
            >>> tree, species = ctjax.models.standard_model.along(higgs)
        """
        return Background.of(Reader(self._content, self.potential, self.yukawa, directions), params)

    def constraints(self, params: Params | None = None) -> Constraints:
        """Test the tree potential, in all of its scalars, for boundedness and unitarity.

        `least_quartic` is the least of the quartic part V₄(x) on the sphere |x| = 1 of the real
        scalars. Its sign decides `bounded`. Where it is zero the lower terms decide, and terms
        beyond the quartic ones overrule it. The partial waves a₀ are the eigenvalues of
        λ_(ij),(kl)/32π, with λ_ijkl = ∂⁴V, and `unitary` is |a₀| ≤ 1/2.

        It works under `jit` and `vmap`, and both margins have first derivatives.

        Args:
            params: The value of each parameter that the potential reads.

        Example:
            >>> higgs = lambda f, p: p["lam"] * (abs(f["H"]) ** 2).sum() ** 2
            >>> theory = ctjax.models.standard_model.extended(potential=higgs, replace="potential")
            >>> limits = theory.constraints({"lam": 5.0})
            >>> print(limits.bounded, f"{limits.largest_partial_wave:.4f}", limits.unitary)
            True 0.5968 False
        """
        return find_constraints(self._content, self.potential, checked_params(params), self._memory)

    def _running(self, params: Params | None) -> NamedRunning:
        values = checked_params(params)
        return NamedRunning(self._content, self.potential, self.yukawa, values, self._memory)

    def beta_functions(self, params: Params | None = None) -> BetaFunctions:
        """The one-loop beta functions d/d ln μ in MS-bar, as a mapping by name. It prints.

        For the potential, 16π² β = tr S²/2 + 3 tr W²/2 − tr F² and the rescaling of the fields,
        where S, W and F are the squared masses of the scalars, vectors and fermions. Gauge
        couplings with their kinetic mixing, Yukawa couplings and fermion masses run too.

        The printed table also has each operator, each formula and the anomalous dimensions. If
        the parameters cannot hold the running, the mapping is empty and a note says why. It works
        under `jit`, `vmap` and `grad`.

        Args:
            params: The value of each parameter.

        Example:
            >>> quartic = lambda f, p: p["lam"] * f["s"] ** 4 / 24
            >>> theory = ctjax.Lagrangian(scalars={"s": {"real": True}}, potential=quartic)
            >>> print(f"{16 * np.pi**2 * theory.beta_functions({'lam': 1.0})['lam']:.3f}")
            3.000
        """
        return self._running(params).beta_functions()

    def run(self, params: Params, from_scale: Scalar, to_scale: Scalar) -> dict[str, Array]:
        """The parameters at another scale, from the exact solution of dp/d ln μ = β(p) at one loop.

        It refuses if the parameters alone would then give another theory: if a coupling that runs
        is a number, or if the running generates a term. It raises `landau_pole` if the couplings
        diverge on the way. Under `jit`, `vmap` and `grad` it works too, and gives NaN for that.

        Args:
            params: The MS-bar value of each parameter at `from_scale`.
            from_scale: The scale at which they are given.
            to_scale: The scale at which they are wanted, in the same units.

        Example:
            >>> quartic = lambda f, p: p["lam"] * f["s"] ** 4 / 24
            >>> theory = ctjax.Lagrangian(scalars={"s": {"real": True}}, potential=quartic)
            >>> print(f"{theory.run({'lam': 1.0}, from_scale=1.0, to_scale=1e3)['lam']:.6f}")
            1.151055
        """
        return self._running(params).run(from_scale, to_scale)

    def __repr__(self) -> str:
        rows = [
            ["group", name, f"{group}, coupling {g}"] for name, (group, g) in self.gauge.items()
        ]
        for kind, fields in (("scalar", self.scalars), ("fermion", self.fermions)):
            rows += [
                [kind, name, ", ".join(f"{k}: {float(x):.4g}" for k, x in own.items())]
                for name, own in fields.items()
            ]
        return text_table(rows)
