"""From a user's file or frame to series on regular steps. Polars does the parsing.

`source` opens a table, `layouts` turns it into one with a row for each time, `roles` finds its times
and ids, and `assemble` sorts the rows and fills the gaps. Messages name options as the command line does.
"""

from ..._io.extras import require

require("polars", "tables", "reading or writing a table")
require("charset_normalizer", "tables", "reading a table")
