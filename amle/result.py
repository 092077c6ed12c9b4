"""The result of every method. It only hands its Solution to `inference` and `report`, which it imports on first use."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from amle.estimators.solution import Solution
from amle.findings import Finding
from amle.hints import Count, Data, FilePath
from amle.inference import calibrated, tables
from amle.symbolic.model import Model, model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Estimates and their uncertainty. Made by `amle.fit` and `amle.load`.

    With several experiments, tables over time are indexed by experiment and time.

    Attributes
    ----------
    converged : bool
        If False, the estimates are not to be used, and there are no standard errors.
    warnings : list of str
        Every reason to take care with this fit, as sentences.
    findings : list of Finding
        The same for a program to read. Each has a stable `code`, the `names` concerned, and its `text`.
    estimates : dict
        Each unknown's value by name: parameters, then variances such as "Q[CA]" and "R[T]", then initial states
        such as "x0[CA]".
    method : str
        The method that ran, which is never "auto".
    reason : str
        Why "auto" chose that method; empty if it was named.
    loglik : float
        The marginal log-likelihood at the estimates, without the priors on parameters.
    aic, bic : float
        They count the free values and the initial states with a flat prior. NaN for a learned function.
    n_observations : int
        The number of measured values, over all outputs and experiments.

    Examples
    --------
    >>> fit = amle.fit(model, "run1.csv")
    >>> fit.intervals().loc["k"]
    >>> [found.names for found in fit.findings if found.code == "not_identifiable"]
    >>> fit.save("report.html")
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.method: str = solution.method
        self.reason: str = solution.reason
        self.converged: bool = solution.converged
        self.findings: list[Finding] = list(solution.findings)
        self.warnings: list[str] = solution.warnings
        self.loglik: float = solution.loglik
        self.aic, self.bic = tables.information_criteria(solution)
        self.n_observations: int = solution.problem.n_observations
        self.estimates: dict[str, float] = dict(zip(solution.names, solution.estimates.tolist()))

    @cached_property
    def stderr(self) -> dict[str, float]:
        """The standard errors, by the names of `estimates`. They allow for the variances having been estimated.

        One that does not exist is NaN, and the note in `intervals` says why.
        """
        return dict(zip(self._solution.names, calibrated.stderr(self._solution).tolist()))

    @property
    def model(self) -> Model:
        """The Model as it was fitted, with its original guesses and any function that was learned."""
        return model_of(self._solution.problem.system.parts)

    @property
    def covariance(self) -> pd.DataFrame:
        """The estimates' covariance matrix, as a DataFrame by name. It is NaN where there is no standard error."""
        return tables.labelled(calibrated.covariance(self._solution), self._solution.names)

    @property
    def correlation(self) -> pd.DataFrame:
        """The estimates' correlation matrix, as a DataFrame by name. It is NaN where there is no standard error."""
        return tables.correlation(self._solution)

    @property
    def Q(self) -> pd.DataFrame:
        """The disturbances' intensity matrix, as a DataFrame by state.

        For a discrete model it is their covariance over one step. If it differs between experiments, its rows are
        indexed by experiment and state.
        """
        return tables.intensities(self._solution)

    @property
    def R(self) -> pd.DataFrame:
        """The covariance matrix of the measurement noise, as a DataFrame by output.

        If it differs between experiments, its rows are indexed by experiment and output.
        """
        return tables.measurement_variances(self._solution)

    @property
    def history(self) -> pd.DataFrame:
        """A DataFrame of the free values and the method's measures of progress, from the start (iteration 0) on."""
        return tables.history(self._solution)

    @property
    def optima(self) -> pd.DataFrame:
        """A DataFrame of the distinct optima, best first, with the number of ``starts`` that reached each.

        It is empty unless the fit had ``starts=``.
        """
        return pd.DataFrame(self._solution.optima)

    def intervals(
        self,
        level: float = 0.95,
        kind: str | None = None,
        *,
        names: Iterable[str] | None = None,
        runs: Count = 500,
        seed: Count = 0,
        jobs: int = -1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals for the estimates.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level, between 0 and 1.
        kind : str, optional
            "calibrated", the default, allows for the variances having been estimated. "wald" uses the curvature at
            the estimates alone. "profile" fits again along each unknown, and so follows an asymmetric likelihood.
            "bootstrap" simulates and fits again `runs` times. A fit that was saved in format 1 keeps "wald" as its
            default.
        names : str or list of str, optional
            The unknowns wanted; all if omitted.
        runs : int, default 500
            The bootstrap's number of samples, at least 20.
        seed : int, default 0
            Of the bootstrap's samples.
        jobs : int, default -1
            The bootstrap's number of processes; -1 is one for each core.
        progress : bool, optional
            Whether to show progress. By default, work shows it once it has proved long.

        Returns
        -------
        pandas.DataFrame
            A row for each name, with ``estimate``, ``stderr``, ``lower``, ``upper``, ``unit`` and ``note``. The note
            says why a number is missing, or where a row is one-sided, open or of another kind.

        Raises
        ------
        ModelError
            If the level, the kind, a name or a count is wrong.
        AmleError
            For a profile or a bootstrap: if the fit did not converge, its method gives none, or too many refits fail.

        Examples
        --------
        >>> fit.intervals(0.9, "profile", names=["k"])
        """
        from amle.inference.intervals import intervals

        return intervals(self._solution, level, kind, names, runs=runs, seed=seed, jobs=jobs, progress=progress)

    def derived(
        self, expression: Callable[[Mapping[str, float]], float] | Any, level: float = 0.95, *, log: bool = False
    ) -> pd.Series:
        """A function of the estimates, with its interval by the delta method, from `covariance` and Student's t.

        Parameters
        ----------
        expression : expression or callable
            An expression of the model's parameter symbols, or a function of a dict of the values by name.
        level : float, default 0.95
            The confidence level, between 0 and 1.
        log : bool, default False
            Make the interval symmetric in the logarithm, which suits a positive value.

        Returns
        -------
        pandas.Series
            ``estimate``, ``stderr``, ``lower``, ``upper``, and a ``note`` if a standard error was missing. A
            function of one variance, or of one parameter on or near its bound, takes that one's own interval.

        Raises
        ------
        ModelError
            If the expression uses an unknown name, is not finite, or with `log` is not positive.

        Examples
        --------
        >>> half_life = fit.derived(lambda values: 0.693 / values["k"], log=True)
        """
        from amle.inference.derived import derived

        return derived(self._solution, expression, level, log)

    def region(self, first: str, second: str, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """The outline of a joint confidence region for two unknowns.

        Parameters
        ----------
        first, second : str
            The unknowns' names.
        level : float, default 0.95
            The confidence level, between 0 and 1.
        kind : str, optional
            "calibrated", the default, gives an ellipse that allows for the variances having been estimated, and
            "wald" one that does not. "profile" gives the likelihood's own contour.

        Returns
        -------
        pandas.DataFrame
            Points around a closed curve: a column for each unknown, and a ``note`` that is "open" or "failed" where
            a profile did not reach the contour.

        Raises
        ------
        ModelError
            If a name, the level or the kind is wrong.
        AmleError
            If the fit did not converge, an unknown has no standard error, or there is no closed profile.
        """
        from amle.inference.regions import region

        return region(self._solution, first, second, level, kind)

    def estimability(self) -> pd.DataFrame:
        """Rank the parameters by how well the data can tell them apart.

        Returns
        -------
        pandas.DataFrame
            A row for each free parameter, best first. ``sensitivity`` is the effect on the data, in standard
            deviations, of changing it by its own size, and ``independent`` is what remains once those of higher
            ``rank`` have compensated. Below 1 it is not ``estimable``, and ``advice`` says what to fix.

        Raises
        ------
        AmleError
            If the fit did not converge.
        """
        from amle.inference.estimability import estimability

        return estimability(self._solution)

    def states(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """The smoothed states, which use all the data.

        Parameters
        ----------
        times : float or array_like, optional
            Times within the data's span; the data's own if omitted.

        Returns
        -------
        pandas.DataFrame
            By time: a column for each state and algebraic variable, such as ``CA``, and its standard deviation,
            ``CA_sd``. That is infinite where the data do not determine the state.

        Raises
        ------
        DataError
            If a time is outside the data. A discrete, particle or unconverged fit has states only at its own times.
        AmleError
            If the path cannot be solved through those times.
        """
        from amle.inference.states import states

        return states(self._solution, times)

    def disturbances(self) -> pd.DataFrame:
        """What each balance needed beyond its equation, from each time to the next.

        Returns
        -------
        pandas.DataFrame
            By the time at which each interval starts: the mean disturbance of each state as a rate, such as ``CA``
            (as a step, if the model is discrete), and a z-score for a sudden change in that state alone, ``CA_z``.

        Raises
        ------
        AmleError
            If the fit did not converge.
        """
        from amle.inference.states import disturbances

        return disturbances(self._solution)

    def residuals(self) -> pd.DataFrame:
        """Standardised one-step prediction errors, which are independent and standard normal if the model is right.

        Returns
        -------
        pandas.DataFrame
            By time: a column for each output. It is NaN where nothing was measured, and for the first few values,
            which go to find unknown initial states.

        Raises
        ------
        AmleError
            If the fit did not converge.
        """
        from amle.inference.residuals import residuals

        return residuals(self._solution)

    def residual_tests(self) -> pd.DataFrame:
        """Test each output's residuals for whiteness, spread, normality, and a spread that grows with the prediction.

        Returns
        -------
        pandas.DataFrame
            ``output``, ``test``, ``statistic``, ``p_value``, ``passed`` and a ``verdict`` in words. The tests share a
            risk of 5% of rejecting a correct model. With too few residuals, the p-value is NaN and a test passes.

        Raises
        ------
        AmleError
            If the fit did not converge.
        """
        from amle.inference.residuals import residual_tests

        return residual_tests(self._solution)

    def weights(self) -> pd.DataFrame:
        """The weight that each measurement had. It is 1 under Gaussian noise, and small for an outlier otherwise.

        Returns
        -------
        pandas.DataFrame
            A row for each measured value, by time: ``output``, ``value``, ``weight``, and ``outlier``, which is True
            for a weight below 0.15.
        """
        return tables.weights(self._solution)

    def outliers(self) -> pd.DataFrame:
        """The measurements that a heavy-tailed law, such as `StudentT`, has set aside.

        Returns
        -------
        pandas.DataFrame
            Those rows of `weights`, with ``output``, ``value`` and ``weight``.
        """
        weights = self.weights()
        return weights[weights["outlier"]].drop(columns="outlier")

    def effects(self) -> pd.DataFrame:
        """Each experiment's random effects, as its data and the spread of the others suggest them.

        Returns
        -------
        pandas.DataFrame
            By experiment: a column for each effect, such as ``eta``, and its standard deviation, ``eta_sd``.

        Raises
        ------
        AmleError
            If the model has no random effect.
        """
        from amle.inference.effects import effects

        return effects(self._solution)

    def filter(self, data: Data, *, initial: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """A soft sensor: the states at each time of `data`, from the measurements up to that time.

        Parameters
        ----------
        data : path, DataFrame, dict or Experiment, or a list of these
            The inputs, and any measurements, as `amle.fit` takes them.
        initial : dict, optional
            A number or a `Normal` for each state named. An unknown one otherwise starts about its fitted value.

        Returns
        -------
        pandas.DataFrame
            By time: a column for each state, such as ``CA``, and its standard deviation, ``CA_sd``; and likewise for
            each random effect.

        Raises
        ------
        DataError
            If the data lack an input, or a parameter differs between experiments and this one was not fitted.
        ModelError
            If `initial` is wrong.
        AmleError
            If the fit did not converge, or the filter diverges.
        """
        from amle.inference.prediction import filtered

        return filtered(self._solution, data, initial)

    def predict(
        self, data: Data, steps: Count | None = None, *, level: float = 0.95, initial: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Predict the outputs, with bands for new measurements.

        Parameters
        ----------
        data : path, DataFrame, dict or Experiment, or a list of these
            The times and inputs, and any measurements, as `amle.fit` takes them.
        steps : int, optional
            Predict each row from the measurements up to this many times earlier. If omitted, the model runs free
            from the first row.
        level : float, default 0.95
            Of the bands. They hold the disturbances, the noise and, except for particle fits, the uncertainty of
            the parameters. They allow for the variances having been estimated.
        initial : dict, optional
            A number or a `Normal` for each state named. An unknown one otherwise starts about its fitted value.

        Returns
        -------
        pandas.DataFrame
            By time: columns such as ``T``, ``T_sd``, ``T_lower`` and ``T_upper`` for each output, and for each
            algebraic variable. A model without states gives them by row.

        Raises
        ------
        DataError
            If the data lack an input, or a parameter differs between experiments and this one was not fitted.
        ModelError
            If `steps`, `level` or `initial` is wrong.
        AmleError
            If the fit did not converge, or the forecast diverges.

        Examples
        --------
        >>> fit.predict("run2.csv", steps=3)
        """
        from amle.inference.prediction import predicted

        return predicted(self._solution, data, steps, level, initial)

    def learned(self, name: str) -> Callable[..., Any]:
        """A function that "rbf-em" learned.

        Parameters
        ----------
        name : str
            A state, for its next value, or an output. If both have one name, "y[k]" means the output.

        Returns
        -------
        callable
            It takes every state and input by name, as numbers or arrays.

        Raises
        ------
        ModelError
            If nothing of that name was learned.
        """
        from amle.inference.learned import learned

        return learned(self._solution, name)

    def summary(self, level: float = 0.95) -> str:
        """The verdict, the intervals and the warnings.

        Parameters
        ----------
        level : float, default 0.95
            Of the intervals.

        Returns
        -------
        str
            Lines of at most 80 columns.

        Raises
        ------
        ModelError
            If the level is not between 0 and 1.
        """
        from amle.report.text import summary

        return summary(self._solution, level)

    def plot(self, kind: str = "states", **options: Any) -> "Figure":
        """Draw the fit.

        Parameters
        ----------
        kind : str, default "states"
            "states", "disturbances", "residuals", "parity", "correlation", "history", "profile", "region",
            "experiments", "effects" or "learned". A model without states has "inputs" in place of the first two.
        **options
            ``level=`` for "states", "inputs", "effects", "profile" and "region". ``names=`` chooses the profiles, and
            a region needs two.

        Returns
        -------
        matplotlib.figure.Figure
            It shows itself in a notebook; elsewhere, use its ``savefig``.

        Raises
        ------
        ModelError
            If the kind or an option is wrong.
        AmleError
            If the fit cannot give what the plot shows, as when it did not converge.

        Examples
        --------
        >>> fit.plot("region", names=["a", "b"]).savefig("region.png")
        """
        from amle.report.plots import plot

        return plot(self._solution, kind, **options)

    def save(self, path: FilePath, *, level: float = 0.95, kind: str | None = None) -> None:
        """Write the fit to a file. An earlier file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path
            Its suffix names the format: .html for a report; .csv, .xlsx, .md, .tex or .txt for the intervals; .png,
            .pdf or .svg for the states. Only .json holds everything, and can be read back by `amle.load`.
        level : float, default 0.95
            Of the intervals.
        kind : str, optional
            Of the intervals, as in `intervals`.

        Raises
        ------
        AmleError
            If the suffix is unknown, the file cannot be written, or the fit cannot give those intervals.
        """
        from amle.report.saving import save

        save(self._solution, path, level, kind)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from amle.report.page import fragment

        return fragment(self._solution)

    def __reduce__(self) -> tuple[Any, ...]:
        from amle.report.archive import encode

        return _restore, (encode(self._solution),)


def _restore(stored: dict[str, Any]) -> Fit:
    """Users' pickles name this function, so it must stay here."""
    from amle.report.archive import decode

    return Fit(decode(stored))


@np.errstate(all="ignore")
def load(path: FilePath) -> Fit:
    """Read back a fit that was saved as .json. It runs no code from the file.

    Parameters
    ----------
    path : str or path
        A file from `Fit.save` or from ``amle fit --out``.

    Returns
    -------
    Fit
        With its model and data, so it can do all that the original could.

    Raises
    ------
    DataError
        If the file cannot be read, is damaged, is not a fit, or is in the format of a later release.

    Examples
    --------
    >>> fit.save("fit.json")
    >>> amle.load("fit.json").predict("run2.csv")
    """
    from amle.report.archive import read

    return Fit(read(path))
