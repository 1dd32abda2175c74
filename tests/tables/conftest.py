import pytest

from trimarkov_jax._cli.main import parser
from trimarkov_jax._tables.options import Options
from trimarkov_jax._tables.panel import read_table


@pytest.fixture(scope="module")
def reading(tmp_path_factory):
    """Of a file with this content, under the command line's options."""
    path = tmp_path_factory.mktemp("tables") / "data"

    def reading(content, *options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        given = vars(parser().parse_args(["filter", "MODEL", str(path), *options]))
        return read_table(path, Options.of(**{name: given[name] for name in Options._fields}))

    return reading


@pytest.fixture(scope="module")
def read(reading):
    return lambda *arguments: reading(*arguments).stack
