"""A theory along its directions: the tree potential, the species, and a table of both."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._compilation.tracers import concrete
from .._potential.species import Bosons, Fermions
from .._reporting.errors import InputError
from .._reporting.results import show, text_table
from .blocks import Block
from .derivation import Derivation, Reader, Reading
from .expansion import COUPLINGS
from .tables import Evaluable
from .tadpoles import BACKGROUND

_MOST_MEMBERS = 4  # in a row of the table
_CHANGED = (
    "The Lagrangian's fields now mix otherwise than when `along` was called. Call `along` again."
)


def _shapes(params: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    return {
        name: np.shape(getattr(params[name], "sample", params[name])) for name in sorted(params)
    }


def _couplings(reading: Reading, params: Mapping[str, Any]) -> Any:
    return reading.couplings({name: params[name] for name in sorted(params)})


class _Part:
    """A function of the background that is read from the Lagrangian at each call."""

    def __init__(
        self, reader: Reader, layout: Any, pick: Callable[[Derivation], Evaluable]
    ) -> None:
        self.reader, self.layout, self.pick = reader, layout, pick

    def read_as(self, *args: Any) -> tuple[Any, Callable[[], Any]]:
        """All parts of one theory are the same as they were if its own functions are."""
        return self.reader, lambda: self.reader(_shapes(args[-1])).key

    def __call__(self, phi: Any, *rest: Any) -> Any:
        *T, params = rest
        reading, phi = self.reader(_shapes(params)), jnp.asarray(phi, float)
        if self.layout is not None and reading.derivation.layout != self.layout:
            raise InputError(_CHANGED)
        if phi.shape != (self.reader.n,):
            raise InputError(
                f"The directions have {self.reader.n} field(s), but `phi` has shape {phi.shape}."
            )
        value = self.pick(reading.derivation)(phi, _couplings(reading, params), jnp)
        return value * T[0] ** 2 if T else value

    def softest_omitted(
        self, phi: np.ndarray, T: np.ndarray, params: Any
    ) -> tuple[np.ndarray, list[str]]:
        """At each point the least m² + Π of the scalars that the directions omit, and its field.

        It is zero unless that is below those of the directions too, and Goldstones do not count.
        """
        latest, params = self.reader.latest, concrete(dict(params))
        reading = (
            latest
            if latest and latest.key[1] == tuple(sorted(params))
            else self.reader(_shapes(params))
        )
        derivation, couplings = reading.derivation, np.asarray(_couplings(reading, params))
        (bare, thermal), origin, axes = derivation.whole[0], derivation.line[0], derivation.line[1:]
        masses = np.array(
            [bare(x, couplings, np) + thermal(x, couplings, np) * t**2 for x, t in zip(phi, T)]
        )
        orbits = np.einsum("aij,kj->kai", derivation.symmetries, origin + phi @ axes)
        orbits /= np.max(np.abs(orbits), axis=(1, 2), keepdims=True, initial=1e-300)
        spanned = np.concatenate([np.broadcast_to(axes, (len(T), *axes.shape)), orbits], axis=1)
        across = np.eye(len(origin)) - np.linalg.pinv(spanned, 1e-9) @ spanned
        values, vectors = np.linalg.eigh(across @ masses @ across)
        floor = np.minimum(np.linalg.eigvalsh(axes @ masses @ axes.T)[:, 0], 0.0)
        is_lower = values[:, 0] < floor - 1e-9 * np.max(np.abs(masses), axis=(1, 2))
        names = [
            self.reader.content.scalar_labels[i] for i in np.argmax(np.abs(vectors[..., 0]), axis=1)
        ]
        return np.where(is_lower, values[:, 0], 0.0), names


def _massless(phi: Any, params: Any) -> float:
    return 0.0


def _species_by_block(reader: Reader, known: Derivation) -> Iterator[Bosons | Fermions]:
    for i, stack in enumerate(known.stacks):
        bare = _Part(reader, known.layout, lambda d, i=i: d.stacks[i].bare)  # type: ignore[misc]
        thermal = _Part(reader, known.layout, lambda d, i=i: d.stacks[i].thermal)  # type: ignore[misc]
        dof, first = [block.dof for block in stack.blocks], stack.blocks[0]
        if first.kind == "fermion":
            yield Fermions(bare, dof)
        else:
            c = [0.5 if block.kind == "transverse" else 1.5 for block in stack.blocks]
            yield Bosons(bare, dof, c, thermal if first.is_resummed else None)
    for kind in (Bosons, Fermions):
        if count := known.radiation(kind is Fermions):
            yield kind(_massless, count)


def _whole_species(reader: Reader) -> Iterator[Bosons | Fermions]:
    """Where the shapes of the parameters are not known, each sector is one matrix."""
    part = lambda sector, which: _Part(reader, None, lambda d: d.whole[sector][which])
    yield Bosons(part(0, 0), 1, 1.5, part(0, 1))
    if count := len(reader.content.group_of):
        yield from (
            Bosons(part(1, 0), 2, 0.5),
            Bosons(part(2, 0), 1, 1.5, part(2, 1)),
            Bosons(_massless, -count),
        )
    if reader.content.fermions:
        yield Fermions(part(3, 0), 2)


def _tree_vacuum(tree: Evaluable, couplings: np.ndarray, n: int) -> np.ndarray:
    """The deepest minimum that descents from each scale of the potential's own terms find."""
    from scipy.optimize import minimize

    degrees = np.array([len(own) for own in tree.powers])
    sizes = np.abs(tree.table[0] @ np.prod(np.append(couplings, 1.0)[tree.factors], axis=1))
    top = np.max(sizes[degrees == degrees.max()])
    lower = (degrees < degrees.max()) & (degrees > 0) & (sizes > 0)
    scales = (sizes[lower] / top) ** (1 / (degrees.max() - degrees[lower]))
    V, best = lambda phi: float(tree(phi, couplings, np)), np.zeros(n)
    for start in (scale * line for scale in scales for line in (*np.eye(n) + 0.1, -np.ones(n))):
        options = {"xatol": 1e-9 * np.max(scales), "fatol": np.inf}
        found = minimize(V, start, method="Nelder-Mead", options=options)
        best = found.x if found.success and V(found.x) < V(best) - 1e-12 * abs(V(best)) else best
    return np.where(np.abs(best) < 1e-7 * np.max(np.abs(best)), 0.0, best)


