"""A model's equations in MathML, which browsers typeset with no script and no network."""

import html
import re
import unicodedata
from collections import Counter
from itertools import count

import casadi as ca

from amle.symbolic.graphs import nodes
from amle.symbolic.parts import Declaration, State
from amle.symbolic.printing import ATOM, POWER, PRODUCT, SUM, TEST, Term
from amle.symbolic.tape import operation_name

MOST_EQUATIONS = 40  # beyond these sizes, plain text is easier to read
MOST_NODES = 1500
LONG_TERM = 8  # a repeated term with more symbols and numbers than this is given a name

_SIGNS = {"add": "+", "sub": "−", "lt": "&lt;", "le": "≤", "eq": "=", "ne": "≠", "and": "∧", "or": "∨"}  # noqa: RUF001
_MINUS = f"<mo>{_SIGNS['sub']}</mo>"
_FUNCTIONS = {"log": "ln", "fmin": "min", "fmax": "max", "fmod": "mod"}


def equations(parts: Declaration) -> str:
    """A block for each balance, jump, algebraic equation and output; nothing for a model that would not suit."""
    roots = [state.equation for state in parts.shown_states] + [output.expression for output in parts.outputs]
    roots += [*parts.equations, *(jump.value for jump in parts.jumps)]
    is_learned = parts.unlearned or any(part.learned for part in parts.states) or any(x.learned for x in parts.outputs)
    if is_learned or len(roots) > MOST_EQUATIONS or len(nodes(roots)) > MOST_NODES:
        return ""
    show = _Typesetter(roots, {part.name for part in parts.variables})
    lines = [_balance(state, parts.has_rates, show) for state in parts.shown_states]
    lines += [f"<mn>0</mn><mo>=</mo>{show(residual)}" for residual in parts.equations]
    lines += [f"{_name(jump.state)}<mo>←</mo>{show(jump.value)}" for jump in parts.jumps]
    for output in parts.outputs:
        error = f"<msub><mi>ε</mi>{_text(output.name)}</msub>"
        value = show.term(output.expression)
        if output.law.is_logarithmic:
            noisy = f"{_bracketed(value, PRODUCT)}<mo>⋅</mo><msup><mi>e</mi>{error}</msup>"
        else:
            noisy = f"{value.text}<mo>+</mo>{error}"
        lines.append(f"<msub><mi>y</mi>{_text(output.name)}</msub><mo>=</mo>{noisy}")
    return "".join(f'<math display="block"><mrow>{line}</mrow></math>' for line in [*lines, *show.definitions])


def _balance(state: State, is_rate: bool, show: "_Typesetter") -> str:
    name = _name(state.name)
    d = '<mi mathvariant="normal">d</mi>'
    left = f"<mfrac><mrow>{d}{name}</mrow><mrow>{d}<mi>t</mi></mrow></mfrac>"
    if not is_rate:
        left = f"<msup>{name}<mo>+</mo></msup>"
    is_exact = isinstance(state.noise, ca.SX) and state.noise.is_zero()
    disturbance = "" if is_exact else f"<mo>+</mo><msub><mi>η</mi>{_text(state.name)}</msub>"
    return f"{left}<mo>=</mo>{show(state.equation)}{disturbance}"


class _Typesetter:
    """Long terms that recur get names, whose `definitions` gather as it goes."""

    def __init__(self, roots: list[ca.SX], taken: set[str]) -> None:
        self._uses = Counter(node.dep(k).element_hash() for node in nodes(roots) for k in range(node.n_dep()))
        self._terms: dict[int, Term] = {}
        self._names = (f"z{k}" for k in count(1) if f"z{k}" not in taken)
        self.definitions: list[str] = []

    def __call__(self, expression: ca.SX) -> str:
        return self.term(expression).text

    def term(self, expression: ca.SX) -> Term:
        for node in nodes([expression]):
            if node.element_hash() not in self._terms:
                self._terms[node.element_hash()] = self._of_node(node)
        return self._terms[expression.element_hash()]

    def _of_node(self, node: ca.SX) -> Term:
        if node.is_constant():
            return _number(float(node))
        if node.is_symbolic():
            return Term(_name(node.name()), ATOM)
        operands = [self._terms[node.dep(k).element_hash()] for k in range(node.n_dep())]
        term = _operation(operation_name(node.op()), operands)
        if self._uses[node.element_hash()] > 1 and len(re.findall("<m[in]>", term.text)) > LONG_TERM:
            name = _name(next(self._names))
            self.definitions.append(f"{name}<mo>=</mo>{term.text}")
            return Term(name, ATOM)
        return term


