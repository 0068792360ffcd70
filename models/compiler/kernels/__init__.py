"""Compiled kernels: a model's derived equations joined to code that is written once for every model.

`stepping.py` takes a model through its steps, forward and back. A *program* is a few more of these files, which
add their entry points to `KERNELS`. `codegen.py` lists the programs, and joins one of them and one model's equations
into a single file, which `cache.py` compiles and keeps. `advection.py` is a program by itself, for every model.
`lanes.py` is the vector type that they all compute on.
"""
