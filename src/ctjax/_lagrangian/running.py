"""`Lagrangian.beta_functions` and `Lagrangian.run`: the running, in the user's own parameters.

`beta.py` derives the beta functions of the operators, `flow.py` integrates them, and `by_name.py`
translates both into parameters. This file checks the input, refuses what names cannot hold, and
prints the result.
"""

import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._arrays import Array, Scalar
from .._compilation.tracers import concrete, is_concrete, is_traced
from .._numerics.eager import is_known_that, xp_of
from .._numerics.implicit import frozen, only_if
from .._numerics.inputs import as_array
from .._potential.names import Params
from .._reporting.errors import InputError, failure, unknown_name
from .._reporting.results import Rows, html_story, show, text_story
from .._reporting.status import Code
from .._reporting.values import is_readable
from .beta import Running, anomalous_dimensions
from .by_name import Flat, Names, linear_parameters
from .derivation import terms_of
from .directions import BACKGROUND
from .fields import Content
from .masses import check_terms
from .polynomial import Polynomial, total, variable
from .reading import Memory, Terms, expand_terms, shapes_of, trace_terms
from .tensors import KAPPA
from .term_tables import TermTable

_LONGEST_FORMULA = 40  # terms
_GLUE = "\N{NO-BREAK SPACE}"  # joins the factors of a term while the lines are wrapped


