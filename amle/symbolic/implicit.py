"""Variables z that equations g(z, v) = 0 define, eliminated inside tapes so that they become functions of the rest.

The equations are split into blocks that can be solved one after another. A tape finds each block's root z* and the
inverse M of its Jacobian there (see `newton`), and then goes on to its outputs.

Derivatives come from chord steps,  z <- z - M (g(z, v) - c),  taken in symbols from z*, with z*, M and c = g(z*, v)
held constant. They leave the value at z*, and each makes one more order of derivative in v exact.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Mask
from amle.symbolic import tape
from amle.symbolic.graphs import column, nodes
from amle.symbolic.newton import DAMPED, rows_of
from amle.symbolic.tape import Tape


class Variable(NamedTuple):
    symbol: ca.SX
    start: ca.SX | float  # of Newton's method
    lower: float
    upper: float
    typical: float  # its size, to within some decades

    @classmethod
    def guessed(cls, symbol: ca.SX, guess: float | None, lower: float, upper: float) -> "Variable":
        if guess is None and lower < 1 < upper:
            guess = 1.0
        elif guess is None:
            low = lower if math.isfinite(lower) else upper - 2 * max(abs(upper), 1)
            high = upper if math.isfinite(upper) else lower + 2 * max(abs(lower), 1)
            guess = (low + high) / 2
        return cls(symbol, guess, lower, upper, abs(guess) or 1.0)


class Block:
    """Equations that must be solved together. `variables` and `equations` are their numbers in the whole set."""

    def __init__(self, roots: "Roots", variables: list[int], equations: list[int]) -> None:
        self.variables = variables
        self.equations = equations
        self.unknowns = [roots.variables[k] for k in variables]
        self.size = len(variables)
        self.z = roots.symbols[variables]
        self.residuals = roots.residuals[equations]
        self.jacobian = ca.jacobian(self.residuals, self.z)
        self.inverse = ca.SX.sym("inverse", self.size, self.size)
        self.at_root = ca.SX.sym("at_root", self.size)


class Roots:
    """As many `residuals` as `variables`. Each variable must have an equation of its own to be matched with."""

    def __init__(self, variables: Sequence[Variable], residuals: ca.SX) -> None:
        self.variables = list(variables)
        self.symbols = column(variable.symbol for variable in variables)
        self.residuals = ca.densify(residuals)

    def starting_at(self, starts: ca.SX) -> "Roots":
        return Roots([variable._replace(start=starts[k]) for k, variable in enumerate(self.variables)], self.residuals)

    @cached_property
    def blocks(self) -> list[Block]:
        """Each uses only its own variables and those of earlier blocks."""
        if not self.variables:
            return []
        written = incidence(self.residuals, self.symbols)
        count, rows, columns, row_ends, column_ends, *_ = ca.sparsify(ca.DM(1.0 * written)).sparsity().btf()
        found = []
        for k in range(count):
            variables = sorted(columns[column_ends[k] : column_ends[k + 1]])
            found.append(Block(self, variables, sorted(rows[row_ends[k] : row_ends[k + 1]])))
        return found

    def needed_by(self, expressions: ca.SX) -> list[Block]:
        """The blocks that must be solved before these expressions have a value."""
        needed: list[Block] = []
        written = _written_in(expressions) if self.blocks else set()
        for block in reversed(self.blocks):
            if written & _written_in(ca.vertcat(block.z, ca.vec(block.inverse))):
                needed.insert(0, block)
                written |= _written_in(block.residuals)
        return needed

    def with_equations(self, expressions: ca.SX) -> ca.SX:
        """The expressions, and then the residuals that they need: all that is evaluated for their sake."""
        return ca.vertcat(expressions, *(block.residuals for block in self.needed_by(expressions)))

    def sizes(self) -> ca.SX:
        """How much each residual would change if its terms, or its variables, doubled."""
        return cancelling_terms(self.residuals) + ca.fabs(ca.jacobian(self.residuals, self.symbols)) @ ca.fabs(
            self.symbols
        )

    def followed(self, expressions: ca.SX, order: int) -> ca.SX:
        """The expressions, in a form whose derivatives up to this order allow for the movement of the roots."""
        solved = ca.SX(0, 1)
        moving = ca.SX(0, 1)
        for block in self.needed_by(expressions):
            solved = ca.vertcat(solved, block.z)
            z = block.z
            for _ in range(order):
                residuals = ca.substitute(block.residuals, solved, ca.vertcat(moving, z))
                z = z - block.inverse @ (residuals - block.at_root)
            moving = ca.vertcat(moving, z)
        return ca.substitute(expressions, solved, moving) if solved.numel() else expressions

    def jacobian(self, expressions: ca.SX, symbols: ca.SX) -> ca.SX:
        """By the implicit function theorem, as a plain expression in z that can itself be `followed`."""
        direct = ca.jacobian(expressions, symbols)
        if not self.needed_by(expressions):
            return direct
        movement = ca.solve(ca.jacobian(self.residuals, self.symbols), ca.jacobian(self.residuals, symbols))
        return direct - ca.jacobian(expressions, self.symbols) @ movement

    def solution(self, expressions: ca.SX) -> ca.SX:
        """The symbols whose values these expressions, and their derivatives, need from Newton's method."""
        return column(ca.vertcat(block.z, ca.vec(block.inverse)) for block in self.needed_by(expressions))

    def closed(self, outputs: ca.SX) -> ca.SX:
        """Derivatives of what was `followed`, with each constant c written out, now that it need not be held."""
        if not self.variables:
            return outputs
        at_roots = column(block.at_root for block in self.blocks)
        return ca.substitute(outputs, at_roots, column(block.residuals for block in self.blocks))

    def record(self, point: ca.SX, parameters: ca.SX, outputs: ca.SX, *, guarded: bool = False) -> Tape:
        """As `tape.record`, for outputs that may hold the variables, or be derivatives of what was `followed`."""
        if not self.variables:
            return tape.record(point, parameters, outputs, guarded=guarded)
        outputs = self.closed(outputs)
        joined = _JoinedTape(point, parameters)
        for block in self.needed_by(outputs):
            joined.solve(block)
        return joined.ending_in(outputs, guarded)


