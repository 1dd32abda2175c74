"""Speed beside the peers. Run `python -m benchmarks --help`."""

import atexit
import os
import shutil
import tempfile

# Each process starts with an empty disk cache, so that its first calls compile.
os.environ["TRIMARKOV_CACHE"] = tempfile.mkdtemp()
atexit.register(shutil.rmtree, os.environ["TRIMARKOV_CACHE"], ignore_errors=True)
