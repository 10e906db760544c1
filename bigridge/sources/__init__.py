"""Handles that know a matrix's shape, chunks and names, and read a block of it."""
