"""The general compiled path: large, stiff and slowly settling models, and jumps that differ between problems.

One kernel, `compiled.propagator`, serves every model. It only takes linear equations through a period, and NumPy does
the rest for many problems at once, which are on the last axis of every array:

    meshes    finds each problem's own jumps and kinks
    instants  finds when its pulses act
    terms     writes each rate as a sum of coefficients times functions of time
    seasons   tabulates those functions on a mesh
    jumps     says what the pulses do, as matrices
    orbits    finds the disease-free orbit on it
    search    finds R0 on it
    halving   halves the mesh until three roots agree

`tables` and `systems` are the way to the kernel.
"""
