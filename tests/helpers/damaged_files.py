"""Write saved files again, with a part changed or left out."""

import io
import json
import zipfile

import numpy as np

MISSING = object()


def write(path, header, arrays):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("header.json", json.dumps(header | {"arrays": list(arrays)}))
        for name, array in arrays.items():
            np.save(data := io.BytesIO(), array)
            file.writestr(f"{name}.npy", data.getvalue())


def changed(table, key, value):
    return {
        k: value if k == key else v for k, v in table.items() if k != key or value is not MISSING
    }
