"""As much of PEtab as the benchmark problems need: an SBML model and its tables, as CasADi functions.

It needs python-libsbml and PyYAML.
"""

import operator
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import libsbml
import numpy as np
import pandas as pd
import yaml

CHAINED = {libsbml.AST_PLUS: operator.add, libsbml.AST_TIMES: operator.mul, libsbml.AST_DIVIDE: operator.truediv}
CHAINED |= dict.fromkeys((libsbml.AST_POWER, libsbml.AST_FUNCTION_POWER), operator.pow)
FUNCTIONS = {"exp": ca.exp, "ln": ca.log, "leq": ca.le, "lt": ca.lt, "geq": ca.ge, "gt": ca.gt, "eq": ca.eq}


class Output(NamedTuple):
    """One observable with one choice of its parameters."""

    value: ca.SX
    sd: ca.SX


def translated(node, lookup):
    """A formula of libSBML's, in which `lookup` gives what each name stands for."""
    if isinstance(node, str | float | int):
        node = libsbml.parseL3Formula(str(node).replace("**", "^"))
    kind = node.getType()
    operands = [translated(node.getChild(i), lookup) for i in range(node.getNumChildren())]
    if node.isNumber():
        return ca.SX(node.getValue())
    if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
        return lookup("time" if kind == libsbml.AST_NAME_TIME else node.getName())
    if kind == libsbml.AST_MINUS:
        return -operands[0] if len(operands) == 1 else operands[0] - operands[1]
    if kind == libsbml.AST_FUNCTION_PIECEWISE:
        return ca.if_else(operands[1], operands[0], operands[2])
    return reduce(CHAINED[kind], operands) if kind in CHAINED else FUNCTIONS[node.getName()](*operands)


class Problem:
    """`rates`, `starts` and `outputs` are expressions of the symbols t, x, p and u.

    The inputs u are constant within an experiment. `measurements` has a "column" for each row's output.
    """

    def __init__(self, folder):
        folder = Path(folder)
        self.name = folder.name
        index = yaml.safe_load(min(folder.glob("*.yaml"), key=lambda path: len(path.name)).read_text())
        files = {key: folder / names[0] for key, names in index["problems"][0].items() if names}
        self.measurements = pd.read_csv(files["measurement_files"], sep="\t")
        conditions = pd.read_csv(files["condition_files"], sep="\t", index_col="conditionId")
        every_parameter = pd.read_csv(folder / index["parameter_file"], sep="\t", index_col="parameterId")
        self.parameters = every_parameter[every_parameter["estimate"] == 1]

        self._document = libsbml.readSBML(str(files["sbml_files"]))
        for option in ("expandFunctionDefinitions", "promoteLocalParameters"):
            wish = libsbml.ConversionProperties()
            wish.addOption(option, True)
            self._document.convert(wish)
        model = self._document.getModel()
        self._rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isAssignment()}
        self.states = [x.getId() for x in model.getListOfSpecies() if x.getId() not in self._rules]
        self.t = ca.SX.sym("t")
        self.x = ca.SX.sym("x", len(self.states))
        self.p = ca.SX.sym("p", len(self.parameters))
        self._stated = self._stated_in(model) | every_parameter["nominalValue"].to_dict()
        self._symbols = dict(zip(self.parameters.index, self.p.nonzeros()))
        self._read_conditions(conditions.drop(columns="conditionName", errors="ignore"))
        self.starts = ca.vertcat(*map(self._at_the_start, self.states))
        self.rates = self._rates_of(model)
        self._read_outputs(pd.read_csv(files["observable_files"], sep="\t", index_col="observableId"))

    @staticmethod
    def _stated_in(model):
        stated = {x.getId(): x.getValue() for x in model.getListOfParameters()}
        stated |= {x.getId(): x.getSize() for x in model.getListOfCompartments()}
        for x in model.getListOfSpecies():
            if x.getHasOnlySubstanceUnits() or x.isSetInitialAmount():
                raise NotImplementedError(f"{x.getId()} is an amount, and only concentrations are read.")
            stated[x.getId()] = x.getInitialConcentration()
        return stated | {x.getSymbol(): x.getMath() for x in model.getListOfInitialAssignments()}

    def _read_conditions(self, conditions):
        """A number becomes an input. A parameter's name becomes that parameter times an input of 0 or 1."""
        conditions = conditions.loc[self.measurements["simulationConditionId"].unique()]
        self.inputs = pd.DataFrame(index=conditions.index)
        symbols = []
        for column, cells in conditions.items():
            numbers = pd.to_numeric(cells, errors="coerce")
            terms = [(f"u_{column}", numbers.fillna(0.0), 1.0)] if numbers.any() else []
            names = cells[numbers.isna()].unique()
            terms += [(f"u_{column}_{name}", 1.0 * (cells == name), self._at_the_start(name)) for name in names]
            self._symbols[column] = ca.SX(0)
            for name, values, factor in terms:
                self.inputs[name] = values
                symbols.append(ca.SX.sym(name))
                self._symbols[column] += symbols[-1] * factor
        self.u = ca.vertcat(ca.SX(0, 1), *symbols)

    def _at_the_start(self, name):
        if name == "time" or name in self._symbols:
            return self._symbols.get(name, ca.SX(0))
        return translated(self._rules[name] if name in self._rules else self._stated[name], self._at_the_start)

    def _later(self, name):
        if name == "time":
            return self.t
        if name in self.states:
            return self.x[self.states.index(name)]
        return translated(self._rules[name], self._later) if name in self._rules else self._at_the_start(name)

    def _rates_of(self, model):
        rates = ca.SX.zeros(len(self.states))
        for reaction in model.getListOfReactions():
            rate = translated(reaction.getKineticLaw().getMath(), self._later)
            for sign, members in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
                for member in members:
                    species = model.getSpecies(member.getSpecies())
                    if not (species.getBoundaryCondition() or species.getConstant()):
                        moles = sign * np.nan_to_num(member.getStoichiometry(), nan=1.0)
                        volume = self._later(species.getCompartment())
                        rates[self.states.index(species.getId())] += moles * rate / volume
        return rates

    def _read_outputs(self, observables):
        if set(observables.get("observableTransformation", ["lin"])) != {"lin"}:
            raise NotImplementedError("Only observables on a linear scale are read.")
        keys = self.measurements.reindex(columns=["observableId", "observableParameters", "noiseParameters"])
        numbers, distinct = pd.factorize(pd.Series(map(tuple, keys.fillna("").map(str).to_numpy())))
        self.measurements["column"] = [f"y{number}" for number in numbers]
        self.outputs = {}
        for number, (name, *choices) in enumerate(distinct):
            placeholders = {
                f"{kind}Parameter{i}_{name}": translated(cell, self._later)
                for kind, cells in zip(("observable", "noise"), choices)
                for i, cell in enumerate(filter(None, cells.split(";")), 1)
            }

            def lookup(symbol, placeholders=placeholders):
                return placeholders[symbol] if symbol in placeholders else self._later(symbol)

            formulas = observables.loc[name, ["observableFormula", "noiseFormula"]]
            self.outputs[f"y{number}"] = Output(*(translated(str(formula), lookup) for formula in formulas))

    def start(self, seed):
        """The published optimum for seed 0, and otherwise values within a factor of 3 of it."""
        table = self.parameters
        factors = 3 ** np.random.default_rng(seed).uniform(-1, 1, len(table)) if seed else 1.0
        return (table["nominalValue"] * factors).clip(table["lowerBound"], table["upperBound"]).to_numpy(float)
