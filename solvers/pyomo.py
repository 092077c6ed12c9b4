"""The inner problem as a Pyomo model, solved by the user's ipopt executable or else by CasADi's IPOPT."""

from functools import partial
from typing import Any

import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData
from pyomo.version import version as pyomo_version

from amle import watch
from amle.arrays import Ints
from amle.errors import AmleError, ModelError
from amle.findings import Finding, Status, finding
from amle.interop.program import Program
from amle.interop.translation import check_kinds
from amle.splines.iterate import Iterate

from . import common, executable, ipopt
from .duals import dual_suffix
from .embedded import Embedded
from .nl_file import Template
from .options import checked

INFEASIBLE = "The model is infeasible: its constraints and bounds contradict each other. Loosen or remove some."


def version() -> str:
    path = executable.find()
    return f"Pyomo {pyomo_version} with {executable.version(path) if path else ipopt.version()}"


class _Route:
    """The IPOPT that is at hand, with options that it accepts."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.path = executable.find()
        self.options = checked(options, partial(executable.accepts, self.path) if self.path else ipopt.accepts)
        self.embedded: Embedded | None = None

    def solve(
        self, block: Any, max_iterations: int | None = None, template: Template | None = None
    ) -> tuple[Finding | None, int]:
        """Leave the last iterate in the variables. Returns the failure, if any, and the iterations."""
        settings = common.settings({**common.WITHOUT_MULTIPLIERS, **self.options}, max_iterations)
        if self.path:
            return_code, iterations = executable.solve(self.path, block, settings, template)
        else:
            try:
                return_code, iterations = self._embedded_for(block, settings).solve()
            except TimeoutError:
                return watch.out_of_time(), 0
        return common.failure_of(return_code, iterations, self.options), iterations

    def _embedded_for(self, block: Any, settings: dict[str, Any]) -> Embedded:
        """Translating a model is slow, so the last translation is kept."""
        if self.embedded is None or self.embedded.block is not block or self.embedded.settings != settings:
            self.embedded = Embedded(block, settings)
        return self.embedded


class Backend:
    def __init__(self, options: dict[str, Any]) -> None:
        self.route = _Route(options)
        self.program: Program | None = None
        self.template: Template | None = None

    def solve(self, point: Iterate, free: Ints, max_iterations: int | None = None) -> Iterate:
        if watch.time_is_up():  # writing the model for Pyomo takes longer than solving it
            return point.changed(failure=watch.out_of_time(), iterations=0)
        with PauseGC():  # the collector would search the growing expressions again and again
            if self.program is None or not self.program.nlp.fits(point, free):
                self.program = Program(point, free)
                self.template = None
            if not self.program.begin(point):
                return point.changed(failure=finding(Status.NOT_FINITE), iterations=0)
            if self.route.path and self.template is None:  # only now are the fixed parameters marked
                self.template = Template(self.program.model)
            failure, iterations = self.route.solve(self.program.model, max_iterations, self.template)
        return common.diagnosed(self.program.solution(failure, iterations))


def solve_block(block: Any, options: dict[str, Any]) -> None:
    """Solve a user's own Pyomo model in place, or leave it as it was and raise."""
    _check_block(block)
    before = [(variable, variable.value) for variable in block.component_data_objects(pyo.Var)]
    duals = dual_suffix(block)
    # There is no max_iterations= here, so the limit goes among the options, where a failure then says to raise it.
    failure, _ = _Route({"max_iter": common.MAX_ITERATIONS, **options}).solve(block)
    if failure:
        for variable, value in before:
            variable.set_value(value, skip_validation=True)
        if duals is not None:
            duals.clear()
        raise AmleError(INFEASIBLE if failure.code == Status.INFEASIBLE else failure.text)


def _check_block(block: Any) -> None:
    if not isinstance(block, BlockData) or not block.parent_component().is_constructed():
        raise ModelError(f"Expected a Pyomo ConcreteModel, but got {type(block).__name__}.")
    check_kinds(block)
    if len(list(block.component_data_objects(pyo.Objective, active=True))) != 1:
        raise ModelError("The model needs exactly one active Objective. Add one, or deactivate the others.")
    for variable in block.component_data_objects(pyo.Var):
        if not variable.fixed and not variable.is_continuous():
            raise ModelError(f"IPOPT cannot keep {variable.name} to whole numbers. Fix it, or make it real.")
