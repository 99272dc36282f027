"""Check the installed package against the checkout given as the argument."""

import re
import subprocess
import sys
from pathlib import Path

import dolfinx_hmr

checkout = Path(sys.argv[1])
installed = Path(dolfinx_hmr.__file__).parent

if not installed.is_relative_to(sys.prefix):
    sys.exit(f"The package was imported from {installed}, not from {sys.prefix}.")
if loaded := {"matplotlib", "pyvista", "vtkmodules"} & set(sys.modules):
    sys.exit(f"Importing the package loaded {sorted(loaded)}.")

source = checkout / "dolfinx_hmr"
expected = ["py.typed", *(str(path.relative_to(source)) for path in source.rglob("*.py"))]
if missing := [name for name in expected if not (installed / name).is_file()]:
    sys.exit(f"The installed package lacks {missing}.")

readme = (checkout / "README.md").read_text(encoding="utf-8")
example = re.search(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)
if example is None:
    sys.exit("The README has no Python example.")
# A process of its own, so that the example cannot lean on the imports above.
subprocess.run([sys.executable, "-c", example[1]], check=True)
