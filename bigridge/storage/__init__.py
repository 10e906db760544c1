"""Bytes, wherever they lie: in compressed files, behind URLs, and in scratch space."""
