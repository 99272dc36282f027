"""Files that ParaView opens, and PyVista grids."""
