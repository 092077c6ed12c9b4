"""A model bound to data.

Estimators work on `values`, a vector with one entry for each of `quantities`, and move those at `free`.
Initial states are not in it: the methods integrate them out with the rest of the path.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from amle.arrays import Floats, Ints, Mask
from amle.data import Table
from amle.errors import DataError, ModelError
from amle.findings import Finding
from amle.problem.placement import Layout, Placement, in_columns
from amle.problem.quantities import Kind, Quantity, list_covariances, list_initials, list_quantities, overridden
from amle.statespace.consistency import path_findings
from amle.statespace.initial import InitialState
from amle.statespace.run import Run
from amle.statespace.settings import Settings
from amle.symbolic.quantities import Normal
from amle.symbolic.system import System

Given = Mapping[str, float] | None


class Problem:
    """It never changes; the methods that return a Problem return a copy."""

    def __init__(self, system: System, tables: Sequence[Table], guess: Given = None, fix: Given = None) -> None:
        self.system = system
        self.run_names = [table.name for table in tables]
        self.quantities = list_quantities(system.parts, self.run_names)
        self.initials = list_initials(system.parts, self.run_names)
        self.runs = self._runs_for(tables)
        fixed_in_model = [item for item in self.quantities if item.fixed]
        self._override(guess, fix)
        for name in dict({} if guess is None else guess):
            if any(item.answers_to(name, self.run_names) for item in fixed_in_model):
                raise ModelError(f"{name} is fixed in the model, so it takes no guess. Give its value by fix=.")

    def changed(self, guess: Given = None, fix: Given = None) -> "Problem":
        """The same model and data, with other guesses or with more held fixed."""
        other = copy.copy(self)
        other._override(guess, fix)
        return other

    def with_system(self, system: System) -> "Problem":
        """The same unknowns and data, for the same model integrated in another way."""
        other = copy.copy(self)
        other.system = system
        other.runs = other._runs_for([run.table for run in self.runs])
        other._arrange()
        return other.placed(self.guess)

    def with_tables(self, tables: Sequence[Table]) -> "Problem":
        """The same unknowns, for other measurements from the same experiments."""
        other = copy.copy(self)
        other.runs = other._runs_for(tables)
        return other.placed(self.guess)

    def of_runs(self, chosen: Ints) -> "Problem":
        """The same values, all of which must be shared, for some of the experiments."""
        other = copy.copy(self)
        other.runs = [self.runs[k] for k in chosen]
        other.run_names = [self.run_names[k] for k in chosen]
        other.initials = [replace(item, run=new) for new, k in enumerate(chosen) for item in self.initials_of(k)]
        other._arrange()
        return other

    def placed(self, values: Floats) -> "Problem":
        """The same, with the times that depend on parameters where these `values` put them."""
        runs = self._runs_placed(values)
        if runs == self.runs:
            return self
        other = copy.copy(self)
        other.runs = runs
        return other

    def _runs_placed(self, values: Floats) -> list[Run]:
        if not (self.system.events.timing | self.system.events.shaping).any():
            return self.runs
        return [run.placed(self.settings(np.nan_to_num(values), k).theta) for k, run in enumerate(self.runs)]

    def timing_parameters(self) -> Ints:
        """Where the free parameters are that place a jump or a switch, or set a lag."""
        parameters = self.indices("parameter")
        return parameters[self.system.events.timing[self.places(parameters)]]

    def require_possible_times(self) -> None:
        """Refuse a time that cannot be estimated, a negative lag, and a jump that falls in no experiment."""
        parts = self.system.parts
        if self.system.discrete and len(self.timing_parameters()):
            name = self.names[self.timing_parameters()[0]]
            raise ModelError(f"A discrete model cannot estimate {name}, which sets a time. Hold it with fix=.")
        for run in self.runs:
            for delay, lag in zip(parts.delays, run.timeline.lags):
                if not lag >= 0:
                    raise ModelError(f"The lag of {delay.source!r} is {lag:g}, but a lag cannot be negative.")
        owners = [jump.state for jump in parts.jumps for _ in jump.times]
        for k in np.flatnonzero(~np.any([run.timeline.is_within for run in self.runs], axis=0)):
            timeline = self.runs[0].timeline
            raise DataError(
                f"The jump of {owners[k]!r} at time {timeline.stated_times[k]:g} is outside the experiment, which runs "
                f"from {timeline.times[0]:g} to {timeline.times[-1]:g}. Correct that time, or give start=."
            )

    def with_prior_means(self, means: Mapping[str, float]) -> "Problem":
        """The same, with the priors of the quantities named moved to these `means`."""
        quantities = [
            replace(item, prior=Normal(means[item.name], item.prior.sd)) if item.prior and item.name in means else item
            for item in self.quantities
        ]
        return self._with_quantities(quantities)

    def with_initial_as_value(self, name: str) -> "Problem":
        """The same, with this unknown initial state as the last of the values, so that it can be profiled."""
        [item] = [item for item in self.initials if item.name == name]
        other = copy.copy(self)
        # It is held at zero, and the value is added to that.
        other.initials = [replace(x, guess=0.0, fixed=True) if x is item else x for x in self.initials]
        other.quantities = [*self.quantities, item]
        other._override(None, None)
        return other

    def correlated(self) -> "Problem":
        """This problem with covariances among its free variances, appended to the quantities."""
        variances = [item for item in self.quantities if item.is_variance and not item.fixed]
        return self._with_quantities([*self.quantities, *list_covariances(self.system.parts, variances)])

    def uncorrelated(self) -> "Problem":
        return self._with_quantities([item for item in self.quantities if not item.is_covariance])

    @property
    def n_observations(self) -> int:
        return sum(len(run.observation) for run in self.runs)

    def require_measurements(self) -> None:
        """Refuse data from which nothing can be estimated."""
        if not self.system.m:
            raise ModelError(f"Model {self.system.parts.name!r} measures nothing. Add an output with measure().")
        for run in self.runs:
            if not len(run.observation):
                raise DataError(
                    f"There is no measurement in {run.table.source}: every cell of "
                    f"{', '.join(self.system.output_names)} is empty. Fill them in, or leave this table out."
                )
            run.observation.check_values()

    @property
    def has_gaussian_noise(self) -> bool:
        """Whether a Kalman chain can take every measurement as it is."""
        return not any(run.observation.has_any_site for run in self.runs)

    def settings(self, values: Floats, run: int) -> Settings:
        """What experiment number `run` needs of the values."""
        return self._placements[run].settings(values)

    def many_settings(self, values: Floats, run: int) -> Settings:
        """Those of N sets of `values` (N, .), along a first axis."""
        return self._placements[run].many_settings(values)

    def acting(self, run: int) -> Ints:
        """Where the values are that act on this run: the shared ones, and its own."""
        return self._placements[run].acting

    def acts_on(self, run: int) -> Mask:
        """Whether each value does."""
        return (self.owners == run) | (self.owners < 0)

    def own_slopes(self, settings: Settings, run: int) -> Settings:
        """The derivatives of `settings` in the values that are `acting`, along a last axis."""
        return self._placements[run].slopes(settings)

    def slopes(self, settings: Settings, run: int, wanted: Ints | None = None) -> Settings:
        """The derivatives in the values at `wanted`, or in all."""
        wanted = np.arange(len(self.names)) if wanted is None else wanted
        return in_columns(self.own_slopes(settings, run), self.acting(run), wanted)

    def gradient(self, settings: Settings, run: int, adjoint: Settings) -> Floats:
        """A gradient in the values, from one in this run's settings."""
        acting = self.acting(run)
        total = np.zeros(len(self.names))
        pairs = zip(adjoint, self.own_slopes(settings, run))
        total[acting] = sum(part.ravel() @ slope.reshape(part.size, len(acting)) for part, slope in pairs)
        return total

    def log_prior(self, values: Floats) -> tuple[float, Floats]:
        """The priors' log density, less its constant, and its gradient."""
        gradient = self.prior_precision * (self.prior_mean - values)
        return -0.5 * float(gradient @ (self.prior_mean - values)), gradient

    def initials_of(self, run: int) -> list[Quantity]:
        return self.initials[run * self.system.n : (run + 1) * self.system.n]

    def indices(self, kind: Kind) -> Ints:
        """Where the free quantities of one kind are in the values."""
        return self.free[self._kinds[self.free] == kind]

    def noise_parameters(self) -> Ints:
        """Where the free parameters are that only set the size of some noise."""
        in_means, in_noises = self.system.parameter_roles
        parameters = self.indices("parameter")
        return parameters[(in_noises & ~in_means)[self.places(parameters)]]

    def rival_noise_parameters(self) -> Ints:
        """Those of them that another can stand in for: the parts of one error, or any beside a disturbance."""
        parameters = self.noise_parameters()
        if len(parameters) < 2:
            return parameters[:0]
        system = self.system
        if self.is_disturbed or len(system.effects) or system.setup.theta_pattern[system.setup_rows.variance].any():
            return parameters
        in_outputs = system.setup.theta_pattern[system.setup_rows.R] | system.variance_factors.theta_pattern
        in_outputs = in_outputs[:, self.places(parameters)]
        kinds = np.array([len(set(self.places(parameters[row]))) for row in in_outputs])
        return parameters[in_outputs[kinds > 1].any(axis=0)]

    def places(self, indices: Ints) -> Ints:
        """The parameter, state or output that each of these values belongs to."""
        return np.array([self.quantities[i].place[0] for i in indices], dtype=np.int64)

    def measured_outputs(self) -> Ints:
        """The outputs that some experiment measures."""
        return np.unique(np.concatenate([run.observation.output for run in self.runs]))

    def estimated_noise(self, settings: Settings) -> Mask:
        """Which outputs have a variance that is free, or tied to something free, at the first run's `settings`."""
        slopes = self.slopes(settings, 0)
        is_tied = self.system.variance_factors.theta_pattern @ slopes.theta[:, self.free].any(axis=1)
        return is_tied | (np.count_nonzero(slopes.R[..., self.free], axis=(1, 2)) > 0)

    def locate(self, found: Finding, run: int) -> Finding:
        """`found`, saying which experiment it is about if there are several."""
        return found if len(self.runs) == 1 else found.in_experiment(self.run_names[run])

    def root_findings(self, values: Floats, states: Sequence[Floats]) -> list[Finding]:
        """What is wrong with the algebraic variables, along each run's `states` at its timeline's times."""
        if not self.system.algebraic_names:
            return []
        return [
            self.locate(found, k)
            for k, run in enumerate(self.runs)
            for found in path_findings(run, states[k], self.settings(values, k).theta)
        ]

    def _runs_for(self, tables: Sequence[Table]) -> list[Run]:
        disturbed = self.is_disturbed
        return [
            Run(self.system, table, _initial_state(self.initials_of(k), self.system), disturbed)
            for k, table in enumerate(tables)
        ]

    @property
    def is_disturbed(self) -> bool:
        """Whether any intensity is, or may become, other than zero."""
        unknown = [item for item in self.quantities if item.kind == "Q"]
        is_stated = len(self.system.noisy_states) > sum(item.is_variance for item in unknown)
        return is_stated or any(not item.fixed or item.guess != 0 for item in unknown)

    @property
    def stationary_states(self) -> Ints:
        """The states that start steady, if a disturbance may reach any of them; and otherwise none."""
        system = self.system
        if system.steady is None:
            return np.zeros(0, dtype=np.int64)
        stated = system.setup.expressions[system.setup_rows.Q.tolist()]
        is_noisy = np.array([not stated[i].is_zero() for i in range(system.n)])
        for item in self.quantities:
            if item.kind == "Q" and (not item.fixed or item.guess != 0):
                is_noisy[item.place[0]] = True
        is_reached = is_noisy[system.steady.states].any() or is_noisy[system.steady.noises].any()
        return system.steady.states if is_reached else system.steady.states[:0]

    def _with_quantities(self, quantities: list[Quantity]) -> "Problem":
        other = copy.copy(self)
        other.quantities = quantities
        other._arrange()
        return other

    def _override(self, guess: Given, fix: Given) -> None:
        items = overridden([*self.quantities, *self.initials], self.run_names, guess, fix=False)
        items = overridden(items, self.run_names, fix, fix=True)
        self.initials = items[len(self.quantities) :]
        self.quantities = items[: len(self.quantities)]
        disturbed = self.is_disturbed
        self.runs = [
            run.restated(_initial_state(self.initials_of(k), self.system), disturbed) for k, run in enumerate(self.runs)
        ]
        self._arrange()

    def _arrange(self) -> None:
        """Set out the quantities as arrays."""
        quantities = self.quantities
        self.names = [item.name for item in quantities]
        self._kinds = np.array([item.kind for item in quantities], dtype=str)
        self.owners = np.array([-1 if item.run is None else item.run for item in quantities], dtype=np.int64)  # runs
        self.guess = np.array([item.guess for item in quantities], dtype=float)
        self.lower = np.array([item.lower for item in quantities], dtype=float)
        self.upper = np.array([item.upper for item in quantities], dtype=float)
        self.free = np.flatnonzero([not item.fixed for item in quantities])
        priors = [None if item.fixed else item.prior for item in quantities]
        self.prior_mean = np.array([prior.mean if prior else 0.0 for prior in priors], dtype=float)
        self.prior_precision = np.array([prior.sd**-2.0 if prior else 0.0 for prior in priors], dtype=float)
        self.has_covariances = any(item.is_covariance for item in quantities)
        self.correlated_errors = any(item.kind == "R" and item.is_covariance for item in quantities)
        limits = [(state.lower, state.upper) for state in self.system.parts.states]
        limits += [(item.lower, item.upper) for item in self.initials]
        self.has_state_bounds = bool(np.isfinite(limits).any())
        layout = Layout(self.system)
        self._placements = [
            Placement(layout, quantities, run, np.flatnonzero(self.acts_on(k))) for k, run in enumerate(self.runs)
        ]
        self.runs = self._runs_placed(self.guess)


def _initial_state(items: Sequence[Quantity], system: System) -> InitialState:
    estimated = np.array([not item.fixed for item in items])
    known = ~estimated & ~np.isin(np.arange(system.n), system.effects)
    guess = np.array([item.guess for item in items], dtype=float)
    return InitialState(
        flat=np.array([not item.fixed and item.prior is None for item in items]),
        known=known,
        estimated=estimated,
        held=np.where(known, guess, np.nan),
        guess=np.where(known, np.nan, guess),
        lower=np.array([item.lower for item in items], dtype=float),
        upper=np.array([item.upper for item in items], dtype=float),
    )
