"""The engine of the particle methods."""

import numpy as np

from amle.arrays import Floats, Ints
from amle.estimators.engine import Disturbances, Engine
from amle.estimators.forecast import Forecast, NewData
from amle.estimators.gaussian.engine import LaplaceEngine
from amle.estimators.particles.forecast import forecast, innovations
from amle.splines.iterate import Iterate


class ParticleEngine(Engine):
    """Residuals and forecasts come from a particle filter. Disturbances and sensitivities need derivatives along one
    path, so they come from the Laplace approximation at the same values."""

    def innovations(self) -> list[Floats]:
        solution = self.solution
        solution.require_convergence("residuals")
        rng = np.random.default_rng(solution.seed)
        found = []
        for run in range(len(solution.problem.runs)):
            prior = self.prior(solution.problem, solution.values, run)
            found.append(innovations(solution.problem, solution.values, run, prior, solution.options, rng))
        return found

    def forecasts(self, new: NewData, steps: int | None, directions: Floats) -> list[Forecast]:
        priors = new.priors(new.values)
        options = self.solution.options
        return [forecast(new.problem, new.values, run, prior, steps, options) for run, prior in enumerate(priors)]

    def disturbances(self) -> list[Disturbances]:
        return _LaplaceStandIn(self.solution).disturbances()

    def parameter_information(self, parameters: Ints) -> Floats:
        return _LaplaceStandIn(self.solution).parameter_information(parameters)


class _LaplaceStandIn(LaplaceEngine):
    def _is_the_fitted(self, point: Iterate) -> bool:
        """The fit's likelihood is another one, so it cannot say which path is right. The first found will do."""
        return True
