"""The manual's timings and tables of convergence, from one command: python -m benchmarks.

To add a row, put a `Row` in a section's list. A new problem is a `Case`, a new kind of run a
function of (watch, case, cells), and a new section has an entry in `__main__.SECTIONS`. Only the
public interface of dolfinx_hmr is used, so that another checkout can be timed too.
"""
