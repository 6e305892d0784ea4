"""Rewrite a Python `if` that only assigns, so that both its branches are traced in a single run.

Following each `if` both ways (`branches.py`) takes 2ⁿ runs for a loop over n eigenvalues. But

    if abs(m2[i]) < cut:        means        c = abs(m2[i]) < cut
        m2[i] += cut                         m2[i] = where(c, m2[i] + cut, m2[i])

and the right-hand form needs one. It is made from the function's source, if that is at hand and
still compiles to the function's code. The rewritten code calls the functions in `Steps`.

An *unknown* is a placeholder for a value that depends on the fields or T (`variables.py`). A
`Condition` is a plain bool if its truth is known while tracing, and otherwise an unknown.
"""

import ast
import functools
import itertools
import linecache
import operator
import types
import warnings
from collections.abc import Callable, Iterator

import numpy as np

from .arithmetic import where
from .variables import Operand, Unknown, as_unknowns, recording_of

STEPS = "__steps__"  # the name under which rewritten code finds `Steps`
Condition = bool | Unknown
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow"}


class Steps:
    """What rewritten code calls. With known conditions, it does just what the original does."""

    @staticmethod
    def condition(value: Operand) -> Condition:
        """The truth of a value, without asking for it if it is unknown."""
        if isinstance(value, Unknown | np.ndarray) and recording_of(value):
            entry = as_unknowns(value).item()
            return entry if getattr(entry, "is_condition", False) else entry != 0
        return bool(value)

    @staticmethod
    def negation(a: Condition) -> Condition:
        return not a if isinstance(a, bool) else ~a

    @staticmethod
    def both(a: Condition, second: Callable[[], Condition]) -> Condition:
        """`a and second()`."""
        if a is False or (b := second()) is False:
            return False
        return b if a is True else a if b is True else a & b

    @staticmethod
    def choice(holds: Condition, new: Operand, previous: Callable[[], Operand]) -> Operand:
        """The value of a variable after it is set to `new` where a condition `holds`."""
        try:
            old = new if holds is True else previous()
        except (NameError, KeyError):  # The variable is new, and only the other branch can set it.
            return new
        is_scalar = all(isinstance(x, Unknown | complex | float | int) for x in (new, old))
        if is_scalar and old is not new and not (isinstance(new, int) and isinstance(old, int)):
            return where(holds, new, old)
        return new if old is new or holds else old  # An array or a count needs a run of its own.

    @staticmethod
    def update(holds: Condition, name: str, old: Operand, operand: Operand) -> Operand:
        """The value of a variable after `+=` or its like, which changes an array in place."""
        if holds is not True and isinstance(old, np.ndarray):
            old[...] = where(holds, getattr(operator, name)(old, operand), old)
            return old
        if holds is not True and isinstance(old, Unknown | complex | float | int):
            return Steps.choice(holds, getattr(operator, name)(old, operand), lambda: old)
        return getattr(operator, f"i{name}")(old, operand) if holds else old


def _filled(template: str, line: ast.AST, **parts: ast.expr) -> ast.stmt:
    """The statement `template`, with the given expressions in place of their names."""
    texts = {name: f"({ast.unparse(part)})" for name, part in parts.items()}
    statement = ast.parse(template.format(steps=STEPS, **texts)).body[0]
    for node in ast.walk(statement):
        ast.copy_location(node, line)
    return statement


def _condition(test: ast.expr) -> str:
    """Return source that computes `test` without asking Python for the truth of an unknown."""
    negation = lambda text: f"{STEPS}.negation({text})"
    every = lambda texts: functools.reduce(lambda a, b: f"{STEPS}.both({a}, lambda: {b})", texts)
    match test:
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return negation(_condition(operand))
        case ast.BoolOp(op=ast.And(), values=values):
            return every(map(_condition, values))
        case ast.BoolOp(op=ast.Or(), values=values):
            return negation(every(negation(_condition(value)) for value in values))
        case ast.Compare(left=left, ops=ops, comparators=rest) if len(ops) > 1:
            pairs = zip([left, *rest], ops, rest)
            return every(_condition(ast.Compare(a, [op], [b])) for a, op, b in pairs)
    return f"{STEPS}.condition(({ast.unparse(test)}))"


