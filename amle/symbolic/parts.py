"""The records that a model is made of. `Model` checks them; everything after it may trust them."""

from dataclasses import dataclass
from typing import Literal

import casadi as ca

from amle.symbolic.graphs import mentions
from amle.symbolic.laws import GAUSSIAN, Law
from amle.symbolic.learned import Learned
from amle.symbolic.quantities import Normal, Unknown


class Variable:
    """Anything that has a symbol."""

    name: str
    symbol: ca.SX


@dataclass(frozen=True, eq=False)
class Input(Variable):
    name: str
    symbol: ca.SX
    hold: str  # "previous", "linear", or "event" for one that only jumps read
    unit: str


@dataclass(frozen=True, eq=False)
class Parameter(Variable):
    name: str
    symbol: ca.SX
    guess: float
    lower: float
    upper: float
    unit: str
    fixed: bool
    prior: Normal | None
    per_experiment: bool


# A white noise is carried as one more state, its integral, whose rate the equations read. A "noise" was declared by
# name. An "own noise" has unit intensity, and stands for the disturbance of a state whose intensity varies.
# A "placeholder" stays at zero, and gives a model without states the path that every method works with.
# An "effect" is constant, and its initial value is drawn once an experiment, with the variance `State.between`.
Role = Literal["state", "effect", "noise", "own noise", "placeholder"]


@dataclass(frozen=True)
class Steady:
    """An initial value that is wherever the state is at rest."""


@dataclass(frozen=True, eq=False)
class State(Variable):
    name: str
    symbol: ca.SX
    initial: Unknown | Normal | Steady | ca.SX
    guess: float | None
    lower: float
    upper: float
    unit: str
    equation: ca.SX | Learned | None = None  # the rate, or the next value in a model declared discrete
    noise: Unknown | ca.SX | None = None  # the intensity, or the variance of one step
    learned: bool = False  # whether the equation is a network that rbf-em wrote out
    role: Role = "state"
    between: Unknown | ca.SX | None = None

    @property
    def is_noise(self) -> bool:
        return self.role in ("noise", "own noise")


def own_noise_name(state: str) -> str:
    return f"noise[{state}]"


@dataclass(frozen=True, eq=False)
class Algebraic(Variable):
    name: str
    symbol: ca.SX
    guess: float | None
    lower: float
    upper: float
    unit: str


@dataclass(frozen=True, eq=False)
class Output:
    name: str
    expression: ca.SX | Learned
    variance: Unknown | ca.SX
    unit: str
    noise: Law | None  # as declared
    learned: bool = False
    sd: ca.SX | None = None  # if that was declared; `variance` is then its square

    @property
    def law(self) -> Law:
        return self.noise or GAUSSIAN


@dataclass(frozen=True, eq=False)
class Delay(Variable):
    name: str
    symbol: ca.SX
    source: str  # an input
    lag: ca.SX
    before: float | None


@dataclass(frozen=True, eq=False)
class Jump:
    """It acts at `times`, or on the rows that have one of `events`; with neither, before the first row."""

    state: str
    value: ca.SX  # just after it
    events: tuple[str, ...]
    times: tuple[ca.SX, ...]


@dataclass(frozen=True, eq=False)
class Declaration:
    """A whole model. With `dt` it is discrete; with `substeps` too, its equations are still rates."""

    name: str
    time: ca.SX
    time_unit: str | None = None
    dt: float | None = None
    substeps: int | None = None
    span: tuple[float, float] | None = None  # of an imported model's time; stated initial values hold at its start
    inputs: tuple[Input, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    states: tuple[State, ...] = ()  # then come the effects, and last the noises
    outputs: tuple[Output, ...] = ()
    algebraics: tuple[Algebraic, ...] = ()
    equations: tuple[ca.SX, ...] = ()  # the algebraic ones, each of which equals zero
    delays: tuple[Delay, ...] = ()
    jumps: tuple[Jump, ...] = ()

    @property
    def has_rates(self) -> bool:
        return self.dt is None or self.substeps is not None

    @property
    def unlearned(self) -> list[str]:
        """The states and outputs that are still declared Learned."""
        states = [state.name for state in self.states if isinstance(state.equation, Learned)]
        return states + [output.name for output in self.outputs if isinstance(output.expression, Learned)]

    @property
    def shown_states(self) -> tuple[State, ...]:
        """Those that the user declared as states. They come first."""
        return tuple(state for state in self.states if state.role == "state")

    @property
    def effects(self) -> tuple[State, ...]:
        return tuple(state for state in self.states if state.role == "effect")

    def varies(self, quantity: object) -> bool:
        """Whether a variance or an intensity changes within an experiment."""
        if not isinstance(quantity, ca.SX) or quantity.is_constant():
            return False
        symbols = [self.time, *(part.symbol for part in (*self.inputs, *self.delays, *self.states, *self.algebraics))]
        return any(mentions(quantity, symbol) for symbol in symbols)

    @property
    def unknown_paths(self) -> tuple[State | Algebraic, ...]:
        """All that moves with the states."""
        return (*self.states, *self.algebraics)

    @property
    def variables(self) -> tuple[Input | Parameter | State | Algebraic | Delay, ...]:
        return (*self.inputs, *self.parameters, *self.states, *self.algebraics, *self.delays)
