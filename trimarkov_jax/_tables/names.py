"""What a fit remembers of its table, and how a later table is brought into line with that."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .cells import normal
from .regressors import with_categories
from .stack import Inputs, Stack, labels_of_ids
from .transforms import Transform

_MOST_SHOWN = 8


@dataclasses.dataclass(frozen=True, eq=False)
class TableNames:
    """None stands for what the data did not name.

    Attributes:
        series: the id of each entry of the batch, if each series had a fit of its own.
        columns: the name of each entry of y.
        inputs: that of each input.
        transform: the one that the observations were read with.
        id_columns: the table's columns of ids, with an entry for each series that was fitted.
        library: that of the frame that was read.
        fitted_lags: the first lag that each fitted parameter moves, of those that shape autocorrelations.
    """

    series: list[str] | None = None
    columns: list[str] | None = None
    inputs: list[str] | None = None
    transform: Transform | None = None
    id_columns: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    library: str | None = None
    fitted_lags: tuple[int, ...] = ()

    @staticmethod
    def of(stack: Stack, per_series: bool, library: str | None = None) -> "TableNames":
        return TableNames(
            (labels_of_ids(stack.ids) or _only(stack.names)) if per_series else None,
            stack.names,
            stack.inputs and stack.inputs.names,
            stack.transform,
            stack.ids,
            library,
        )

    def find(self, ids: Sequence[str], column: str | None = None) -> list[int | None]:
        """In the batch. The series of a table's only `column` may have had its name in their ids."""
        known = {label: i for i, label in enumerate(self.series or ())}
        if self.columns is not None:
            known = {f"{label}/{self.columns[0]}": i for label, i in known.items()} | known
        return [known.get(x, known.get(f"{x}/{column}" if x else str(column))) for x in ids]

    def positions(
        self, ids: Sequence[str], column: str | None = None, advice: str = ""
    ) -> np.ndarray:
        """As `find`, for series that must be there."""
        found = self.find(ids, column)
        if None in found:
            raise ValueError(
                f"the model was fitted to each of its series, and has none named "
                f"{ids[found.index(None)] or column!r}; it has {listed(self.series or ())}{advice}"
            )
        return np.array(found, int)

    def take(self, index: np.ndarray) -> "TableNames":
        """Of these entries of the batch."""
        return dataclasses.replace(
            self,
            series=self.series and [self.series[i % len(self.series)] for i in index],
            id_columns={name: x[index % len(x)] for name, x in self.id_columns.items()},
        )

    def check_transform(self, transform: Transform) -> None:
        if self.transform is not None and self.transform != transform:
            ((name, value),) = (self.transform or transform).options.items()
            raise ValueError(
                f"y: the model was fitted to {self.transform}; read the table "
                f"{'with' if self.transform else 'without'} {name}={value}, as for the fit"
            )

    def with_own_inputs(self, stack: Stack) -> Stack:
        if self.inputs is None or stack.inputs is None:
            return stack
        values, lengths, names = with_categories(stack.inputs, self.inputs)
        index = order_of("inputs", self.inputs, names)
        return stack._replace(inputs=Inputs(values[:, index], lengths, [names[i] for i in index]))


def _only(columns: list[str]) -> list[str] | None:
    """A table of one series with no id knows it by its column."""
    return columns if len(columns) == 1 and columns != ["value"] else None


def order_of(kind: str, wanted: Sequence[str], given: Sequence[str]) -> list[int]:
    """Where each wanted name is among the given ones, whatever its case and spacing.

    Columns that only have numbers for names keep their order.
    """
    if list(wanted) == list(given) or any(all(map(str.isdecimal, x)) for x in (wanted, given)):
        return list(range(len(given)))
    for spelling in (str, normal):
        own, due = ([spelling(name) for name in names] for names in (given, wanted))
        if len(set(due)) == len(due) and all(own.count(name) == 1 for name in due):
            return [own.index(name) for name in due]
    raise ValueError(
        f"the model was fitted to the {kind} {listed(wanted)}, but the table has {listed(given)}"
    )


def listed(names: Sequence[str]) -> str:
    return ", ".join([*names[:_MOST_SHOWN], *["..."] * (len(names) > _MOST_SHOWN)])
