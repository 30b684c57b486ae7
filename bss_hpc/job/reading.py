"""Reads a job's tables in the order in which they depend on each other, and checks them together.

A table with a mistake is read as far as it can be, so that one message can list every mistake.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bss_hpc.core.life import Life
from bss_hpc.inputs import InputSpace
from bss_hpc.inputs.marginals import Marginal
from bss_hpc.job import values
from bss_hpc.job.coarse import (
    CoarseTable,
    about_coarse,
    check_coarse,
    read_coarse,
    split_off_coarse,
)
from bss_hpc.job.correlation import read_correlation
from bss_hpc.job.dependence import Parameters, check_parameters, dependent_space
from bss_hpc.job.design import (
    check_conditionals,
    check_design,
    check_range,
    check_use,
    read_design,
    varied_space,
)
from bss_hpc.job.estimation import (
    check_external,
    check_means,
    check_noise,
    read_estimate,
    read_method,
)
from bss_hpc.job.event import Derived, build_event, check_lists, read_derived, read_expressions
from bss_hpc.job.inputs import read_inputs
from bss_hpc.job.keys import read_table
from bss_hpc.job.life import (
    build_life,
    check_life,
    check_steady,
    check_stepped_evidence,
    read_given,
    read_time,
    with_limits,
)
from bss_hpc.job.lists import list_names
from bss_hpc.job.mistakes import Mistakes
from bss_hpc.job.published import check_published
from bss_hpc.job.seeds import check_seeds
from bss_hpc.job.simulator import build_simulator, output_names, read_simulator
from bss_hpc.job.sizes import check_expressions, check_method_sizes
from bss_hpc.job.sizing import (
    SizingTable,
    asks_for_sizing,
    check_combination,
    check_sizing,
    read_sizing,
    sizing_of,
)
from bss_hpc.job.tables import Correlation, DesignTable, SimulatorTable, Slurm
from bss_hpc.job.time import TimeTable, as_stated, of_histories, of_steps, over_time
from bss_hpc.job.walks import check_walks
from bss_hpc.methods import METHODS
from bss_hpc.simulators import Simulator

Data = Mapping[str, Any]


class JobReading:
    """The tables of one job. Each step sets the attributes for the tables that it has read.

    It raises JobError if the job has any mistake. If the tables are `trusted`, since they were
    validated before, the slow checks of the inputs and of the files are left out.
    """

    def __init__(self, tables: Data, folder: Path, mistakes: Mistakes, trusted: bool) -> None:
        self.folder, self.mistakes, self.is_trusted = folder, mistakes, trusted
        self.has_life = tables.get("time") is not None or bool(tables.get("given"))
        self.tables = with_limits(tables, mistakes) if self.has_life else tables
        self.space: InputSpace | None = None  # It is built only for the slow checks.
        self._read_inputs()
        self._read_correlation()
        self._read_simulators()
        self._read_title()
        if not trusted:
            check_expressions(self.tables, mistakes)
        self._read_event()
        self._read_method()
        self._read_slurm()
        self._read_design()
        if not trusted:
            space = self._check_space()
            self._check_simulator(space)
            self._check_coarse_simulator(space)
            self._check_histories(space)
        mistakes.check()

    @property
    def variables(self) -> tuple[DesignTable, ...]:
        return variables_of(self.design, self.sizing)

    @property
    def _varied(self) -> list[str]:
        return [each.vary for each in self.variables]

    def _read_inputs(self) -> None:
        """Read [time] and [inputs]. `inputs` are then those of one call, with the time."""
        tables, mistakes = self.tables, self.mistakes
        self.time = time = read_time(tables.get("time"), tables.get("inputs"), mistakes)
        if tables.get("time") is not None and time is None:
            mistakes.check(is_complete=False)  # Every use of the time's name would be another one.
        listed, self._varying = over_time(tables.get("inputs"), time, mistakes)
        self._marginals: Mapping[str, Marginal]
        inputs, self._marginals = (
            (listed, {}) if self.is_trusted else read_inputs(listed, self.folder, mistakes)
        )
        self.inputs = self.stated_inputs = self._history_inputs = inputs
        self._lists = list_names(listed)
        if not (time and inputs):
            return
        self.stated_inputs = as_stated(inputs, time, self._varying)
        self._history_inputs = of_histories(inputs, time)
        if time.is_stepped:
            self.inputs = of_steps(inputs, time, self._varying)
            self._lists = [name for name in self._lists if name not in self._varying]
        else:
            self.inputs, self._lists = self._history_inputs, [*self._lists, time.name]

    def _read_correlation(self) -> None:
        table = self.tables.get("correlation")
        table = {"matrix": table} if hasattr(table, "__array__") else table
        self.correlation: Correlation | None = None
        if table and self.inputs:
            found = read_correlation(table, self._history_inputs, self.folder, self.mistakes)
            is_stepped = self.time and self.time.is_stepped
            if not (found and is_stepped) or check_steady(found, self._varying, self.mistakes):
                self.correlation = found

    def _read_simulators(self) -> None:
        fine, coarse = split_off_coarse(self.tables.get("simulator"))
        self.simulator = read_simulator(fine, self.mistakes)
        self.coarse: CoarseTable | None = None
        if coarse is not None and self.simulator:
            self.coarse = read_coarse(coarse, fine, self.mistakes)

    def _read_title(self) -> None:
        self.title: str | None = None
        with self.mistakes.at("title"):
            if self.tables.get("title") not in (None, ""):
                self.title = values.line(self.tables["title"])

    def _read_event(self) -> None:
        """Read [derived], [limits], [estimate] and [given], and join them into the event."""
        tables, mistakes, simulator = self.tables, self.mistakes, self.simulator
        self.formulas, self.units = read_derived(tables.get("derived") or {}, mistakes)
        self._derived = derived = Derived(self.formulas, self.inputs, mistakes)
        self.limits = read_expressions(tables.get("limits") or {}, "limits", mistakes)
        self.estimate, self._has_quantity = read_estimate(
            tables.get("estimate"), bool(tables.get("limits")), mistakes
        )
        before = len(mistakes)
        outputs = self._output_names(simulator, mistakes) if simulator and self.inputs else None
        self.event = build_event(derived, self.limits, self.estimate, outputs, mistakes)
        self.given = read_given(tables.get("given") or {}, mistakes)
        self.life: Life | None = None
        if self.has_life and self.event.limits:
            self.life = build_life(
                self.event, derived, outputs, self.time, self._varying, self.given, mistakes
            )
            self.event = self.life.event
        self._is_event_sound = len(mistakes) == before

    def _output_names(self, table: SimulatorTable, mistakes: Mistakes) -> list[str] | None:
        is_bare = not (self.tables.get("limits") or self.estimate.output)
        return output_names(table, self._derived, is_bare, bool(self._lists), mistakes)

    def _read_method(self) -> None:
        """Read [method], and check it against the tables that came before."""
        tables, mistakes, simulator = self.tables, self.mistakes, self.simulator
        asked = self.estimate if self._has_quantity else None
        self.method = method = read_method(tables.get("method") or {}, asked, mistakes)
        if simulator:
            check_noise(simulator.noise, method, mistakes)
            check_means(simulator, self.estimate, mistakes)
        if simulator and simulator.external:
            check_external(method, mistakes)
        if self.has_life:
            check_life(tables, simulator, method, mistakes)
        check_walks(self.estimate, method, mistakes)
        check_published(tables, self.estimate, simulator, method, mistakes)

    def _read_slurm(self) -> None:
        stated = read_table(Slurm, self.tables.get("slurm") or {}, "slurm", self.mistakes)
        self.slurm = slurm = Slurm(**stated)
        if slurm.nodes and slurm.tasks and slurm.tasks < slurm.nodes:
            text = f"it counts all ranks, so must be at least {slurm.nodes}"
            self.mistakes.add("slurm.tasks", text)

    def _read_design(self) -> None:
        """Read [design], and check it, the coarse model and any seed against the other tables."""
        table, inputs, mistakes = self.tables.get("design"), self.inputs, self.mistakes
        estimate, method, simulator = self.estimate, self.method, self.simulator
        self.design: DesignTable | None = None
        self.sizing: SizingTable | None = None
        if asks_for_sizing(table):
            self.sizing = read_sizing(self.tables["design"], inputs, mistakes)
        elif table is not None:
            self.design = read_design(table, inputs, mistakes)
        if self.design and self._has_quantity:
            check_design(self.design, inputs, estimate, method, mistakes)
        if self.sizing and self._has_quantity:
            check_combination(
                self.sizing, inputs, estimate, method, self.time, self.has_life, mistakes
            )
        if self.coarse and simulator and inputs:
            check_coarse(self.coarse, simulator, inputs, self._varied, method, mistakes)
        if simulator:
            check_seeds(inputs, simulator, estimate, self.design, self.has_life, method, mistakes)

    def _check_space(self) -> InputSpace:
        """Build and check `space`, and return the inputs' space without any design variable."""
        inputs, sizing, mistakes = self.inputs, self.sizing, self.mistakes
        parameters = Parameters(inputs, self._derived, self._varied, mistakes)
        self.space = plain = dependent_space(
            parameters, self._marginals, self.correlation, mistakes
        )
        check_parameters(plain, mistakes)
        check_method_sizes(self.method, plain.dimension, len(self.limits), mistakes)
        for each in self.variables:
            where = f"design.vary.{each.vary}" if sizing else None
            check_range(each, parameters.settled, self.correlation, mistakes, where)
        if self.variables:
            self.space = varied = varied_space(self.variables, inputs, plain, bool(sizing))
            sized = sizing and sizing_of(
                sizing, inputs, self._derived, self.event, varied, mistakes
            )
            if sized:
                check_sizing(sized, mistakes)
            check_conditionals(varied, sized.allowed if sized else None, mistakes)
        return plain

    @property
    def _needed_outputs(self) -> list[str]:
        return [name for name in self.event.outputs if name not in self.inputs]

    def _built(
        self, table: SimulatorTable, space: InputSpace, mistakes: Mistakes
    ) -> Simulator | None:
        needs = self._needed_outputs
        return build_simulator(table, self._derived, space.layout, needs, self.folder, mistakes)

    def _check_simulator(self, space: InputSpace) -> None:
        """Build the simulator, and let the event know which inputs each of its outputs reads."""
        table, mistakes = self.simulator, self.mistakes
        if not (table and self.inputs and len(space.layout.lengths) == len(self._lists)):
            return
        if table.kind == "formula" and not self._is_event_sound:
            return  # It would report the same mistakes again.
        if not (built := self._built(table, space, mistakes)):
            return
        self.event = replace(self.event, reads=built.reads, seen=built.seen)
        event = replace(self.event, space=space)
        check_lists(event, built, METHODS[self.method.name].surrogate, mistakes)
        if table.kind != "python":  # For a Python model, the run only warns of an unused variable.
            check_use(self._varied, event, space, mistakes)

    def _check_coarse_simulator(self, space: InputSpace) -> None:
        if not self.coarse or self.mistakes:
            return
        with about_coarse(self.mistakes) as found:
            names = self._output_names(self.coarse.simulator, found)
            for name in (each for each in self._needed_outputs if names and each not in names):
                found.add("simulator", f"it must give the output {name}, as the fine one does")
            if not found:
                self._built(self.coarse.simulator, space, found)

    def _check_histories(self, space: InputSpace) -> None:
        """Check the inputs and the evidence of whole histories, if a call analyses one time."""
        time, mistakes = self.time, self.mistakes
        if not (self.life and time and time.is_stepped) or mistakes:
            return
        whole = history_space(
            self.stated_inputs, time, self.formulas, self.correlation, (), mistakes
        )
        check_parameters(whole, mistakes)
        if not mistakes:
            event = replace(self.event, space=space)
            check_stepped_evidence(replace(self.life, event=event, history_space=whole), mistakes)


def history_space(
    stated: Data,
    time: TimeTable,
    derived: Mapping[str, str],
    correlation: Correlation | None,
    variables: Sequence[DesignTable],
    mistakes: Mistakes,
) -> InputSpace:
    """Return the space of a whole history's inputs, for a job whose calls analyse one time."""
    inputs = of_histories(over_time(stated, time, mistakes)[0], time)
    varied = [each.vary for each in variables]
    parameters = Parameters(inputs, Derived(derived, inputs, mistakes), varied, mistakes)
    space = dependent_space(parameters, {}, correlation, mistakes)
    return varied_space(variables, inputs, space, True) if variables else space


def variables_of(design: DesignTable | None, sizing: SizingTable | None) -> tuple[DesignTable, ...]:
    """Return what a job's [design] varies, whichever of its two forms it has."""
    return sizing.variables if sizing else (design,) if design else ()
