"""Straight-line C for an energy, its gradient and its Hessian, on several points at once.

Only operation names from a fixed set, integers and floats are written: nothing a user typed.
"""

import math
from pathlib import Path

from dolfinx_iga2.laws.differentiate import PIECEWISE_CONSTANT, directional, gradient
from dolfinx_iga2.laws.graph import Graph, Node
from dolfinx_iga2.support.build import c_source

UNARY = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf")
BINARY = ("pow", "atan2")
_INFIX = {"add": "{} + {}", "mul": "{} * {}", "neg": "-{}", "reciprocal": "1.0 / {}"}
_WEIGHT = -1


def point_kernel(program: list[Node], inputs: int) -> str:
    """C with these symbols, where z and out hold one entry every `stride` vectors:

    - `prepare(raw, p)` computes the `num_prepared` values that depend on parameters alone;
    - `first` gives weight × (Ψ, ∂Ψ/∂z);
    - `second` gives the `num_entries` distinct non-zeros of weight × ∂²Ψ/∂z², entry (i, j) at
      `slots[i][j]`, or -1 if it is always zero;
    - `conditions` gives `num_conditions` values that tell which branches a point takes;
    - `is_quadratic` says whether `second` is the same for every z.
    """
    g = Graph()
    energy = g.mul(g.node("input", _WEIGHT), g.replay(program))
    variables = [g.node("input", k) for k in range(inputs)]
    slopes = gradient(g, energy, variables)
    entries: dict[int, int] = {}
    slots = [[-1] * inputs for _ in range(inputs)]
    # Higher gradients come last and enter few nodes, so their sweeps are the cheap ones.
    for j, variable in enumerate(variables):
        for i, node in enumerate(directional(g, slopes[: j + 1], variable)):
            if node != g.zero:
                slots[i][j] = slots[j][i] = entries.setdefault(node, len(entries))

    everything = g.ancestry([energy, *slopes, *entries])
    varying: set[int] = set()
    for node in everything:
        if g.nodes[node][0] == "input" or not varying.isdisjoint(g.operands(node)):
            varying.add(node)
    conditions = [n for n in everything if n in varying and g.nodes[n][0] in PIECEWISE_CONSTANT]
    needed = [energy, *slopes, *entries, *(o for node in sorted(varying) for o in g.operands(node))]
    fixed = list(dict.fromkeys(n for n in needed if n not in varying and g.value(n) is None))
    prepared = {node: f"splat(p[{k}])" for k, node in enumerate(fixed)}

    leaves = (g.nodes[node] for node in g.ancestry(entries))
    is_quadratic = all(leaf[0] != "input" or leaf[1] == _WEIGHT for leaf in leaves)

    used = {g.nodes[node][0] for node in everything}
    signature = "(const vec *z, vec weight, const double *p, vec *restrict out, intptr_t stride)"
    return "\n".join(
        [
            c_source(Path(__file__).with_name("point.h")),
            # An energy that is quadratic, or has no parameter, leaves some of them unused.
            '#pragma GCC diagnostic ignored "-Wunused-parameter"',
            *(f"UNARY({name})" for name in UNARY if name in used),
            *(f"BINARY({name})" for name in BINARY if name in used),
            f"const int num_prepared = {len(fixed)}, num_entries = {len(entries)};",
            f"const int num_conditions = {len(conditions)}, is_quadratic = {is_quadratic:d};",
            f"const int slots[] = {{{', '.join(str(slot) for row in slots for slot in row)}}};",
            "void prepare(const double *raw, double *p)",
            _body(g, fixed, {}, "p[{k}] = ({value})[0];"),
            f"void first{signature}",
            _body(g, [energy, *slopes], prepared, "out[{k} * stride] = {value};"),
            f"void conditions{signature}",
            _body(g, conditions, prepared, "out[{k} * stride] = {value};"),
            f"void second{signature}",
            _body(g, list(entries), prepared, "*out = {value}; out += stride;"),
        ]
    )


def _body(g: Graph, outputs: list[int], known: dict[int, str], store: str) -> str:
    names, lines = dict(known), ["{"]
    for k, output in enumerate(outputs):
        stack = [output]
        while stack:
            node = stack[-1]
            missing = [] if node in names else [o for o in g.operands(node) if o not in names]
            if missing:
                stack.extend(reversed(missing))
            elif stack.pop() not in names:
                value = _expression(g.nodes[node], [names[o] for o in g.operands(node)])
                lines.append(f"const vec v{node} = {value};")
                names[node] = f"v{node}"
        lines.append(store.format(k=k, value=names[output]))
    return "\n".join([*lines, "}"])


def _expression(entry: Node, operands: list[str]) -> str:
    name = entry[0]
    if name == "number":
        return f"splat({float(entry[1]).hex() if math.isfinite(entry[1]) else 'NAN'})"
    if name == "input":
        return "weight" if entry[1] == _WEIGHT else f"z[{entry[1]:d} * stride]"
    if name == "parameter":
        return f"splat(raw[{entry[1]:d}])"
    return _INFIX[name].format(*operands) if name in _INFIX else f"op_{name}({', '.join(operands)})"
