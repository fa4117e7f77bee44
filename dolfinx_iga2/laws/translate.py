"""From a user's UFL energy to a scalar graph whose numbers are run-time parameters."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_iga2.contract.inputs import GRADIENTS, gradients
from dolfinx_iga2.laws.graph import Graph, is_simple_exponent
from dolfinx_iga2.support.arrays import Floats, Ints

_FUNCTIONS = {
    "Sqrt": "sqrt",
    "Exp": "exp",
    "Ln": "log",
    "Abs": "fabs",
    "Atan2": "atan2",
    **{name.title(): name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name.title(): name for name in ("asin", "acos", "atan", "erf")},
}


def count_strains(function: Any, name: str) -> int:
    """How many of F, G, H a function takes: its required positional parameters."""
    if not callable(function) or isinstance(function, Expr):
        raise TypeError(
            f"{name} must be a function of F, (F, G) or (F, G, H), not {type(function).__name__}"
        )
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    parameters = inspect.signature(function).parameters.values()
    count = sum(p.kind in positional and p.default is p.empty for p in parameters)
    if not 1 <= count <= 3:
        raise TypeError(
            f"{name} must take F, (F, G) or (F, G, H) as its required positional parameters, but "
            f"it has {count}. For a built-in material, call it: iga.materials.mooney_rivlin()"
        )
    return count


def _misnamed_strains(function: Any, name: str) -> str:
    """Empty, unless a required parameter is named otherwise than the gradient that it gets."""
    names = list(inspect.signature(function).parameters)[: count_strains(function, name)]
    for own, gradient in list(zip(names, GRADIENTS))[1:]:
        if own != gradient.name:
            return (
                f"{name} gets the tensor {gradient.name}, a higher gradient of the deformation, as "
                f"its parameter {own}. If {own} is a material parameter, give it a default value, "
                "bind it with functools.partial by keyword, or use a fem.Constant"
            )
    return ""


@functools.cache
def _domain(dim: int) -> ufl.Mesh:
    cell = {2: "triangle", 3: "tetrahedron"}[dim]
    return ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(dim,)))


class _Strain(ufl.Coefficient):
    def evaluate(self, *_: Any, **__: Any) -> Any:
        # UFL's own version recurses without end when math.log or float meets a strain.
        raise TypeError("a strain has no numerical value: use UFL's functions, such as ufl.ln")


class Translation:
    """An energy as a canonical `program`. Its inputs are the entries of the packed strain."""

    def __init__(self, energy: Callable[..., Any], dim: int, name: str = "energy") -> None:
        self._graph, self._dim, self._name = Graph(), dim, name
        self._leaves: dict[Expr, Ints] = {}
        self._numbers: list[float] = []
        self._constants: dict[fem.Constant, tuple[Expr, slice]] = {}
        strains = [self._strain(rank + 1) for rank in range(count_strains(energy, name))]
        try:
            value = self._checked(energy(*map(ufl.variable, strains)))
        except (TypeError, AttributeError, ValueError, IndexError) as error:
            if advice := _misnamed_strains(energy, name):
                kind = ValueError if isinstance(error, ValueError) else TypeError
                raise kind(f"{advice}. As it is, it fails: {error}") from error
            if isinstance(error, TypeError | AttributeError):
                error.add_note(f"{name} gets UFL tensors: write it in UFL, not with math or NumPy.")
            raise
        scale, expression = self._peel_scale(value)
        expression = self._parameter(scale) * self._without_numbers(expression)
        # Expanding derivatives recurses, which a long sum would not survive.
        has_diff = has_type(expression, classes.Derivative)
        root = int(
            self._scalars((expand_derivatives if has_diff else apply_algebra_lowering)(expression))
        )
        self.program, self._order = self._graph.canonical(root)
        if not any(entry[0] == "input" for entry in self.program):
            raise ValueError(f"{name} does not depend on the deformation; a void is written None")

    def parameters(self) -> Floats:
        """The program's parameters, with each `fem.Constant` at its current value."""
        values = np.array(self._numbers)
        for constant, (_, place) in self._constants.items():
            values[place] = np.ravel(constant.value)
        return values[self._order]

    def _strain(self, rank: int) -> Expr:
        dim, domain = self._dim, _domain(self._dim)
        element = basix.ufl.element("P", domain.ufl_cell().cellname, 4, shape=(dim,) * (rank + 1))
        strain = _Strain(ufl.FunctionSpace(domain, element))
        inputs = gradients(dim, rank).places[GRADIENTS[rank - 1].name]
        self._leaves[strain] = _each(lambda k: self._graph.node("input", k), inputs)
        return strain

    def _checked(self, value: Any) -> Expr:
        if isinstance(value, int | float):
            value = ufl.as_ufl(value)
        if not isinstance(value, Expr):
            raise TypeError(
                f"{self._name} must return a scalar UFL expression, without a measure, not "
                f"{type(value).__name__}"
            )
        if value.ufl_shape or value.ufl_free_indices:
            raise ValueError(
                f"{self._name} must return a scalar, but its result has shape {value.ufl_shape} "
                f"and {len(value.ufl_free_indices)} free indices; contract it with ufl.inner"
            )
        return value

    @staticmethod
    def _peel_scale(expression: Expr) -> tuple[float, Expr]:
        """Split off leading factors, so that Ψ and 1e-6 Ψ are one program."""
        scale = 1.0
        while isinstance(expression, classes.Product):
            number, other = sorted(expression.ufl_operands, key=lambda o: not _is_number(o))
            if not _is_number(number):
                break
            scale, expression = scale * float(number), other
        return scale, expression

    def _parameter(self, values: Any) -> Expr:
        values = np.asarray(values, dtype=float)
        symbol = ufl.Constant(_domain(self._dim), values.shape)
        places = len(self._numbers) + np.arange(values.size).reshape(values.shape)
        self._leaves[symbol] = _each(lambda k: self._graph.node("parameter", k), places)
        self._numbers.extend(values.ravel().tolist())
        return symbol

    def _without_numbers(self, expression: Expr) -> Expr:
        """Give every use of a number a parameter of its own, before UFL can merge equal ones."""
        rebuilt: dict[int, Expr] = {}
        stack = [expression]
        while stack:
            node = stack[-1]
            pending = [operand for operand in node.ufl_operands if id(operand) not in rebuilt]
            if pending:
                stack.extend(pending)
            elif id(stack.pop()) not in rebuilt:
                operands = [
                    self._parameter(float(operand))
                    if _is_tunable(node, position)
                    else rebuilt[id(operand)]
                    for position, operand in enumerate(node.ufl_operands)
                ]
                rebuilt[id(node)] = (
                    node._ufl_expr_reconstruct_(*operands) if operands else self._terminal(node)
                )
        return rebuilt[id(expression)]

    def _terminal(self, terminal: Expr) -> Expr:
        if isinstance(terminal, fem.Constant):
            if terminal not in self._constants:
                start, symbol = len(self._numbers), self._parameter(terminal.value)
                self._constants[terminal] = (symbol, slice(start, len(self._numbers)))
            return self._constants[terminal][0]
        foreign = classes.FormArgument | classes.GeometricQuantity | classes.Constant
        if isinstance(terminal, foreign) and terminal not in self._leaves:
            raise ValueError(
                f"{self._name} uses a {type(terminal).__name__}, but may depend only on its "
                "arguments, numbers and fem.Constant. Vary the material in space with phases"
            )
        return terminal

    def _scalars(self, expression: Expr) -> Ints:
        """Each node becomes an array of graph nodes: its shape's axes, then its free indices'."""
        arrays: dict[Expr, Ints] = {}
        for node in unique_post_traversal(expression):
            if not isinstance(node, classes.MultiIndex | classes.Label):
                arrays[node] = np.asarray(self._array(node, arrays))
        return arrays[expression]

    def _array(self, node: Expr, arrays: dict[Expr, Ints]) -> Any:
        g, operands = self._graph, node.ufl_operands
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        match node:
            case classes.Coefficient() | classes.Constant():
                return self._leaves[node]
            case classes.Zero():
                return np.full(node.ufl_shape + node.ufl_index_dimensions, g.zero)
            case classes.RealValue():
                return g.number(float(node))
            case classes.Identity():
                return np.where(np.eye(node.ufl_shape[0]), g.one, g.zero)
            case classes.PermutationSymbol():
                entries = itertools.product(*map(range, node.ufl_shape))
                return np.reshape([g.number(float(node[e])) for e in entries], node.ufl_shape)
            case classes.Variable() | classes.Conj() | classes.Real():
                return arrays[operands[0]]
            case classes.ListTensor():
                return np.stack([arrays[operand] for operand in operands])
            case classes.Indexed():
                tensor, indices = operands
                fixed = [
                    int(i) if isinstance(i, classes.FixedIndex) else slice(None) for i in indices
                ]
                labels = [i.count() for i in indices if isinstance(i, classes.Index)]
                kept = arrays[tensor][(*fixed, ...)]
                return _arrange(kept, [*labels, *tensor.ufl_free_indices], free)
            case classes.ComponentTensor():
                scalar, indices = operands
                labels = [index.count() for index in indices]
                return _arrange(arrays[scalar], scalar.ufl_free_indices, [*labels, *free])
            case classes.IndexSum():
                term, (index,) = operands
                axis = len(term.ufl_shape) + term.ufl_free_indices.index(index.count())
                terms = np.moveaxis(arrays[term], axis, 0)
                return functools.reduce(functools.partial(_each, g.add), terms)
            case classes.Product() | classes.Division():
                aligned = [_arrange(arrays[o], o.ufl_free_indices, free) for o in operands]
                return _each(g.mul if isinstance(node, classes.Product) else g.div, *aligned)
        return _each(self._operation(type(node).__name__), *(arrays[o] for o in operands))

    def _operation(self, name: str) -> Callable[..., int]:
        g = self._graph
        if name in _FUNCTIONS:
            return functools.partial(g.node, _FUNCTIONS[name])
        operations: dict[str, Callable[..., int]] = {
            "Sum": g.add,
            "Power": g.power,
            "Conditional": g.select,
            "MinValue": lambda a, b: g.select(g.node("less", a, b), a, b),
            "MaxValue": lambda a, b: g.select(g.node("less", b, a), a, b),
            "LT": lambda a, b: g.node("less", a, b),
            "GT": lambda a, b: g.node("less", b, a),
            "LE": lambda a, b: g.node("less_equal", a, b),
            "GE": lambda a, b: g.node("less_equal", b, a),
            "EQ": lambda a, b: g.node("equal", a, b),
            "NE": lambda a, b: g.sub(g.one, g.node("equal", a, b)),
            "AndCondition": g.mul,
            "OrCondition": lambda a, b: g.select(a, g.one, b),
            "NotCondition": lambda a: g.sub(g.one, a),
        }
        if name not in operations:
            remedy = "take G, the gradient of F, as an argument" if name == "Grad" else "avoid it"
            raise ValueError(
                f"{self._name} uses the UFL operator {name}, which the kernels lack: {remedy}"
            )
        return operations[name]


