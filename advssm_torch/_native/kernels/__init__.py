"""Compiled twins of the torch code, for float64 on the CPU when no gradient is needed.

`steps.py` and `series.py` hold the kernels. They are Python functions that are run once for each size of matrix, on
the symbols of `symbols.py` and `matrix.py`, which record each operation. LLVM turns the record into machine code
(`compiler.py`), and `kernel.py` calls that on tensors. The torch code stays the definition, and the tests' oracle.
"""
