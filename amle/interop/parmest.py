"""`from_parmest`: the labelled experiments of parmest and Pyomo.DoE, as a Model and its data.

labels -> family -> reduction -> declaration, and tables
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from amle.data import Experiment
from amle.errors import FitWarning, ModelError
from amle.interop import arguments, rules, tables, units
from amle.interop.clock import DaeModel, Series
from amle.interop.constraints import within
from amle.interop.declaration import Declaration
from amle.interop.family import Family
from amle.interop.importing import Noise, title, unenforced_bounds
from amle.interop.labels import Labels, Sample
from amle.interop.profiles import Profile
from amle.interop.reduction import Reduction
from amle.symbolic.model import Model
from amle.symbolic.quantities import Unknown

SHARED_SD = "measurement_sd"
# A domain such as NonNegativeReals is there to guide parmest's solver, on almost every variable.
SIGN_ONLY = ((None, None), (0, None))


def from_parmest(
    experiments: Iterable[Any] | Any,
    *,
    intensity: Mapping[str, Noise] | Noise = 0,
    variance: Mapping[str, Noise] | Noise = None,
) -> tuple[Model, list[Experiment]]:
    """Convert the experiments that you would give to parmest or Pyomo.DoE. Their models are left unchanged.

    Parameters
    ----------
    experiments
        `Experiment` objects, or their labelled models. The suffixes `unknown_parameters` and `experiment_outputs`
        are needed, and `measurement_error` and `experiment_inputs` are read if they are there.
    intensity
        That of the disturbances: one value for all states, or a dict by state. A number is known, and None or an
        `Unknown` is estimated, as is a state that the dict leaves out. The default makes the balances exact.
    variance
        Measurement variances, given likewise by output, in place of `measurement_error`. Outputs that have
        neither share one unknown standard deviation, as in parmest's "SSE". `Unknown()` gives each its own.

    Returns
    -------
    Model
        Whatever differs between the experiments, and whatever is in `experiment_inputs`, is an input of it.
    list of Experiment
        The measurements and those inputs. Steady experiments are the rows of a single table. If no output has a
        value, they are plans, which can be simulated but not fitted.

    Raises
    ------
    ModelError
        If a label is missing or wrong, the models differ in structure, or a part of them cannot be converted.

    Warns
    -----
    FitWarning
        If the models have a `SecondStageCost` of their own, or bounds on computed variables. Neither is used.

    Examples
    --------
    >>> import amle
    >>> from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
    >>> rows = [{"hour": 1, "y": 8.3}, {"hour": 3, "y": 19.0}, {"hour": 7, "y": 19.8}]
    >>> model, data = amle.from_parmest([RooneyBieglerExperiment(row) for row in rows])
    >>> data[0].headers
    ['hour', 'y']
    """
    with rules.pyomo_silenced(), PauseGC():
        blocks = _labelled_models(experiments)
        labelled = []
        for place, block in enumerate(blocks, 1):
            with within(f"experiment {place}"):
                labelled.append(Labels(block))
        first = labelled[0]
        columns = _columns(labelled)
        samples = [_by_column(labels, columns) for labels in labelled]
        family = Family(labelled, columns)
        model = Model(title(blocks[0]), units.time_unit(first.dae, family.constraints.written))
        reduction = Reduction(family.constraints)
        declaration = Declaration(model, family.constraints, reduction, family.others)

        inputs = _add_inputs(declaration, family, samples)
        declaration.add_quantities(first.parameters, list(family.inputs))
        declaration.add_balances(Unknown() if intensity is None else intensity)
        variances, sds = _variances(model, samples, variance)
        declaration.add_outputs(family.outputs, variances)
        declaration.check_used(first.parameters)

    for sentence in [*unenforced_bounds(reduction, SIGN_ONLY), *_own_objective(blocks[0])]:
        warnings.warn(sentence, FitWarning, stacklevel=2)
    return model, tables.of_experiments([labels.dae.start for labels in labelled], samples, inputs, sds)


def _labelled_models(experiments: Any) -> list[BlockData]:
    is_single = isinstance(experiments, BlockData | str) or not isinstance(experiments, Iterable)
    blocks = []
    for place, experiment in enumerate([experiments] if is_single else experiments, 1):
        is_experiment = not isinstance(experiment, BlockData) and hasattr(experiment, "get_labeled_model")
        block = experiment.get_labeled_model() if is_experiment else experiment
        if not isinstance(block, BlockData):
            raise ModelError(
                f"Experiment {place} gives a {type(block).__name__}. Pass labelled Pyomo models, or objects whose "
                "get_labeled_model() returns one."
            )
        blocks.append(block)
    if not blocks:
        raise ModelError("from_parmest needs at least one experiment.")
    return blocks


def _columns(labelled: list[Labels]) -> dict[str, tuple[Series, DaeModel]]:
    """Each output that some experiment measures, as a series of that experiment's model."""
    columns: dict[str, tuple[Series, DaeModel]] = {}
    for labels in labelled:
        dae = labels.dae
        for series in dict.fromkeys(sample.series for sample in labels.samples):
            # Some models list their settings among the outputs, where they add nothing to the sum of squares.
            is_setting = isinstance(series.component, pyo.Param) or (
                isinstance(series.component, pyo.Var) and all(dae.is_fixed(series.stored(time)) for time in dae.grid)
            )
            if series in labels.parameters or not is_setting:
                columns.setdefault(dae.name(series), (series, dae))
    if not columns:
        raise ModelError("experiment_outputs holds nothing that the model computes. Label what was measured.")
    return columns