def _static() -> dataclasses.Field:
    return dataclasses.field(metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class BetaFunctions(Mapping[str, Array]):
    """What `Lagrangian.beta_functions` gives: d/d ln μ of each parameter, by name. It prints.

    Attributes:
        couplings: The gauge couplings and the coefficient of each operator, by their names.
        by_operator: The beta function of each of those.
        anomalous_dimensions: γ of each scalar in Landau gauge, where d ln x/d ln μ = −γ.
        generated: The terms that the Lagrangian omits, and that the running generates.
        notes: Sentences on those terms, and on why the mapping is empty, if it is.
    """

    _by_name: dict[str, Array]
    couplings: dict[str, Scalar]
    by_operator: dict[str, Scalar]
    anomalous_dimensions: dict[str, Scalar]
    generated: tuple[str, ...] = _static()  # type: ignore[assignment]
    notes: tuple[str, ...] = _static()  # type: ignore[assignment]
    _order: tuple[str, ...] = _static()  # type: ignore[assignment]
    _formulas: tuple[str, ...] = _static()  # type: ignore[assignment]

    def __getitem__(self, name: str) -> Array:
        if name not in self._by_name:
            raise KeyError(" ".join([str(unknown_name("parameter", name, self)), *self.notes]))
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def _story(self) -> list[Rows | str]:
        if not is_readable(self) or any(np.ndim(x) for x in self.couplings.values()):
            return [f"BetaFunctions(traced or batched, of {', '.join(self) or 'operators'})"]
        named = [
            [name + str(list(index)) * bool(index), show(value[index])]
            for name, value in self.items()
            for index in np.ndindex(np.shape(value))
        ]
        operators = [[x, show(self.couplings[x]), show(self.by_operator[x])] for x in self._order]
        gammas = [[name, show(value)] for name, value in self.anomalous_dimensions.items()]
        tables = (
            [["parameter", "d/d ln mu"], *named],
            [["coupling or operator", "value", "d/d ln mu"], *operators],
            [["scalar", "anomalous dimension"], *gammas],
        )
        notes = (f"Note: {note}" for note in self.notes)
        return [*(table for table in tables if len(table) > 1), *self._formulas, *notes]

    def __repr__(self) -> str:
        """A long formula is wrapped before a sign, and never within a term or a name."""
        glued = {x: re.sub(r" (?![+-] )", _GLUE, x) for x in self._formulas if " = " in x}
        story = [glued.get(part, part) if isinstance(part, str) else part for part in self._story()]
        return text_story(story).replace(_GLUE, " ")

    def _repr_html_(self) -> str:
        return html_story(self._story())


def generated_note(terms: tuple[str, ...], where: str) -> list[str]:
    """A sentence on the terms that the running generates, if there are any."""
    it = "They are" if len(terms) > 1 else "It is"
    text = f"Running generates {', '.join(terms)}, which the Lagrangian omits. {it} taken as zero"
    return [f"{text} at {where}."] if terms else []


def _formulas(names: Names) -> Iterator[str]:
    """Yield each beta function as a paper would print it, in parameters wherever they serve."""
    running, labels = names.running, names.expansion.names
    entries = [
        Polynomial() if x == "constant" else c for x, c in zip(running.names, running.initial)
    ]
    parameters = {} if names.problem else linear_parameters(entries, names.count, ties_hold=True)
    covered = {row for weights in parameters.values() for row in weights}
    symbols = [x if k < running.first_operator else f"[{x}]" for k, x in enumerate(running.names)]
    values = {
        number: own if k in covered or not own else variable(BACKGROUND + k)
        for k, (number, own) in enumerate(zip(running.variables, running.initial))
    }
    first = running.variables.start
    name_of = lambda number: (
        labels[number - first] if number >= first else symbols[number - BACKGROUND]
    )
    sums = {
        labels[k]: weights for k, weights in sorted(parameters.items(), key=lambda x: min(x[1]))
    }
    sums |= {symbol: {k: 1.0} for k, symbol in enumerate(symbols) if k not in covered}
    for label, weights in sums.items():
        beta = total(running.betas[row] * (weight / KAPPA) for row, weight in weights.items())
        count = len((beta := beta.substituted(values)).terms)
        text = beta.text(name_of) if count <= _LONGEST_FORMULA else f"a sum of {count} terms"
        yield f"16 pi^2 beta({label}) = {text}"
    for symbol, operator in zip(symbols[running.first_operator :], running.basis.operators):
        if operator.remark and operator.degree:
            yield f"{symbol} is the coefficient of {operator.remark}"


class _Known:
    """What follows from a Lagrangian's formulas, whatever the values of its parameters."""

    def __init__(self, names: Names) -> None:
        self.names, running = names, names.running
        self.formulas = tuple(_formulas(names))
        scalars = (field for field in running.basis.vocabulary.fields if field.units)
        gamma, starts = anomalous_dimensions(running.theory), dict[str, int]()
        for field in scalars:
            numbers = list(field.labels)[:: len(field.labels) // len(field.units)]
            starts |= {field.name + f"[{k}]" * (len(numbers) > 1): i for k, i in enumerate(numbers)}
        gammas = {name: gamma[i, i] for name, i in starts.items()}
        labels = running.theory.content.scalar_labels
        for (i, j), entry in gamma.entries.items():  # Fields with equal charges can mix.
            if i < j and i in starts.values():
                gammas[f"{labels[i]}, {labels[j]}"] = entry
        self.scalars, table = list(gammas), TermTable(list(gammas.values()), running.variables)
        self.rates = jax.jit(lambda state: (running.beta_of(state), table(state)))


class NamedRunning:
    """The running of a Lagrangian as it is now, at given parameters."""

    def __init__(
        self, content: Content, potential: Terms, yukawa: Terms, params: Params, memory: Memory
    ) -> None:
        shapes = shapes_of(params)
        tape = trace_terms(content, terms_of(content, potential, yukawa), shapes)
        self.params, self.constants = params, list(tape.constants.values())

        def derive() -> _Known:
            expansion = expand_terms(content, tape, list(shapes))
            check_terms(content, expansion.outputs[0][()], total(expansion.outputs[1].flat))
            return _Known(Names(Running(content, expansion), expansion, shapes, self.constants))

        self._known = memory.recall(("running", memory.key_of(tape, shapes)), derive)
        self.names, self.running = self._known.names, self._known.names.running

    @functools.cached_property
    def _flat(self) -> Flat:
        xp = xp_of(dict(self.params))
        return xp.concatenate(
            [xp.ravel(self.params[name]) for name in self.names.shapes] + [xp.zeros(0)]
        )

    def _used(self, flat: Flat) -> dict[str, Array]:
        """The entries of a flat vector by name, for the parameters that the Lagrangian uses."""
        is_used = self.names.split(np.isin(np.arange(self.names.count), self.names.columns))
        values = self.names.split(flat)
        return {name: values[name] for name in self.params if is_used[name].any()}

    def _check_finite(self, state: Float[Array, " state"]) -> None:
        if is_known_that(lambda x: ~np.isfinite(x), state):
            raise InputError("The Lagrangian's couplings are NaN or infinite at these parameters.")

    def beta_functions(self) -> BetaFunctions:
        """The beta functions, by name if the names can hold them."""
        state, solution = self.names.betas(self.constants, self._flat)
        self._check_finite(state)
        problem = self.names.problem
        if problem is None and is_concrete(solution):
            problem = (here := self.names.explain(concrete(solution))) and f"at these values {here}"
        is_solved = solution.is_unique & ~solution.fails.any()
        named = {} if problem else self._used(solution.x * jnp.where(is_solved, 1.0, np.nan))
        notes = generated_note(generated := self.running.generated_terms(), "this scale")
        if problem:
            notes.append(f"The parameters have no beta functions of their own, since {problem}.")
        betas, gammas = self._known.rates(state)
        return BetaFunctions(
            _by_name=named,
            couplings=dict(zip(self.running.names, state)),
            by_operator=dict(zip(self.running.names, betas)),
            anomalous_dimensions=dict(zip(self._known.scalars, gammas)),
            generated=generated,
            notes=tuple(notes),
            _order=tuple(self.running.names),
            _formulas=self._known.formulas,
        )

    def _refuse_another_theory(self) -> None:
        """Raise if no values of the parameters can give the theory that the running leads to."""
        running, first = self.running, self.running.first_operator
        states, reasons = running.generic_states, []
        moved = np.flatnonzero(states[-1] != states[0]).tolist()
        fixed = [k for k in moved if k not in self.names.rows and running.names[k] != "constant"]
        listed = lambda entries: ", ".join(dict.fromkeys(map(running.describe, entries)))
        if numbers := [k for k in fixed if k not in running.generated]:
            reasons.append(f"A number does not run, so give a parameter to {listed(numbers)}.")
        if terms := [k for k in running.generated if k >= first]:
            reasons.append(f"Running generates {listed(terms)}: add it, with a parameter of zero.")
        if mixing := [k for k in running.generated if k < first]:
            reasons.append(f"Running generates {listed(mixing)}, which no parameter can hold.")
        if self.names.problem:
            reasons.append(f"The parameters cannot run, since {self.names.problem}.")
        if reasons:
            raise InputError(
                f"`run` would give parameters of another theory. {' '.join(reasons)} "
                "`beta_functions` and `two_loop_potential` work as it is, since they run operators."
            )

    def run(self, from_scale: Scalar, to_scale: Scalar) -> dict[str, Array]:
        """The parameters at another scale."""
        start, end = as_scale(from_scale, "from_scale"), as_scale(to_scale, "to_scale")
        self._refuse_another_theory()
        t = xp_of((start, end)).log(end / start)
        inputs = (self.constants, self._flat, t)
        found, reached, has_arrived = self.names.run(*frozen(inputs))
        if is_known_that(np.isnan, found):
            self._check_finite(self.names.betas(self.constants, self._flat)[0])
            if not concrete(has_arrived):
                pole = float(concrete(start) * np.exp(concrete(reached)))
                raise failure(Code.landau_pole, f"`run` stops near the scale {pole:.3g}.")
            raise InputError(
                f"No real parameters give the couplings at {show(end, 6)}, as when m^2 runs below "
                "zero and the parameter is m. Make each coefficient a parameter itself."
            )
        if is_traced(inputs):  # Once more with derivatives, which are zero where it has failed.
            found = self.names.run(*only_if(~jnp.isnan(found).any(), inputs))[0]
        return dict(self.params) | self._used(found)


def as_scale(value: object, name: str) -> Scalar:
    """A renormalisation scale, or a factor of one: a positive number."""
    scale = as_array(value, name, 0)
    if is_known_that(lambda x: x <= 0, scale):
        raise InputError(f"`{name}` must be positive, not {show(scale)}.")
    return scale
