"""A model bound to data.

Estimators work on `values`, a vector with one entry for each of `quantities`, and move those at `free`.
Initial states are not in it: the methods integrate them out with the rest of the path.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import Table
from amle.errors import DataError, ModelError, suggest
from amle.problem.quantities import Quantity, list_covariances, list_initials, list_quantities
from amle.statespace.run import Run
from amle.symbolic.quantities import bounds, number
from amle.symbolic.system import System


class Settings(NamedTuple):
    """What one experiment needs of the values. Derivatives use the same record, with one more axis."""

    theta: Floats  # (p,)
    Q: Floats  # (n, n)
    R: Floats  # (m, m)
    mean: Floats  # (n,) of the initial state; zero where its prior is flat
    variance: Floats  # (n,) likewise
    dof: Floats  # (m,) zero for Gaussian noise


class Problem:
    def __init__(
        self,
        system: System,
        tables: Sequence[Table],
        guess: Mapping[str, float] | None = None,
        fix: Mapping[str, float] | None = None,
    ) -> None:
        self.system = system
        self.runs = [Run(system, table) for table in tables]
        self.run_names = [run.name for run in self.runs]
        self.n_observations = sum(len(run.observation.y) for run in self.runs)
        self._arrange(list_quantities(system.parts, self.run_names), list_initials(system.parts, self.run_names))
        declared = [item for item in self.quantities if item.fixed]
        self._override(guess, fix)
        for name in {} if guess is None else guess.keys():  # noqa: SIM118 (a Series iterates over its values)
            if any(item.answers_to(name, self.run_names) for item in declared):
                raise ModelError(f"{name} is fixed in the model, so it takes no guess. Give its value by fix=.")

    def changed(self, guess: Mapping[str, float] | None = None, fix: Mapping[str, float] | None = None) -> "Problem":
        """The same model and data, with other guesses or with more held fixed."""
        other = copy.copy(self)
        other._override(guess, fix)
        return other

    def with_system(self, system: System) -> "Problem":
        """The same unknowns and data, for the same model integrated in another way."""
        other = copy.copy(self)
        other.system, other.runs = system, [Run(system, run.table) for run in self.runs]
        return other

    def with_tables(self, tables: Sequence[Table]) -> "Problem":
        """The same unknowns, for other data from the same experiments."""
        other = copy.copy(self)
        other.runs = [Run(self.system, table) for table in tables]
        other.n_observations = sum(len(run.observation.y) for run in other.runs)
        return other

    def correlated(self) -> "Problem":
        """This problem with covariances among its free variances, appended to the quantities."""
        variances = [item for item in self.quantities if item.is_variance and not item.fixed]
        other = copy.copy(self)
        other._arrange([*self.quantities, *list_covariances(self.system.parts, variances)], self.initials)
        return other

    def uncorrelated(self) -> "Problem":
        other = copy.copy(self)
        other._arrange([item for item in self.quantities if not item.is_covariance], self.initials)
        return other

    def require_measurements(self) -> None:
        """Refuse data from which nothing can be estimated."""
        if not self.system.m:
            raise ModelError(f"Model {self.system.parts.name!r} measures nothing. Add an output with measure().")
        for run in self.runs:
            if not len(run.observation.y):
                raise DataError(
                    f"There is no measurement in {run.table.source}: every cell of "
                    f"{', '.join(self.system.output_names)} is empty. Fill them in, or leave this table out."
                )

    def settings(self, values: Floats, run: int) -> Settings:
        placement, offset = self._placements[run]
        flat = placement @ values + offset
        if self._tied:
            flat[self._setup_places] += self._setup(run, flat[: self.system.p])
        return self._split(flat)

    def slopes(self, settings: Settings, run: int) -> Settings:
        """The derivatives of `settings` in the values, along a last axis."""
        placement = self._placements[run][0]
        if self._tied:
            tied = self.system.setup.sensitivities(self.runs[run].timeline.first_point, settings.theta)[0]
            n, m = self.system.n, self.system.m
            for i in self.held[run]:
                tied[n + m + i] = tied[2 * n + m + i] = 0.0
            placement = placement.copy()
            placement[self._setup_places] += tied @ placement[: self.system.p]
        return self._split(placement)

    def gradient(self, settings: Settings, run: int, adjoint: Settings) -> Floats:
        """A gradient in the values, from one in this run's settings."""
        pairs = zip(adjoint, self.slopes(settings, run))
        return np.sum([part.ravel() @ slope.reshape(part.size, len(self.names)) for part, slope in pairs], axis=0)

    def log_prior(self, values: Floats) -> tuple[float, Floats]:
        """The priors' log density, less its constant, and its gradient."""
        pull = self.prior_precision * (self.prior_mean - values)
        return -0.5 * float(pull @ (self.prior_mean - values)), pull

    def initials_of(self, run: int) -> list[Quantity]:
        return self.initials[run * self.system.n : (run + 1) * self.system.n]

    def flat(self, run: int) -> Mask:
        """Which initial states have a flat prior."""
        return self._flat[run]

    def indices(self, kind: str) -> Floats:
        """Where the free quantities of one kind are in the values."""
        return np.array([i for i in self.free if self.quantities[i].kind == kind], dtype=np.int64)

    def measured_outputs(self) -> Ints:
        """The outputs that some experiment measures."""
        return np.unique(np.concatenate([run.observation.output for run in self.runs]))

    def estimated_noise(self, settings: Settings) -> Mask:
        """Which outputs have a variance that is free, or tied to something free, at the first run's `settings`."""
        return np.count_nonzero(self.slopes(settings, 0).R[..., self.free], axis=(1, 2)) > 0

    def label(self, sentence: str, run: int) -> str:
        """`sentence`, saying which experiment it is about if there are several."""
        return sentence if len(self.runs) == 1 else f"In experiment {self.run_names[run]!r}: {sentence}"

    def _override(self, guess: Mapping[str, float] | None, fix: Mapping[str, float] | None) -> None:
        items = [*self.quantities, *self.initials]
        for option, given in (("guess", guess), ("fix", fix)):
            if given is not None and not hasattr(given, "items"):
                raise ModelError(f"{option}= must be a dict of names and values, such as {{'k': 0.5}}.")
            # A name for one experiment goes last, so that it wins over a name for all.
            for name, value in sorted(dict({} if given is None else given).items(), key=lambda x: len(str(x[0]))):
                places = [i for i, item in enumerate(items) if item.answers_to(name, self.run_names)]
                places = [i for i in places if items[i].kind != "x0" or not self._declared_known(items[i])]
                if not places:
                    known = [item.name for item in items if item.kind == "parameter" or not item.fixed]
                    raise ModelError(
                        f"{name!r} is not a parameter or an unknown of this model. {suggest(name, known)} "
                        "What the model declares as known can be changed only there."
                    )
                value = number(value, f"The value given for {name}")
                for i in places:
                    if items[i].is_variance and value < 0:
                        raise ModelError(f"A variance cannot be negative, but {name} is {value:g}. Give zero or more.")
                    bounds(items[i].lower, items[i].upper, name, value)
                    if option == "fix" or not items[i].fixed:
                        items[i] = replace(items[i], guess=value, fixed=option == "fix")
        self._arrange(items[: len(self.quantities)], items[len(self.quantities) :])

    def _declared_known(self, initial: Quantity) -> bool:
        return initial.fixed and math.isnan(initial.guess)

    def _arrange(self, quantities: list[Quantity], initials: list[Quantity]) -> None:
        self.quantities, self.initials = quantities, initials
        self.names = [item.name for item in quantities]
        self.guess, self.lower, self.upper = (
            np.array([getattr(item, field) for item in quantities], dtype=float)
            for field in ("guess", "lower", "upper")
        )
        self.free = np.flatnonzero([not item.fixed for item in quantities])
        priors = [None if item.fixed else item.prior for item in quantities]
        self.prior_mean = np.array([prior.mean if prior else 0.0 for prior in priors], dtype=float)
        self.prior_precision = np.array([prior.sd**-2.0 if prior else 0.0 for prior in priors], dtype=float)
        n, m, p = self.system.n, self.system.m, self.system.p
        self._shapes = [(p,), (n, n), (m, m), (n,), (n,), (m,)]
        self._ends = np.cumsum([0, *(math.prod(shape) for shape in self._shapes)]).tolist()
        where = self._split(np.arange(self._ends[-1]))
        self._setup_places = np.concatenate([np.diag(where.Q), np.diag(where.R), where.mean, where.variance])
        self._tied = bool(self.system.setup.theta_pattern.any())
        self._flat = np.array([not x.fixed and x.prior is None for x in initials]).reshape(-1, n)
        limits = [(x.lower, x.upper) for x in self.system.parts.states] + [(x.lower, x.upper) for x in initials]
        self.correlated_errors = any(x.kind == "R" and x.is_covariance for x in quantities)
        self.has_state_bounds = bool(np.isfinite(limits).any())
        self.held = [  # the initial states that fix= holds
            {i: x.guess for i, x in enumerate(self.initials_of(run)) if x.fixed and not self._declared_known(x)}
            for run in range(len(self.runs))
        ]
        self._placements = [self._placement(run, where) for run in range(len(self.runs))]

    def _placement(self, run: int, where: Settings) -> tuple[Floats, Floats]:
        """The matrix that copies values into this run's settings, and the constants to add."""
        placement, offset = np.zeros((self._ends[-1], len(self.names))), np.zeros(self._ends[-1])
        targets = {"parameter": where.theta, "Q": where.Q, "R": where.R, "shape": where.dof}
        for k, item in enumerate(self.quantities):
            if item.run in (None, run):
                placement[[targets[item.kind][item.place], targets[item.kind][item.place[::-1]]], k] = 1
        if not self._tied:
            offset[self._setup_places] = self._setup(run, np.zeros(self.system.p))
        return placement, offset

    def _setup(self, run: int, theta: Floats) -> Floats:
        n, m = self.system.n, self.system.m
        setup = self.system.setup(self.runs[run].timeline.first_point, theta)[0]
        for i, value in self.held[run].items():
            setup[n + m + i], setup[2 * n + m + i] = value, 0.0
        return setup

    def _split(self, flat: Floats) -> Settings:
        return Settings(
            *(
                flat[first:last].reshape(shape + flat.shape[1:])
                for first, last, shape in zip(self._ends, self._ends[1:], self._shapes)
            )
        )
