"""From a user's file to arrays, and back. Polars does the parsing and the writing."""

from ..._io.extras import require

require("polars", "tables", "reading or writing a table")
