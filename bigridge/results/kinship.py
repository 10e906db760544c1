"""The kinship of X's rows and its leading principal components, in GCTA's and PLINK's formats."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from bigridge.arrays import Block, Floats
from bigridge.blocks.memory import ArraySource
from bigridge.blocks.source import COLUMNS, ROWS
from bigridge.design.design import Design
from bigridge.design.options import Options
from bigridge.engine.resources import Runtime
from bigridge.errors import AccuracyWarning, BigridgeError, listing, require_count
from bigridge.files import PathLike
from bigridge.formats.annotated import Ids
from bigridge.inputs.assembly import Inputs
from bigridge.numerics.blas import mirror
from bigridge.numerics.block_lanczos import BlockLanczos
from bigridge.reducing.first_pass import gather
from bigridge.saving.targets import atomic_path, check_target
from bigridge.solvers.call_rates import require_even_calls
from bigridge.solvers.decomposing import grams, sides_of
from bigridge.solvers.krylov.operator import Operator
from bigridge.solvers.reduction import Gathered

_OF_MATRIX, _OF_COMPONENTS = (".grm.bin", ".grm.N.bin", ".grm.id"), (".eigenvec", ".eigenval")
_SPARE_VECTORS = 14  # beside those that are wanted, which then converge in far fewer steps
_EXACT_TOLERANCE, _EXACT_STEPS = 1e-5, 200


def write_kinship(
    inputs: Inputs,
    options: Options,
    runtime: Runtime,
    prefix: PathLike,
    count: int,
    overwrite: bool,
) -> list[Path]:
    """Write `count` components, and the matrix if the method is exact. Return the paths."""
    x, has_matrix = inputs.sources["x"], options.method != "randomized"
    count = min(require_count("components", count, 0 if has_matrix else 1), min(x.shape) - 1)
    suffixes = _OF_MATRIX * has_matrix + _OF_COMPONENTS * bool(count)
    paths = {at: Path(f"{str(prefix).removesuffix('.grm.bin')}{at}") for at in suffixes}
    for path in paths.values():
        check_target(path, overwrite=overwrite, inputs=x.paths)
    ids = _id_lines(inputs.ids, x.shape[ROWS])
    gathered = _gathered(inputs, options, runtime)
    (side,), matrix = sides_of(gathered), None
    if not (size := side.standardisation.total_variance):
        raise BigridgeError(f"No column of {x.label} varies. Check that it is the right input.")
    with ExitStack() as stack, gathered.on_all_threads():
        drafts = {
            suffix: stack.enter_context(atomic_path(path, overwrite=overwrite, inputs=x.paths))
            for suffix, path in paths.items()
        }
        if has_matrix:
            matrix = np.empty((len(ids), len(ids)), "<f4")
            next(grams(gathered, gathered.statistics)).write(matrix)
            counts = np.full(len(ids), side.standardisation.varying.sum(), "<f4")
            _write_triangle(drafts[".grm.bin"], (row / size for row in mirror(matrix)))
            _write_triangle(drafts[".grm.N.bin"], [counts] * len(ids))
            _write_lines(drafts[".grm.id"], ids)
        if count:
            values, vectors = _components(gathered, side.design, count, matrix)
            _write_lines(drafts[".eigenvec"], _component_lines(ids, vectors))
            _write_lines(drafts[".eigenval"], (f"{each / size:.7g}" for each in values))
    return list(paths.values())


def _gathered(inputs: Inputs, options: Options, runtime: Runtime) -> Gathered:
    """The pass of a wide fit in which every row has a response. The file has 32 bits anyway."""
    x, is_exact = inputs.sources["x"], options.method != "randomized"
    if is_exact and options.precision == "auto":
        options = replace(options, precision="single", method="gram")
    sources = {"x": x, "y": ArraySource(np.zeros(x.shape[ROWS]), "y")}
    gathered = gather(replace(inputs, sources=sources), options, runtime, COLUMNS)
    require_even_calls(gathered.reduction(sides=()).call_spread)
    return gathered


def _components(
    gathered: Gathered, design: Design, count: int, matrix: Block | None
) -> tuple[Floats, Floats]:
    """The leading eigenvalues and unit vectors, by block Lanczos on the `matrix` or by passes."""
    options, width = gathered.options, count + _SPARE_VECTORS
    tolerance, most_steps = _EXACT_TOLERANCE, _EXACT_STEPS
    operator = Operator(gathered, design)
    if matrix is None:
        tolerance, most_steps = options.tolerance, options.max_passes - 1
        operator.prepare(width, 8 * design.order * width * most_steps)
    starts = np.random.default_rng(options.seed).standard_normal((design.order, width))
    lanczos = BlockLanczos.of(starts, design.project)
    for _ in range(most_steps):
        if matrix is None:
            images = operator.times(lanczos.current, options.precision != "double")
            operator.passes += 1
        else:
            images = (matrix @ lanczos.current.astype(matrix.dtype)).astype(float)
        lanczos.advance(images, design.project)
        pairs = lanczos.ritz().take(slice(count))
        sizes = np.maximum(pairs.values, tolerance * pairs.values[0])
        if (error := (np.linalg.norm(pairs.residuals, axis=0) / sizes).max()) <= tolerance:
            break
    else:
        message = f"The last components have relative residuals of {error:.0e}. Ask for fewer, or "
        warnings.warn(message + "raise max_passes (--max-passes).", AccuracyWarning, stacklevel=2)
    vectors = lanczos.combine(pairs.rotation)
    largest = vectors[np.abs(vectors).argmax(axis=0), range(vectors.shape[1])]
    return pairs.values, vectors * np.sign(largest)


def _id_lines(ids: Ids | None, n_rows: int) -> list[str]:
    """A family and an id for each row. Rows with none are numbered from 1."""
    individuals = ids.individual.to_pylist() if ids else range(1, n_rows + 1)
    families = ids.family.to_pylist() if ids and ids.family is not None else [0] * n_rows
    lines = [f"{family}\t{each}" for family, each in zip(families, individuals, strict=True)]
    if odd := [line.replace("\t", " ") for line in lines if len(line.split()) != 2]:
        raise BigridgeError(
            f"The ids {listing(odd, 3)} have spaces, which GCTA's files cannot hold. Rename them."
        )
    return lines


def _component_lines(ids: list[str], vectors: Floats) -> Iterator[str]:
    yield "\t".join(["FID", "IID", *(f"PC{at + 1}" for at in range(vectors.shape[1]))])
    for key, row in zip(ids, vectors, strict=True):
        yield "\t".join([key, *(f"{each:.7g}" for each in row)])


def _write_triangle(path: Path, rows: Iterable[Block]) -> None:
    with path.open("wb") as file:
        for index, row in enumerate(rows):
            file.write(row[: index + 1].data)


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
