"""Work on a matrix in the order in which it lies in memory."""

from bigridge.arrays import Block, Indices


def is_column_major(block: Block) -> bool:
    """Also of a part of such a matrix, which NumPy's flags call neither C nor Fortran."""
    return abs(block.strides[0]) < abs(block.strides[1])


def take(block: Block, indices: Indices, axis: int) -> Block:
    """`block.take`, which would first transpose a column-major block, a cell at a time."""
    if is_column_major(block):
        return block.T.take(indices, axis=1 - axis).T
    return block.take(indices, axis=axis)
