"""A row's results, as Markdown that also reads well in a terminal, and as JSON."""

import json
import operator
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Literal

from .wrk import Round

Cell = str | int | float
Bound = Literal["at least", "at most", "under"]
HOLDS = {"at least": operator.ge, "at most": operator.le, "under": operator.lt}


@dataclass
class Table:
    columns: list[str]
    rows: list[list[Cell]] = field(default_factory=list)

    def add(self, *cells: Cell) -> None:
        self.rows.append(list(cells))

    def markdown(self) -> str:
        lines = [self.columns, *([_text(cell) for cell in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
        rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
        lines.insert(1, rule)
        padded = (
            [line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])] for line in lines
        )
        return "\n".join(f"| {' | '.join(line)} |" for line in padded)


@dataclass
class Target:
    name: str
    measured: float
    bound: Bound
    limit: float
    unit: str
    met: bool = field(init=False)

    def __post_init__(self) -> None:
        self.met = HOLDS[self.bound](self.measured, self.limit)


@dataclass
class Report:
    workload: str
    tables: list[Table]
    targets: list[Target]
    rounds: Mapping[str, Mapping[str, Sequence[Round]]] = field(default_factory=dict)


@dataclass
class Result:
    """A report and where it came from. A void run has a reason in place of figures."""

    row: str
    command: str
    machine: str = ""
    report: Report | None = None
    void: str | None = None

    def passed(self) -> bool:
        return self.report is not None and all(target.met for target in self.report.targets)

    def json(self) -> str:
        return json.dumps(asdict(self), indent=2, ensure_ascii=False) + "\n"

    def markdown(self) -> str:
        parts = [f"### {self.row.capitalize()}"]
        if self.report is None:
            parts.append(f"`{self.command}` is void: {self.void}")
        else:
            parts.append(f"`{self.command}`: {self.report.workload}\n{self.machine}")
            tables = list(self.report.tables)
            if self.report.targets:
                tables.append(_verdicts(self.report.targets))
            parts += [table.markdown() for table in tables]
        return "\n\n".join(parts) + "\n\n"


def _verdicts(targets: Sequence[Target]) -> Table:
    table = Table(["Target", "Wanted", "Measured", "Result"])
    for target in targets:
        wanted = f"{target.bound} {target.limit:g}{target.unit}"
        measured = f"{target.measured:.2f}{target.unit}"
        table.add(target.name, wanted, measured, "met" if target.met else "**missed**")
    return table


def _text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return f"{cell:,}" if isinstance(cell, int) else f"{cell:,.2f}"