def _operation(name: str, operands: list[Term]) -> Term:
    # CasADi has operations of its own for x^2, 2*x and 1/x.
    if name == "sq":
        return _operation("pow", [operands[0], _number(2)])
    if name in ("twice", "inv"):
        return (
            _operation("mul", [_number(2), *operands])
            if name == "twice"
            else _operation("div", [_number(1), *operands])
        )
    first, last = operands[0], operands[-1]
    is_signed = last.text.startswith(_MINUS)  # two signs must not meet
    if name == "neg":
        return Term(_MINUS + _bracketed(first, ATOM if is_signed else PRODUCT), PRODUCT)
    if name == "mul":
        return Term(
            f"{_bracketed(first, PRODUCT)}<mo>⋅</mo>{_bracketed(last, ATOM if is_signed else PRODUCT)}", PRODUCT
        )
    if name == "div":
        return Term(f"<mfrac><mrow>{first.text}</mrow><mrow>{last.text}</mrow></mfrac>", POWER)
    if name in ("pow", "constpow"):
        return Term(f"<msup><mrow>{_bracketed(first, ATOM)}</mrow><mrow>{last.text}</mrow></msup>", POWER)
    if name in ("add", "sub"):
        right = _bracketed(last, ATOM if is_signed else SUM if name == "add" else PRODUCT)
        return Term(f"{_bracketed(first, SUM)}<mo>{_SIGNS[name]}</mo>{right}", SUM)
    if name in _SIGNS:
        return Term(f"{_bracketed(first, SUM)}<mo>{_SIGNS[name]}</mo>{_bracketed(last, SUM)}", TEST)
    if name == "sqrt":
        return Term(f"<msqrt>{first.text}</msqrt>", ATOM)
    if name == "fabs":
        return Term(f"<mrow><mo>|</mo>{first.text}<mo>|</mo></mrow>", ATOM)
    if name == "if_else_zero":  # Iverson's bracket is 1 where its test holds, and 0 elsewhere
        return _operation("mul", [Term(f"<mrow><mo>[</mo>{first.text}<mo>]</mo></mrow>", ATOM), last])
    arguments = Term("<mo>,</mo>".join(operand.text for operand in operands), TEST)
    return Term(f"<mi>{_FUNCTIONS.get(name, name)}</mi>{_bracketed(arguments, ATOM)}", POWER)


def _bracketed(term: Term, least_binding: int) -> str:
    if term.binding >= least_binding:
        return term.text
    bracket = "<mo>" if "<mfrac>" in term.text else '<mo stretchy="false">'
    return f"<mrow>{bracket}(</mo>{term.text}{bracket})</mo></mrow>"


def _number(value: float) -> Term:
    digits, _, exponent = f"{abs(value):.6g}".partition("e")
    text = f"<mn>{digits}</mn>"
    if exponent:
        text += f"<mo>⋅</mo><msup><mn>10</mn><mrow>{_number(int(exponent)).text}</mrow></msup>"
    return Term(_MINUS * (value < 0) + text, PRODUCT if value < 0 or exponent else ATOM)


def _name(name: str) -> str:
    """As it would be written by hand: k1 and mu_max get subscripts, and mu its Greek letter."""
    match = re.fullmatch(r"([A-Za-z]+)(?:_(\w+)|(\d+))?", name)
    if match is None:
        return _text(name)
    stem = f"<mi>{_greek(match[1])}</mi>"
    return f"<msub>{stem}{_text(match[2] or match[3])}</msub>" if match[2] or match[3] else stem


def _greek(word: str) -> str:
    size = "SMALL" if word.islower() else "CAPITAL"
    try:
        return unicodedata.lookup(f"GREEK {size} LETTER {word.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        return word


def _text(name: str) -> str:
    return f"<mtext>{html.escape(name)}</mtext>"
