"""The programs that ordinary calls compile, recorded so that they can be lowered again for a GPU."""

import contextlib
from unittest import mock

import jax

from trimarkov_jax._runtime import compiled


@contextlib.contextmanager
def recorded():
    """Gives a list of functions. Each passes one program and its arrays to a function that lowers it."""
    programs, original = [], compiled._Version.program

    def program(version, parts, options, store):
        x64, arrays = jax.config.jax_enable_x64, list(parts.arrays)

        def lowered_by(lower):
            with jax.enable_x64(x64):
                return lower(lambda own: version._trace(parts.functions, own)[1], arrays)

        if options is not None:  # else it is part of another
            programs.append(lowered_by)
        return original(version, parts, options, store)

    with mock.patch.object(compiled._Version, "program", program):
        yield programs