def _by_column(labels: Labels, columns: Iterable[str]) -> dict[str, list[Sample]]:
    by_series: dict[Series, list[Sample]] = {}
    for sample in labels.samples:
        by_series.setdefault(sample.series, []).append(sample)
    by_name = {labels.dae.name(series): samples for series, samples in by_series.items()}
    return {column: by_name.get(column, []) for column in columns}


def _add_inputs(
    declaration: Declaration, family: Family, samples: list[dict[str, list[Sample]]]
) -> list[dict[str, float | Profile]]:
    """Declare the inputs that were bare numbers. Returns all the inputs of each experiment."""
    inputs: list[dict[str, float | Profile]] = [{} for _ in samples]
    for name, (symbol, numbers) in family.numbers.items():
        declaration.replaced.append((symbol, declaration.model.input(name)))
        for own, number in zip(inputs, numbers):
            own[name] = number
    for series, values in family.inputs.items():
        is_seen = series.varies and declaration.reduction.follows_at_once(series, family.outputs.values())
        for own, value, its_samples in zip(inputs, values, samples):
            if is_seen and isinstance(value, Profile):
                times = {sample.time for column in its_samples.values() for sample in column}
                value = value.exact_at(time for time in value.points if time in times or time == min(value.steps))
            own[declaration.dae.name(series)] = value
    return inputs


def _variances(
    model: Model, samples: list[dict[str, list[Sample]]], given: Any
) -> tuple[dict[str, Any], dict[str, float]]:
    """Each output's variance; and the outputs whose sd is an input, each with one of its values."""
    pooled = {column: [sample for own in samples for sample in own[column]] for column in samples[0]}
    variances = arguments.by_name(given, "variance", {column: column for column in pooled})
    unstated = []
    sds = {}
    for column, its_samples in pooled.items():
        if column in given if isinstance(given, Mapping) else given is not None:
            continue
        stated = {sample.sd for sample in its_samples if sample.sd is not None}
        if not stated:
            unstated.append(column)
        elif any(sample.sd is None for sample in its_samples):
            raise ModelError(f"measurement_error has a value for only some samples of {column}. Give all, or none.")
        elif len(stated) == 1:
            variances[column] = stated.pop() ** 2
        else:
            variances[column] = model.input(tables.sd_column(column)) ** 2
            sds[column] = max(stated)
    if len(unstated) > 1:
        shared = model.parameter(SHARED_SD, _typical_sd([pooled[column] for column in unstated]), lower=0)
        variances |= dict.fromkeys(unstated, shared**2)
    return variances, sds


def _typical_sd(columns: list[list[Sample]]) -> float:
    """A guess: a tenth of the spread of the measurements."""
    values = [np.array([value for sample in column for value in sample.values]) for column in columns]
    spreads = [np.nanstd(each) for each in values if not np.isnan(each).all()]
    return float(max(spreads, default=0)) / 10 or 1.0


def _own_objective(block: Any) -> list[str]:
    if block.component("SecondStageCost") is None:
        return []
    return [
        "SecondStageCost is not used, since amle fits all of experiment_outputs by likelihood. "
        "Give their weights as measurement_error, or with variance=."
    ]