def _only_assigns(statement: ast.stmt) -> bool:
    """Whether a statement does nothing but set variables and entries of arrays."""
    if any(isinstance(node, ast.NamedExpr | ast.Yield) for node in ast.walk(statement)):
        return False
    match statement:
        case ast.If(body=body, orelse=orelse):
            return all(map(_only_assigns, body + orelse))
        case ast.Assign(targets=[target]):
            return isinstance(target, ast.Name | ast.Subscript)
        case ast.AugAssign(target=target, op=op):
            return isinstance(target, ast.Name | ast.Subscript) and type(op) in _OPERATORS
    return isinstance(statement, ast.Pass)


def _appended(statement: ast.If) -> list[ast.stmt] | None:
    """An `if` whose branches each end in `x.append(...)`, as assignments and one `append`."""
    match statement.body[-1:] + statement.orelse[-1:]:
        case [
            ast.Expr(ast.Call(ast.Attribute(attr="append") as first, [yes])),
            ast.Expr(ast.Call(second, [no])),
        ] if ast.dump(first) == ast.dump(second):
            body = [*statement.body[:-1], _filled("__entry__ = {x}", statement, x=yes)]
            orelse = [*statement.orelse[:-1], _filled("__entry__ = {x}", statement, x=no)]
            choice = ast.copy_location(ast.If(statement.test, body, orelse), statement)
            last = _filled("{append}(__entry__)", statement, append=first)
            return [choice, last] if _only_assigns(choice) else None
    return None


class _Rewriter(ast.NodeTransformer):
    """Rewrites the `if`s in all functions of a module."""

    def __init__(self) -> None:
        self._count = itertools.count()

    def _guarded(self, statement: ast.stmt, holds: str) -> Iterator[ast.stmt]:
        """Rewrite `statement` so that it takes effect only where the condition `holds` is true.

        `holds` is source text: the name of the variable with that condition, or "True".
        """
        if isinstance(statement, ast.If):
            test, inner = (f"__if{next(self._count)}__" for _ in range(2))
            source = _condition(statement.test).replace("{", "{{").replace("}", "}}")
            yield _filled(f"{test} = {source}", statement)
            for truth, branch in (
                (test, statement.body),
                (f"{STEPS}.negation({test})", statement.orelse),
            ):
                yield _filled(f"{inner} = {STEPS}.both({holds}, lambda: {truth})", statement)
                block = _filled(f"if {inner} is not False: pass", statement)
                assert isinstance(block, ast.If)
                block.body += [new for old in branch for new in self._guarded(old, inner)]
                yield block
        elif isinstance(statement, ast.Assign):
            template = f"{{x}} = {STEPS}.choice({holds}, {{value}}, lambda: {{x}})"
            yield _filled(template, statement, x=statement.targets[0], value=statement.value)
        elif isinstance(statement, ast.AugAssign):
            name = _OPERATORS[type(statement.op)]
            template = f"{{x}} = {STEPS}.update({holds}, {name!r}, {{x}}, {{value}})"
            yield _filled(template, statement, x=statement.target, value=statement.value)

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        first, *rest = _appended(node) or [node]
        if not _only_assigns(first):
            return self.generic_visit(node)
        return [*self._guarded(first, "True"), *rest]

    def visit_For(self, node: ast.For) -> ast.AST:
        """What follows `if ...: continue` in a loop is that `if`'s other branch."""
        for i, statement in reversed(list(enumerate(node.body))):
            match statement:
                case ast.If(body=[*start, ast.Continue()], orelse=[]):
                    body = start or [ast.copy_location(ast.Pass(), statement)]
                    joined = ast.If(statement.test, body, node.body[i + 1 :])
                    node.body[i:] = [ast.copy_location(joined, statement)]
        return self.generic_visit(node)


def _functions_in(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _functions_in(constant)


@functools.lru_cache(maxsize=64)
def _rewritten_file(source: str, name: str) -> dict[types.CodeType, types.CodeType]:
    """Map the code of each named function that the rewriting changes to its new code."""

    def functions(tree: ast.Module) -> dict[tuple[str, int], types.CodeType]:
        found = _functions_in(compile(tree, name, "exec", dont_inherit=True))
        return {(f.co_name, f.co_firstlineno): f for f in found if f.co_name.isidentifier()}

    try:
        with warnings.catch_warnings(action="ignore"):  # The import has already shown them.
            before = functions(ast.parse(source))
            after = functions(_Rewriter().visit(ast.parse(source)))
    except (SyntaxError, RecursionError):
        return {}
    return {code: after[key] for key, code in before.items() if after.get(key, code) != code}


def rewritten(code: types.CodeType) -> types.CodeType:
    """A function's code with its `if`s rewritten, or the same code if there is nothing to do."""
    source = "".join(linecache.getlines(code.co_filename))
    return _rewritten_file(source, code.co_filename).get(code, code)
