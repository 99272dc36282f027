"""Functions for viewers: files that ParaView opens, and PyVista grids."""
