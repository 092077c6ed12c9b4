"""Expressions as data that one compiled interpreter runs, so a new model needs no compilation.

A tape is CasADi's instruction list for a function of a point and of the parameters. The interpreter takes
each instruction over a block of points, which spreads the cost of decoding it.
"""

import math
from typing import NamedTuple

import casadi as ca
import numpy as np

from amle.arrays import Floats, Ints
from amle.compiling import helper, in_place
from amle.errors import ModelError
from amle.symbolic.newton import newton_step

BLOCK = 128  # points a pass: the registers of a typical model then stay in the first-level cache

# Our own numbering, which compiled kernels can rely on whatever CasADi's version.
POINT, PARAMETER, CONST, OUTPUT, ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, GUARDED_MUL, GUARDED_DIV = range(14)
EXP, LOG, SQRT, POW, SIN, COS, TAN, TANH, FMIN, FMAX, LT, LE, EQ, NE, NOT, AND, OR = range(14, 31)
IF_ELSE_ZERO, FABS, SIGN, COPYSIGN, FLOOR, CEIL, FMOD, ASIN, ACOS, ATAN, ATAN2, SINH, COSH = range(31, 44)
ASINH, ACOSH, ATANH, ERF, LOG1P, EXPM1, HYPOT, ASSIGN = range(44, 52)
CONSTPOW = POW
COPY, NEWTON = range(52, 54)  # these join tapes into one that solves equations; see `implicit`

OPERATIONS = (
    "add sub mul div neg sq twice inv exp log sqrt pow constpow sin cos tan tanh fmin fmax lt le eq ne not "
    "and or if_else_zero fabs sign copysign floor ceil fmod asin acos atan atan2 sinh cosh asinh acosh atanh "
    "erf log1p expm1 hypot assign"
)
NAME_OF = {getattr(ca, f"OP_{name.upper()}"): name for name in OPERATIONS.split()}


class Tape(NamedTuple):
    code: Ints  # (instructions, 4): operation, target, first operand, second operand
    constants: Floats
    registers: int
    width: int  # outputs at each point
    solves: bool | None = None  # whether it has NEWTON. With None, kernels are compiled without Newton's method.


def operation_name(operation: int) -> str:
    """The name of a CasADi operation that tapes and saved models can hold."""
    if operation not in NAME_OF:
        name = next(key[3:].lower() for key in dir(ca) if key[:3] == "OP_" and getattr(ca, key) == operation)
        raise ModelError(
            f"The model uses CasADi's {name!r} operation, which amle cannot evaluate. "
            "Write it with arithmetic, exp, log, fmin, fmax and where."
        )
    return NAME_OF[operation]


def record(point: ca.SX, parameters: ca.SX, outputs: ca.SX, *, guarded: bool = False) -> Tape:
    """The tape of a column of outputs.

    With `guarded`, zero times anything is zero, as is zero over anything. Derivatives need this: the chain
    rule makes 0 * inf of `sqrt(fmax(x, 0))` below zero, and of `u**b` at u = 0.
    """
    function = ca.Function("tape", [point, parameters], [outputs], {"cse": True})
    place = outputs.sparsity().row()
    code: list[tuple[int, int, int, int]] = []
    constants: list[float] = []
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        into, source = function.instruction_output(k), function.instruction_input(k)
        if operation == ca.OP_CONST:
            code.append((CONST, into[0], len(constants), 0))
            constants.append(function.instruction_constant(k))
        elif operation == ca.OP_INPUT:
            code.append((PARAMETER if source[0] else POINT, into[0], source[1], 0))
        elif operation == ca.OP_OUTPUT:
            code.append((OUTPUT, place[into[1]], source[0], 0))
        else:
            ours = globals()[operation_name(operation).upper()]
            if guarded:
                ours = {MUL: GUARDED_MUL, DIV: GUARDED_DIV}.get(ours, ours)
            code.append((ours, into[0], source[0], source[-1]))
    instructions = _without_overlap(np.array(code, dtype=np.int32).reshape(-1, 4), function.sz_w())
    return Tape(instructions, np.array(constants, dtype=float), function.sz_w() + 1, outputs.numel())


def _without_overlap(code: Ints, registers: int) -> Ints:
    """Rename registers, with one spare, so that no instruction overwrites its operand and fails to vectorise."""
    rows, place, spare = code.tolist(), list(range(registers)), registers
    for row in rows:
        operation, to, a, b = row
        if operation >= OUTPUT:
            row[2:] = place[a], place[b]
        if operation > OUTPUT and to in (a, b):
            place[to], spare = spare, place[to]
        if operation != OUTPUT:
            row[1] = place[to]
    return np.array(rows, dtype=np.int32).reshape(-1, 4)


