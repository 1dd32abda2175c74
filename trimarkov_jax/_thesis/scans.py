"""Chapter 1: paths of a two-state chain, as series and as images."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

import trimarkov_jax as tm

from .chains import noisy_chain
from .findings import Findings, Row, key, stacked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NINE, _FOUR = tuple(k / 10 for k in range(1, 10)), (0.2, 0.4, 0.6, 0.8)


def _paths(rhos: Sequence[float], steps: int, runs: int) -> np.ndarray:
    model = noisy_chain(np.array(rhos)[:, None])
    return np.asarray(tm.simulate(model, key(), steps, (len(rhos), runs)).regimes)


def _contrast(label: str, images: np.ndarray) -> Row:
    """The share of adjacent pixels that differ, along every axis after those of ρ and the run."""
    axes = tuple(range(2, images.ndim))
    shares = [np.mean(np.diff(images, axis=axis) != 0, axis=axes) for axis in axes]
    return Row.over_runs(label, np.mean(shares, axis=0))


def _images(paths: np.ndarray, scan: tm.ImageScan) -> np.ndarray:
    return np.asarray(scan.unflatten(paths, axis=2))


def _mosaic(
    title: str, rhos: Sequence[float], rows: list[Row], shown: dict[str, np.ndarray]
) -> Findings:
    """`shown` has an image for each ρ."""

    def draw(ax: "Axes") -> None:
        for i, images in enumerate(shown.values()):
            for j, image in enumerate(images):
                box = (j - 0.46, j + 0.46, i + 0.46, i - 0.46)
                ax.imshow(image, "gray", vmin=0, vmax=1.15, extent=box, interpolation="nearest")
        ax.set(xlim=(-0.5, len(rhos) - 0.5), ylim=(len(shown) - 0.5, -0.5), xlabel="ρ")
        ax.set_xticks(range(len(rhos)), map(str, rhos))
        ax.set_yticks(range(len(shown)), list(shown))

    return Findings(title, "ρ", rhos, rows, draw)


def figure_1_2(runs: int = 200) -> Findings:
    paths = _paths(_NINE, 50, runs)
    panels = {f"ρ = {rho}": {"": own[0]} for rho, own in zip(_NINE, paths, strict=True)}
    return Findings("paths of a chain", "ρ", _NINE, [_contrast("switches", paths)], stacked(panels))


def figure_1_3(runs: int = 200) -> Findings:
    paths = _paths(_NINE, 625, runs)
    images = {
        kind: _images(paths, tm.ImageScan((25, 25), kind)) for kind in ("row", "column", "zigzag")
    }
    rows = [_contrast(f"{kind}, unlike neighbours", own) for kind, own in images.items()]
    return _mosaic("three scans", _NINE, rows, {kind: own[:, 0] for kind, own in images.items()})


def figure_1_4(runs: int = 1) -> Findings:
    """Nothing here is random."""
    curves = [
        np.array(np.unravel_index(tm.ImageScan(shape).order, shape))
        for shape in ((16, 16), (16, 16, 16))
    ]

    def draw(ax: "Axes") -> None:
        x, y, z = curves[1]
        ax.plot(*curves[0], linewidth=0.8)
        ax.plot(18 + 0.7 * x + 0.37 * z, 0.7 * y + 0.29 * z, linewidth=0.15)
        ax.set_aspect("equal")
        ax.set_axis_off()

    rows = [
        Row.over_runs(
            "visited, %", [[100 * len(np.unique(x, axis=1).T) / len(x.T)] for x in curves]
        ),
        Row.over_runs("longest move", [abs(np.diff(x)).sum(0).max(keepdims=True) for x in curves]),
    ]
    return Findings("Hilbert-Peano curves", "grid", ("16²", "16³"), rows, draw)


def figure_1_5(runs: int = 200) -> Findings:
    images = _images(_paths(_FOUR, 16**2, runs), tm.ImageScan((16, 16)))
    rows = [_contrast("unlike neighbours", images)]
    return _mosaic("a Hilbert-Peano scan", _FOUR, rows, {"": images[:, 0]})


def figure_1_6(runs: int = 200) -> Findings:
    cubes = _images(_paths(_FOUR, 16**3, runs), tm.ImageScan((16, 16, 16)))
    faces = {
        name: cubes[:, 0].take(0, axis + 1) for axis, name in enumerate(("top", "front", "side"))
    }
    return _mosaic("faces of a cube", _FOUR, [_contrast("unlike neighbours", cubes)], faces)
