"""A frame or an xarray object as a table."""

import contextlib
from importlib.util import find_spec
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
import polars as pl

from ..frames import Column, Frame, columns_of, library_of
from ..times import DAY, microseconds
from .table import Table, check_size

_LABEL = "the frame"


def read(source: Frame) -> tuple[Table, str | None, str | None]:
    """The table, the frame's library, and the frequency of its periods if it has any."""
    if hasattr(source, "to_dataframe") and hasattr(source, "dims"):
        if not hasattr(source, "data_vars"):
            source = source.to_dataset(name=source.name or "value")
        source = source.reset_coords(drop=True).to_dataframe()
    if (library := library_of(source)) is None:
        raise TypeError(
            "source must be a path, or a pandas, Polars, Arrow or xarray object, not "
            f"{type(source).__name__}; the verbs take arrays as they are"
        )
    columns = columns_of(source)
    try:
        check_size(len(columns[0].values) if columns else 0, len(columns))
    except ValueError as error:
        raise ValueError(f"{_LABEL}: {error}") from None
    keys = tuple(i for i, column in enumerate(columns) if column.key)
    table = Table(_LABEL, list(map(_name, columns)), list(map(_series, columns)), [], keys=keys)
    periods = next((x.freqstr for column in columns if (x := column.periods) is not None), None)
    return table, library, periods


def _name(column: Column) -> str:
    if column.name is None:
        return "" if column.key else "value"
    parts = column.name if isinstance(column.name, tuple) else (column.name,)
    return " ".join(str(part).removesuffix(" 00:00:00") for part in parts).strip()


def _series(column: Column) -> pl.Series:
    """By way of NumPy or of a list, since Narwhals would need Arrow to go from pandas to Polars."""
    values, dtype = column.values, column.values.dtype
    if (periods := column.periods) is not None:
        series = pl.Series(periods.to_timestamp().to_numpy().astype("datetime64[us]"))
    elif (zone := getattr(dtype, "time_zone", None)) is not None:
        utc = values.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        series = pl.Series(microseconds(utc)).cast(pl.Datetime("us", "UTC"))
        series = series.scatter(np.flatnonzero(np.isnat(utc)), None)
        with contextlib.suppress(pl.exceptions.PolarsError):
            return series.dt.convert_time_zone(zone)
        # A fixed offset has no name. Its midnights are dates.
        wall = values.dt.replace_time_zone(None).to_numpy().astype("datetime64[us]")
        return series if (microseconds(wall[~np.isnat(wall)]) % DAY).any() else pl.Series(wall)
    elif values.implementation.is_polars() or (find_spec("pyarrow") and dtype != nw.Object):
        series = values.to_polars()
    elif (array := values.to_numpy()).dtype != object:
        unit = f"{array.dtype.name.partition('[')[0]}[us]"
        array = array.astype(unit) if array.dtype.kind in "Mm" else array
        series = pl.Series(array, nan_to_null=True)
    else:
        cells = np.where(values.is_null().to_numpy(), cast(Any, None), array)
        series = pl.Series(cells.tolist(), strict=False)
    return series.cast(pl.String) if series.dtype in (pl.Categorical, pl.Enum) else series
