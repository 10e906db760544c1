"""The `Source` contract, by which every layer reads a block of a matrix; and views of sources."""