class Background(tuple):
    """What `Lagrangian.along` gives: the pair `(tree, species)`. Print it for a table."""

    _reader: Reader
    _params: Mapping[str, Any] | None
    _shapes: Mapping[str, Any] | None

    @staticmethod
    def of(reader: Reader, params: Mapping[str, Any] | None) -> "Background":
        """Derive the masses. `params` are needed only for their shapes."""
        shapes: Any = reader.guess_parameters() if params is None else _shapes(params)
        species = (
            _whole_species(reader)
            if shapes is None
            else _species_by_block(reader, reader(shapes).derivation)
        )
        found = Background((_Part(reader, None, lambda d: d.tree), list(species)))
        found._reader, found._params, found._shapes = reader, {} if shapes == {} else params, shapes
        return found

    def table(self, params: Mapping[str, Any] | None = None, vacuum: Any = None) -> str:
        """Each block with its degrees of freedom, its mass and its thermal mass.

        Args:
            params: With them, the table also has numbers: the masses in the vacuum, and Π/T².
            vacuum: By default the deepest minimum of the tree potential that is found.
        """
        params = self._params if params is None else params
        shapes = self._shapes if params is None else _shapes(params)
        if shapes is None:
            return "A theory with arrays among its parameters. Print `.table(params)`."
        reading = self._reader(shapes)
        derivation, names = reading.derivation, reading.derivation.expansion.names
        name = lambda v: names[v - COUPLINGS] if v >= COUPLINGS else f"phi[{v - BACKGROUND}]"
        rows, lines = [["block", "fields", "dof"]], [f"V = {derivation.tree_terms.text(name)}"]
        if params is not None:
            couplings = np.asarray(_couplings(reading, params))
            if vacuum is None:
                vacuum = _tree_vacuum(derivation.tree, couplings, self._reader.n)
            vacuum = np.atleast_1d(np.asarray(vacuum, float))
            rows[0] += [f"mass at {show(vacuum, 6)}", "Pi/T^2"]
        for number, block in enumerate(derivation.blocks, 1):
            members = ", ".join(block.members[:_MOST_MEMBERS]) + ", ..." * (
                len(block.members) > _MOST_MEMBERS
            )
            rows.append([f"{number} {block.kind}", members, str(block.dof)])
            if params is not None:
                rows[-1] += _numbers(block, vacuum, couplings)
            for label, matrix in (("m^2", block.bare), ("Pi/T^2", block.thermal)):
                for i, j in zip(*np.triu_indices(len(matrix))):
                    place = f"[{i},{j}]" * (len(matrix) > 1)
                    lines += [f"{number}: {label}{place} = {matrix[i, j].text(name)}"] * bool(
                        matrix[i, j]
                    )
        return text_table(rows) + "\n\n" + "\n".join(lines)

    def __repr__(self) -> str:
        return self.table()


def _numbers(block: Block, vacuum: np.ndarray, couplings: np.ndarray) -> list[str]:
    """A negative mass stands for a negative square."""
    bare, thermal = (Evaluable(x)(vacuum, couplings, np) for x in (block.bare, block.thermal))
    squares = np.linalg.eigvalsh(bare)
    squares[np.abs(squares) < 1e-7 * (vacuum @ vacuum)] = 0.0
    columns = (np.sign(squares) * np.sqrt(np.abs(squares)) + 0.0, np.diag(thermal).real)
    return [", ".join(show(x, 6) for x in column) for column in columns]