@helper
def _rare(operation: int, a: float, b: float) -> float:
    if operation == LOG:
        return np.log(a)
    if operation == POW:
        return a**b
    if operation == SQRT:
        return np.sqrt(a)
    if operation == SIN:
        return np.sin(a)
    if operation == COS:
        return np.cos(a)
    if operation == TAN:
        return np.tan(a)
    if operation == TANH:
        return np.tanh(a)
    if operation == FMIN:
        return a if a < b or a != a else b
    if operation == FMAX:
        return a if a > b or a != a else b
    if operation == LT:
        return 1.0 * (a < b)
    if operation == LE:
        return 1.0 * (a <= b)
    if operation == EQ:
        return 1.0 * (a == b)
    if operation == NE:
        return 1.0 * (a != b)
    if operation == NOT:
        return 1.0 * (a == 0)
    if operation == AND:
        return 1.0 * (a != 0 and b != 0)
    if operation == OR:
        return 1.0 * (a != 0 or b != 0)
    if operation == IF_ELSE_ZERO:
        return b if a != 0 else 0.0
    if operation == FABS:
        return abs(a)
    if operation == SIGN:
        return np.sign(a)
    if operation == COPYSIGN:
        return math.copysign(a, b)
    if operation == FLOOR:
        return np.floor(a)
    if operation == CEIL:
        return np.ceil(a)
    if operation == FMOD:
        return np.fmod(a, b)
    if operation == ASIN:
        return np.arcsin(a)
    if operation == ACOS:
        return np.arccos(a)
    if operation == ATAN:
        return np.arctan(a)
    if operation == ATAN2:
        return np.arctan2(a, b)
    if operation == SINH:
        return np.sinh(a)
    if operation == COSH:
        return np.cosh(a)
    if operation == ASINH:
        return np.arcsinh(a)
    if operation == ACOSH:
        return np.arccosh(a)
    if operation == ATANH:
        return np.arctanh(a)
    if operation == ERF:
        return math.erf(a)
    if operation == LOG1P:
        return np.log1p(a)
    if operation == EXPM1:
        return np.expm1(a)
    if operation == HYPOT:
        return np.hypot(a, b)
    return a


@helper
def _is_solved(solves: bool | None, work: Floats, count: int, first: np.int64, limits: Floats) -> bool:
    if solves is None:
        return True
    return newton_step(work, count, first, limits)


@in_place
def run(tape: Tape, points: Floats, theta: Floats, out: Floats, work: Floats) -> None:
    """Evaluate at `points` (count, inputs) into `out` (count, width); `work` is (registers, points a pass).

    Outputs that are zero by structure are not written.
    """
    code = tape.code
    first = np.uint64(0)  # of the points in this pass
    count = min(len(points), work.shape[1])
    k = np.uint64(0)
    while count > 0:
        if k == np.uint64(len(code)):
            first += np.uint64(count)
            count = min(len(points) - np.int64(first), work.shape[1])
            k = np.uint64(0)
            continue
        operation = code[k, 0]
        to, a, b = np.uint64(code[k, 1]), np.uint64(code[k, 2]), np.uint64(code[k, 3])
        k += np.uint64(1)
        if operation == GUARDED_MUL:
            for i in range(count):
                x, y = work[a, i], work[b, i]
                work[to, i] = 0.0 if (x == 0) | (y == 0) else x * y
        elif operation == MUL:
            for i in range(count):
                work[to, i] = work[a, i] * work[b, i]
        elif operation == ADD:
            for i in range(count):
                work[to, i] = work[a, i] + work[b, i]
        elif operation == SUB:
            for i in range(count):
                work[to, i] = work[a, i] - work[b, i]
        elif operation == POINT:
            for i in range(count):
                work[to, i] = points[first + np.uint64(i), a]
        elif operation == OUTPUT:
            for i in range(count):
                out[first + np.uint64(i), to] = work[a, i]
        elif operation <= CONST:  # or PARAMETER
            x = tape.constants[a] if operation == CONST else theta[a]
            for i in range(count):
                work[to, i] = x
        elif operation == GUARDED_DIV:
            for i in range(count):
                x = work[a, i]
                work[to, i] = 0.0 if x == 0 else x / work[b, i]
        elif operation == DIV:
            for i in range(count):
                work[to, i] = work[a, i] / work[b, i]
        elif operation == NEG:
            for i in range(count):
                work[to, i] = -work[a, i]
        elif operation == SQ:
            for i in range(count):
                work[to, i] = work[a, i] * work[a, i]
        elif operation == TWICE:
            for i in range(count):
                work[to, i] = 2 * work[a, i]
        elif operation == INV:
            for i in range(count):
                work[to, i] = 1 / work[a, i]
        elif operation == EXP:
            for i in range(count):
                work[to, i] = np.exp(work[a, i])
        elif operation == COPY:
            for i in range(count):
                work[to, i] = work[a, i]
        elif operation == NEWTON:
            if not _is_solved(tape.solves, work, count, np.int64(to), tape.constants[a:]):
                k = b  # back to where the residuals are worked out
        else:
            # Inputs are often held, so powers and logarithms of them repeat from point to point.
            last_x = last_y = result = np.nan
            for i in range(count):
                x, y = work[a, i], work[b, i]
                if x != last_x or y != last_y:
                    result, last_x, last_y = _rare(operation, x, y), x, y
                work[to, i] = result


def evaluate(tape: Tape, points: Floats, theta: Floats) -> Floats:
    """The outputs (count, width) at any number of points (count, inputs)."""
    out = np.zeros((points.shape[0], tape.width))
    run(tape, np.ascontiguousarray(points), theta, out, np.empty((tape.registers, BLOCK)))
    return out
