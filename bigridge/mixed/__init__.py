"""Var y as a sum of terms, and their variances by REML: from kernels, or by random probes."""