NO_ROOTS = Roots([], ca.SX(0, 1))


def _written_in(expressions: ca.SX) -> set[int]:
    return {symbol.element_hash() for symbol in ca.symvar(expressions)}


def incidence(expressions: ca.SX, symbols: ca.SX) -> Mask:
    """Which symbols (columns) are written in each expression, even where it has no slope in them."""
    found = np.zeros((expressions.numel(), symbols.numel()), dtype=bool)
    keys = [symbol.element_hash() for symbol in symbols.nonzeros()]
    for k in range(expressions.numel()):
        used = _written_in(expressions[k])
        found[k] = [key in used for key in keys]
    return found


def cancelling_terms(residuals: ca.SX) -> ca.SX:
    """For each residual, what its size would be if nothing in it cancelled. Its rounding error is in proportion."""
    sizes: dict[int, ca.SX] = {}
    for node in nodes(residuals.nonzeros()):
        operands = [sizes[node.dep(k).element_hash()] for k in range(node.n_dep())]
        if node.op() in (ca.OP_ADD, ca.OP_SUB):
            size = operands[0] + operands[1]
        elif node.op() == ca.OP_MUL:
            size = operands[0] * operands[1]
        elif node.op() == ca.OP_DIV:
            size = operands[0] / ca.fabs(node.dep(1))
        elif node.op() == ca.OP_NEG:
            size = operands[0]
        else:
            size = ca.fabs(node)
        sizes[node.element_hash()] = size
    return column(sizes[residual.element_hash()] for residual in residuals.nonzeros())


class _JoinedTape:
    """Tapes laid end to end. The blocks' registers come first, and each piece has its own above those so far."""

    def __init__(self, point: ca.SX, parameters: ca.SX) -> None:
        self._point = point
        self._parameters = parameters
        self._code: list[list[int]] = []
        self._constants: list[float] = []
        self._kept = ca.SX(0, 1)  # the symbols whose values stay in registers
        self._places: list[int] = []  # those registers
        self._first_free = 0
        self._registers = 0

    def solve(self, block: Block) -> None:
        rows = rows_of(self._first_free, block.size)
        self._first_free = rows.end
        start = column(unknown.start for unknown in block.unknowns)
        self._append(ca.densify(ca.vertcat(start, start, DAMPED, 0)), rows.root)
        self._keep(block.z, rows.root)
        loop = len(self._code)
        needed = ca.vertcat(block.residuals, cancelling_terms(block.residuals), ca.vec(block.jacobian.T))
        self._append(ca.densify(needed), rows.residual)
        self._code.append([tape.NEWTON, rows.root, len(self._constants), loop])
        self._constants.append(block.size)
        for limit in ("lower", "upper", "typical"):
            self._constants += [getattr(unknown, limit) for unknown in block.unknowns]
        self._keep(ca.vec(block.inverse.T), rows.inverse)

    def ending_in(self, outputs: ca.SX, guarded: bool) -> Tape:
        self._append(outputs, None, guarded)
        code = np.array(self._code, dtype=np.int32).reshape(-1, 4)
        return Tape(code, np.array(self._constants, dtype=float), self._registers, outputs.numel(), solves=True)

    def _keep(self, symbols: ca.SX, first: int) -> None:
        self._kept = ca.vertcat(self._kept, symbols)
        self._places += range(first, first + symbols.numel())

    def _append(self, outputs: ca.SX, into: int | None, guarded: bool = True) -> None:
        """A piece that puts its outputs in the registers from `into` on or, with None, gives them out."""
        piece = tape.record(ca.vertcat(self._point, self._kept), self._parameters, outputs, guarded=guarded)
        shift = self._first_free
        width = self._point.numel()
        for operation, to, a, b in piece.code.tolist():
            if operation == tape.OUTPUT:
                row = [operation, to, a + shift, 0] if into is None else [tape.COPY, into + to, a + shift, 0]
            elif operation == tape.POINT and a >= width:
                row = [tape.COPY, to + shift, self._places[a - width], 0]
            elif operation == tape.CONST:
                row = [operation, to + shift, a + len(self._constants), 0]
            elif operation in (tape.POINT, tape.PARAMETER):
                row = [operation, to + shift, a, 0]
            else:
                row = [operation, to + shift, a + shift, b + shift]
            self._code.append(row)
        self._constants += piece.constants.tolist()
        self._registers = max(self._registers, shift + piece.registers)
