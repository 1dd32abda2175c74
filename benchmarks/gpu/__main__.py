"""Check the GPU kernels against the CPU, then time them. With --write, the table goes into the manual."""

import argparse
import importlib.util
import os
import sys

NO_CARD = (
    "JAX sees no CUDA card here, so nothing was checked or timed. On a machine that has one, "
    'install "jax[cuda13]" beside the package.'
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--write", action="store_true", help="update its table")
    options = parser.parse_args()
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # several processes share the card
    if importlib.util.find_spec("jax") is None:
        sys.exit(NO_CARD)
    import jax

    if jax.default_backend() != "gpu":
        sys.exit(NO_CARD)
    from trimarkov_jax._runtime.devices import cores

    from .. import page
    from . import check, timing

    card = jax.devices()[0]
    print(
        f"{card.device_kind}, JAX {jax.__version__}: checking {len(check.tasks())} jobs", flush=True
    )
    failed = 0
    for task, fault in check.faults():
        failed += fault is not None
        print(" ".join(task), fault or "ok", sep=": ", flush=True)
    if failed:
        sys.exit(f"{failed} jobs failed, so nothing was timed.")

    steps, rows = timing.steps_for(card.memory_stats()["bytes_limit"]), {}
    print(f"\nEvery job agrees with the CPU. Timing {timing.SERIES:,} series of {steps} steps.\n")
    print(*page.lines(timing.HEADER, []), sep="\n", flush=True)
    compilers = check.workers(cores(), on_card=True)
    for row in timing.rows(timing.cases(timing.SERIES, steps), compilers):
        rows[row.name] = row
        print(page.lines(row.cells(), [])[0], flush=True)
    if differing := [name for name, row in rows.items() if not row.agrees]:
        sys.exit(f"The results of these jobs differ between the paths: {', '.join(differing)}.")
    first = rows[timing.HEADLINE]
    print(
        f"\nThe {first.name} is {first.plain / first.kernels:.1f} times as fast as the plain path "
        f"(target {timing.LEAST_RATIO}), at {first.bandwidth:.0%} of a copy's bandwidth "
        f"(target {timing.LEAST_BANDWIDTH:.0%})."
    )
    if options.write:
        size = f"{timing.SERIES:,} series of {steps} steps"
        header, cells = (size, *timing.HEADER[1:]), [row.cells() for row in rows.values()]
        page.write("gpu", header, cells, list(rows))


if __name__ == "__main__":
    main()
