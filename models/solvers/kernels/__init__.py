"""Compiled kernels: a model's derived equations joined to code that is written once for every model.

`stepping.py` takes a model through its steps, forward and back. A *program* (`fbsm.py`, `one_step.py`) builds on it
and lists its entry points in `KERNELS`. `codegen.py` joins `stepping.py`, one program and one model's equations into
a single file, which `cache.py` compiles and keeps. `lanes.py` is the vector type that they all compute on.
"""
