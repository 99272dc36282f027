"""UFL expressions as data, evaluated with no mesh and no compiler.

``expression`` puts symbols in place of the Constants and Functions, and keeps their values.
``lowering`` writes out indices and derivatives, and ``program`` turns each component into NumPy
calls. These give values at points, or through ``factoring`` a short sum of products on a grid.
A Function is read from its copy in ``function``, in the cell that ``cells`` finds for each point.
A solution's flux density is a symbol of ``computed``, which is read from its fields.
"""