def _is_number(expression: Expr) -> bool:
    scalar_zero = isinstance(expression, classes.Zero) and not expression.ufl_free_indices
    return isinstance(expression, classes.RealValue) or (scalar_zero and not expression.ufl_shape)


def _is_tunable(parent: Expr, position: int) -> bool:
    """Whether an operand is a number that might differ in another phase."""
    operand = parent.ufl_operands[position]
    if not _is_number(operand) or isinstance(parent, classes.BesselFunction):
        return False
    if isinstance(parent, classes.ListTensor):
        return all(map(_is_number, parent.ufl_operands)) or float(operand) != 0
    if isinstance(parent, classes.Power) and position == 1:
        return not is_simple_exponent(float(operand))
    # UFL writes a - b as a + (-1) b.
    minus = isinstance(operand, classes.IntValue) and isinstance(parent, classes.Product)
    return float(operand) != 0 and not (minus and int(operand) == -1)


def _each(function: Callable[..., int], *arrays: Any) -> Ints:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=np.int64)


def _arrange(array: Ints, labels: Any, wanted: Any) -> Ints:
    """Put labelled axes in the wanted order: repeated labels give diagonals, new ones length 1."""
    present = [label for label in wanted if label in labels]
    view = np.einsum(array, [present.index(label) for label in labels], range(len(present)))
    return np.expand_dims(view, tuple(k for k, label in enumerate(wanted) if label not in labels))
