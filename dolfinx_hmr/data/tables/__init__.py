"""Text files of values, for ``Raster.read``.

``text.py`` gives the lines and ``cells.py`` their numbers. ``table.py`` and ``esri.py`` make an
array of them. ``titles.py`` and ``labels.py`` find what is no value, and ``no_data.py`` the gaps.
What a file leaves open is never guessed: the error names the line and the argument that settles it.
"""
